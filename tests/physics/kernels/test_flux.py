import numpy as np
import pytest

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian, analytic_upper_bound, lanczos_upper_bound
from dasksparc.physics.orbitals.kinetic import kinetic_density, slope_weights
from dasksparc.physics.orbitals.projectors import Projectors


def no_projectors(grid):
    return Projectors(Domain(grid), np.zeros((2, 4), int), np.zeros(0, np.uint32), np.zeros(0), np.zeros(0))


def applied(grid, by_tau, values, dtype):
    hamiltonian = Hamiltonian(np.zeros(grid.shape), no_projectors(grid), dtype, by_tau)
    x, y = hamiltonian.padding.zeros(dtype), hamiltonian.padding.zeros(dtype)
    hamiltonian.padding.nodes(x)[:] = values
    result, _ = hamiltonian.recur(x, y, np.array([[1, 0, 0]]))
    assert np.count_nonzero(result) == grid.size, "the zeros around the nodes were overwritten"
    return hamiltonian.padding.nodes(result)


@pytest.mark.parametrize("shape", [(5, 5, 5), (8, 9, 16), (13, 6, 17), (9, 7, 42)], ids=str)
def test_the_operator_is_the_divergence_of_a_flux_and_the_derivative_of_tau(shape):
    grid, random = Grid((0.0, 0.0, 0.0), (0.3, 0.4, 0.5), shape), np.random.default_rng(0)
    by_tau, values = random.uniform(-0.2, 1, shape), random.standard_normal(shape)
    lines = list(enumerate(grid.box))
    fluxes = [by_tau * grid.derivative(values, axis, line, line) for axis, line in lines]
    expected = -sum(grid.derivative(fluxes[axis], axis, line, line) for axis, line in lines) / 2

    change = applied(grid, by_tau, values, np.float32) - applied(grid, None, values, np.float32)

    np.testing.assert_allclose(change, expected, rtol=0, atol=1e-4)
    assert np.vdot(values, expected) == pytest.approx(np.vdot(by_tau, kinetic_density(grid, [(1, values)], float)))


def test_the_spectrum_stays_below_both_bounds():
    grid = Grid((0.0, 0.0, 0.0), (0.4, 0.4, 0.4), (6, 7, 8))
    by_tau = np.random.default_rng(1).uniform(0, 8, grid.shape)
    matrix = [applied(grid, by_tau, unit.reshape(grid.shape) + 1e-9, np.float32).ravel() for unit in np.eye(grid.size)]
    hamiltonian = Hamiltonian(np.zeros(grid.shape), no_projectors(grid), np.float32, by_tau)
    assert np.linalg.eigvalsh(matrix)[-1] < min(lanczos_upper_bound(hamiltonian), analytic_upper_bound(hamiltonian))


def test_the_fitted_derivative_serves_short_waves_better_than_taylors():
    waves = np.array([0.3, 1.8])
    taylor, fitted = (abs(2 * np.sin(np.outer(waves, range(1, 7))) @ slope_weights(grid)[0] / waves - 1)
                      for grid in (Grid((0, 0, 0), (1, 1, 1), (9, 9, 9), 12, fit) for fit in (False, True)))
    assert fitted[0] < 1e-4 and fitted[1] < taylor[1] / 3
