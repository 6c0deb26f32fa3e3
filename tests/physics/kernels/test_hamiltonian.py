"""The compiled Hamiltonian against sparse matrices, with projectors that are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.chebyshev import Chebyshev
from scipy.sparse import diags_array

from dasksparc.errors import DaskSparcError
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.grid.radial import Multiplet
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.kernels.half import has_half
from dasksparc.physics.model.defaults import resolve
from dasksparc.physics.orbitals.chebyshev import design_filter
from dasksparc.physics.orbitals.hamiltonian import (
    Hamiltonian,
    analytic_upper_bound,
    lanczos_upper_bound,
    rough_upper_bound,
)
from dasksparc.physics.terms.non_local import BandLimitedNonLocal
from dasksparc.settings import Settings

SPACING = 0.31, 0.27, 0.36
RADIUS = 1.4
# (l, γ, a power of r² that tells a channel's projectors apart), for an atom with s to f, one with none and one with p.
CHANNELS = [
    [(0, 9.0, 0), (0, -40.0, 1), (1, -30.0, 0), (1, 200.0, 1), (2, 150.0, 0), (3, -400.0, 0)],
    [],
    [(1, 80.0, 0)],
]
PLACES = (0.45, 0.52, 0.41), (0.6, 0.3, 0.7), (0.9, 0.08, 0.63)  # shares of the box; its faces cut the last atom
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64], ids=["single", "double"])


def radial(r, l, power):
    return r ** (l + 2 * power) * np.maximum(1 - (r / RADIUS) ** 2, 0) ** 6


@pytest.fixture(scope="module")
def kinds():
    """Tabulated so finely that interpolation is exact to rounding."""
    [hydrogen] = resolve(["H"], np.zeros((1, 3)), np.zeros(1), Settings.of(pseudo="spms")).ions.species
    r, step = np.linspace(0, RADIUS, 20001, retstep=True)
    return tuple(
        replace(hydrogen, projectors=tuple((g, Multiplet.through(l, radial(r, l, p), step)) for l, g, p in channels))
        for channels in CHANNELS
    )


@pytest.fixture
def system(kinds, sparse_laplacian, nodes_of, complex_harmonics):
    """(shape, order) -> a random potential, the package's projectors, and the same H as a function of plain vectors."""

    def build(shape, order=12, strength=1.0, radii=None):
        grid = Grid((-1.0, 0.5, 2.0), SPACING, shape, order)
        positions = grid.origin + np.array(PLACES) * grid.lengths
        potential = np.random.default_rng(1).uniform(-3, 1, shape)
        local = -0.5 * sparse_laplacian(shape, SPACING, order) + diags_array(potential.ravel())
        rows, energies = [], []
        for position, channels in zip(positions, CHANNELS, strict=True):
            offsets = nodes_of(grid).reshape(-1, 3) - position
            for l, energy, power in channels:
                rows += list(radial(np.linalg.norm(offsets, axis=1), l, power) * complex_harmonics(l, offsets))
                energies += [strength * energy * np.prod(SPACING)] * (2 * l + 1)
        chi = np.array(rows)
        scaled = tuple(replace(k, projectors=tuple((strength * g, m) for g, m in k.projectors)) for k in kinds)
        projectors = BandLimitedNonLocal(Ions(grid, positions, scaled, radii), Settings()).operator()
        return potential, projectors, lambda x: local @ x + ((chi.T * energies) @ (chi.conj() @ x)).real

    return build


def padded(hamiltonian, values):
    array = hamiltonian.padding.zeros(hamiltonian.dtype)
    hamiltonian.padding.nodes(array)[:] = values
    return array


def assert_equal_to_rounding(actual, expected, dtype, steps):
    tolerance = 30 * steps * np.finfo(dtype).eps * abs(expected).max()
    np.testing.assert_allclose(actual.ravel(), expected.ravel(), rtol=0, atol=tolerance)


