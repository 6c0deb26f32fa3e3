import numpy as np
import pytest
from pyscf.dft import libxc

from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.grid.refinement import Nodes
from dasksparc.physics.terms.functionals import integrand, needs_gradient, pointwise

LIBXC = {"lda": "LDA_X,LDA_C_PW", "lda_pz": "LDA_X,LDA_C_PZ", "pbe": "GGA_X_PBE,GGA_C_PBE"}
FUNCTIONALS = pytest.mark.parametrize("xc", LIBXC)


def with_gradient(density, seed):
    """Rows n and ∇n, for reduced gradients from about 0.01 to 10."""
    random = np.random.default_rng(seed)
    size = 4 * density ** (4 / 3) * 10 ** random.uniform(-2, 1, len(density))
    return np.vstack([density, size * random.standard_normal((3, len(density)))])


def squares(*rows):
    return np.array([(row[1:] ** 2).sum(axis=0) for row in rows])


@FUNCTIONALS
def test_without_spin_energy_and_derivatives_are_libxcs(xc):
    rows = with_gradient(np.geomspace(1e-8, 1e3, 500), 0)
    per_electron, derivatives, *_ = libxc.eval_xc(LIBXC[xc], rows if xc == "pbe" else rows[0])

    e, by_n, by_sigma = pointwise(xc, rows[:1], squares(rows))

    np.testing.assert_allclose(e, rows[0] * per_electron, rtol=1e-10)
    np.testing.assert_allclose(by_n[0], derivatives[0], rtol=1e-10)
    # In units of e / σ, because the gradient terms of exchange and correlation cancel as σ vanishes.
    scale = squares(rows)[0] / e
    np.testing.assert_allclose(by_sigma[0] * scale, derivatives[1] * scale if xc == "pbe" else 0, atol=1e-10)


@FUNCTIONALS
def test_with_spin_energy_and_derivatives_are_libxcs(xc):
    first = np.geomspace(1e-6, 1e2, 500)
    up, down = with_gradient(first, 1), with_gradient(first * 10 ** np.random.default_rng(2).uniform(-4, 4, 500), 3)
    per_electron, derivatives, *_ = libxc.eval_xc(LIBXC[xc], (up, down) if xc == "pbe" else (up[0], down[0]), spin=1)

    sigma = squares(up, down, up + down)
    e, by_n, by_sigma = pointwise(xc, np.array([up[0], down[0]]), sigma)

    np.testing.assert_allclose(e, (up[0] + down[0]) * per_electron, rtol=1e-10)
    np.testing.assert_allclose(by_n, derivatives[0].T, rtol=1e-9)
    # libxc's variables are ∇n↑·∇n↑, ∇n↑·∇n↓ and ∇n↓·∇n↓.
    same_up, mixed, same_down = derivatives[1].T if xc == "pbe" else np.zeros_like(sigma)
    expected = np.array([same_up - mixed / 2, same_down - mixed / 2, mixed / 2])
    np.testing.assert_allclose(by_sigma * sigma / e, expected * sigma / e, rtol=0, atol=1e-10)


@FUNCTIONALS
def test_one_empty_spin_has_libxcs_energy_and_a_modest_potential(xc):
    up = with_gradient(np.geomspace(1e-4, 10, 100), 4)
    down = np.zeros_like(up)
    per_electron, derivatives, *_ = libxc.eval_xc(LIBXC[xc], (up, down) if xc == "pbe" else (up[0], down[0]), spin=1)

    e, by_n, _ = pointwise(xc, np.array([up[0], down[0]]), squares(up, down, up))

    np.testing.assert_allclose(e, up[0] * per_electron, rtol=1e-6)
    np.testing.assert_allclose(by_n[0], derivatives[0][:, 0], rtol=1e-6)
    assert abs(by_n[1]).max() < 10


@FUNCTIONALS
@pytest.mark.parametrize("spins", [1, 2])
def test_a_density_that_mixing_made_negative_contributes_nothing(xc, spins):
    density = np.tile([0.0, -1e-9, -0.1, 1e-300], (spins, 1))
    for values in pointwise(xc, density, np.full((2 * spins - 1, 4), 1e-6)):
        np.testing.assert_allclose(values, 0, atol=1e-30)


@FUNCTIONALS
@pytest.mark.parametrize("spins", [1, 2])
def test_the_potential_is_the_derivative_of_the_energy_on_the_grid(xc, spins, nodes_of):
    grid = Grid((-2.4, -2.0, -2.2), (0.3, 0.35, 0.4), (17, 13, 12))
    centres = np.array([(0.2, -0.1, 0.3), (-0.4, 0.3, 0.0)])[:spins, None, None, None]
    density = 0.1 * np.exp(-0.7 * ((nodes_of(grid) - centres) ** 2).sum(axis=-1))  # rs > 1: PZ81 jumps there
    change = 1e-4 * density * np.random.default_rng(5).uniform(0, 1, density.shape)

    def evaluate(values):
        nodes = Nodes(grid, grid.box, grid.box)
        e, derivatives = integrand(xc, nodes.sample(values, needs_gradient(xc)))
        return nodes.spread(derivatives), e.sum() * grid.node_volume

    difference = (evaluate(density + change)[1] - evaluate(density - change)[1]) / 2
    assert np.vdot(evaluate(density)[0], change) * grid.node_volume == pytest.approx(difference, rel=1e-8, abs=0)