@PRECISIONS
@pytest.mark.parametrize("order", [2, 6, 12, 18], ids="order{}".format)
def test_the_recurrence_equals_plain_numpy_on_odd_shapes(system, order, dtype):
    """Rows end before, on and after a vector's end, and some axes are shorter than the stencil."""
    steps = np.array([(0.03125, 0.0, 20.0), (0.0625, 0.75, 24.0), (-0.015625, 0.5, -3.0)])
    for shape in (5, 5, 5), (8, 9, 16), (7, 12, 17), (6, 5, 31), (13, 6, 10), (9, 7, 42):
        potential, projectors, apply = system(shape, order)
        hamiltonian = Hamiltonian(potential, projectors, dtype)
        start = np.random.default_rng(2).standard_normal((2, *shape)).astype(dtype)
        x, y = start.reshape(2, -1).astype(float)
        for a, b, c in steps:
            x, y = a * (apply(x) - c * x) - b * y, x

        results = hamiltonian.recur(*(padded(hamiltonian, values) for values in start), steps)

        for result, expected in zip(results, (x, y), strict=True):
            nodes = hamiltonian.padding.nodes(result)
            assert nodes.dtype == dtype
            assert_equal_to_rounding(nodes, expected, dtype, len(steps))
            assert np.count_nonzero(result) == np.count_nonzero(nodes), "the zeros around the nodes were overwritten"


@pytest.mark.parametrize(
    ("dtype", "distance", "accuracy"),
    [(np.float32, 1.0, np.float32), (np.float64, 1.0, np.float32), (np.float64, 1e-10, np.float64)],
    ids=["single", "double, far", "double, near"],
)
def test_the_filter_is_a_chebyshev_polynomial_of_the_hamiltonian(system, dtype, distance, accuracy):
    """A double-precision orbital's change is found in single precision, so its error falls as the orbital converges."""
    potential, projectors, apply = system((6, 7, 9))
    matrix = apply(np.eye(potential.size))
    values, vectors = np.linalg.eigh(matrix)
    level, cutoff, top, degree = np.floor(values[0]), values[8], values[-1] + 1, 9
    chebyshev = design_filter(np.array([[level]]), np.array([level]), np.array([cutoff]), top, 10.0, 1e6, degree)
    polynomial = Chebyshev.basis(degree, domain=[cutoff, top])
    start = vectors[:, 0] + distance * np.random.default_rng(3).standard_normal(potential.size)
    start = start.reshape(potential.shape).astype(dtype)
    expected = vectors @ (polynomial(values) / polynomial(level) * (start.ravel() @ vectors))

    hamiltonian = Hamiltonian(potential, projectors, dtype)
    [(filtered, residual)] = chebyshev.apply(hamiltonian, 0, {0: hamiltonian.domain.pack(start)})

    nodes = hamiltonian.domain.unpack
    assert_equal_to_rounding(nodes(filtered), expected, accuracy, degree)
    # (H - level) / top has a norm of about 1, so adding it to the orbital keeps rounding on the orbital's scale.
    stepped = expected + (matrix @ expected - level * expected) / top
    assert_equal_to_rounding(nodes(filtered) + nodes(residual) / top, stepped, accuracy, degree)


@PRECISIONS
@pytest.mark.parametrize("meta", [False, True], ids=["gga", "meta"])
def test_on_spheres_the_hamiltonian_is_the_boxs_with_the_other_nodes_struck_out(system, dtype, meta):
    shape, random = (22, 19, 37), np.random.default_rng(4)
    potential, projectors, _ = system(shape, radii=np.array([2.0, 1.1, 1.6]))
    by_tau, mask = random.uniform(size=shape) if meta else None, projectors.domain.mask
    spheres, box = (Hamiltonian(potential, own, dtype, by_tau) for own in (projectors, system(shape)[1]))
    x = (random.standard_normal(shape) * mask).astype(dtype)

    result, _ = spheres.recur(padded(spheres, x), padded(spheres, 0), np.array([[1, 0, 0.5]]))

    expected = box.domain.unpack(box.residual(box.domain.pack(x), 0.5)) * mask
    assert_equal_to_rounding(spheres.padding.nodes(result), expected, dtype, 1)
    assert np.count_nonzero(result) == mask.sum() < mask.size / 3


@pytest.mark.parametrize("half", [True, False], ids=["half", "single"])
@pytest.mark.parametrize("distance", [1e-2, 1e-9])
def test_the_rough_filter_shrinks_an_error_of_any_size(system, distance, half, monkeypatch):
    """Its Hamiltonian is not the true one, but its fixed point is."""
    monkeypatch.setattr("dasksparc.physics.orbitals.hamiltonian.has_half", lambda: half and has_half())
    potential, projectors, apply = system((8, 9, 11))
    values, vectors = np.linalg.eigh(apply(np.eye(potential.size)))
    chebyshev = design_filter(values[None, :1], values[:1], values[1:2], values[-1] + 1, 20.0, 1e6, rough=True)
    hamiltonian = Hamiltonian(potential, projectors.with_rough(), np.float64)
    error = vectors[:, 1:].sum(axis=1) * distance / 30

    [(filtered, _)] = chebyshev.apply(hamiltonian, 0, {0: hamiltonian.domain.pack(vectors[:, 0] + error)})

    assert chebyshev.rough.all() and hamiltonian.rough.dtype.itemsize == (2 if half and has_half() else 4)
    assert np.linalg.norm(hamiltonian.domain.unpack(filtered).ravel() @ vectors[:, 1:]) < np.linalg.norm(error) / 8


def test_steps_that_sweep_the_planes_together_equal_steps_one_after_another(system):
    shape, random = (47, 9, 11), np.random.default_rng(5)
    potential, projectors, _ = system(shape)
    rough = Hamiltonian(potential, projectors.with_rough(), np.float32).narrow(np.dtype(np.float32))
    start, steps = random.standard_normal((2, *shape)), random.uniform(0.01, 0.03, (9, 3)) * [1, 20, 1000]

    together = rough.recur(*(padded(rough, values) for values in start), steps)

    expected = [padded(rough, values) for values in start]
    for step in steps:
        expected = rough.recur(*expected, step[None])
    assert 0 < rough._lag < shape[0] / 2
    np.testing.assert_array_equal(together, expected)


def test_the_rough_hamiltonian_has_a_lower_bound_of_its_own(system):
    potential, projectors, _ = system((7, 8, 9))
    true = Hamiltonian(potential, projectors.with_rough(), np.float64)
    rough = true.narrow(true.dtype)
    columns = [rough.domain.unpack(rough.residual(rough.domain.pack(unit), 0.0)).ravel()
               for unit in np.eye(potential.size).reshape(-1, *potential.shape)]
    assert np.linalg.eigvalsh(columns)[-1] <= rough_upper_bound(true) < lanczos_upper_bound(true)


def test_a_potential_that_has_diverged_is_named(system):
    potential, projectors, _ = system((7, 8, 9))
    potential[3, 4, 5] = np.nan
    with pytest.raises(DaskSparcError, match="diverged.*--mixing-weight"):
        lanczos_upper_bound(Hamiltonian(potential, projectors, np.float32))


@pytest.mark.parametrize("strength", [0.0, 1.0, 300.0, -300.0])
def test_both_upper_bounds_lie_above_the_spectrum(system, strength):
    """Strong projectors push a state far above the kinetic energy's ceiling."""
    potential, projectors, apply = system((9, 8, 10), strength=strength)
    highest = np.linalg.eigvalsh(apply(np.eye(potential.size)))[-1]
    hamiltonian = Hamiltonian(potential, projectors, np.float32)
    assert highest <= analytic_upper_bound(hamiltonian)
    assert highest <= lanczos_upper_bound(hamiltonian) < 1.15 * highest
