"""Each kernel against the change of the potential that the SCF has, and Casida's equation against a dense solver."""

import pickle

import numpy as np
import pytest
from ase import Atoms

from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.orbitals.guess import atomic_density
from dasksparc.physics.response.casida import Projected, UnstableError, lowest_roots
from dasksparc.physics.response.coupling import TRIPLET
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.physics.terms.interface import DensityTerm, Slab

HYDROXYL = Atoms("OH", [(0.02, -0.01, 0.12), (0.21, 0.74, -0.48)])


@pytest.mark.parametrize(("settings", "channels"), [
    ({"charge": -1}, np.eye(1)),
    ({"xc": "b3lyp", "pseudo": "spms"}, np.eye(2)),
    ({"xc": "lda", "field": (0, 0, 0.01)}, TRIPLET),
    ({"discretisation": "paper", "pseudo": "spms", "solvent": 1.5, "charge": -1}, np.eye(1)),
])
def test_a_density_terms_kernel_is_its_potentials_derivative(nodes_of, settings, channels):
    problem, _ = prepare(HYDROXYL, {"spacing": 0.45, "vacuum": 6.5, "boundary": "direct"} | settings)
    planes, places = problem.grid.box[0], nodes_of(problem.grid) - problem.positions[0]
    total = atomic_density(problem.ions, planes, problem.moments)[0]
    density = np.multiply.outer([1.0] if problem.spins == 1 else [0.6, 0.4], total)
    change = np.array([total * np.sin(places @ wave) for wave in ([0.5, 0.2, -0.3], [0, 0.7, 0.1])[: len(channels)]])
    probe, answered = change * np.cos(places[..., 1]), 0
    for term in terms_of(problem).terms:
        if isinstance(term, DensityTerm):
            fields, step = term.place(planes), 1e-4 * np.tensordot(channels.T, change, 1)
            forth, back = (term.potential(Slab(planes, planes, density + sign * step, fields)).potential
                           for sign in (1, -1))
            expected = np.tensordot(channels, np.broadcast_to(forth - back, density.shape), 1) / 2e-4
            kernel = pickle.loads(pickle.dumps(term.kernel(Slab(planes, planes, density, fields), channels)))
            found = kernel(change.astype(np.float32)) if kernel else 0
            assert np.sum(found * probe) == pytest.approx(np.sum(expected * probe), rel=2e-3, abs=1e-9), term
            answered += kernel is not None
    assert answered == 1 + (channels is not TRIPLET) + ("solvent" in settings)


def skewed(a, b):
    """Among vectors that are neither orthogonal nor independent."""
    vectors = np.random.default_rng(1).standard_normal((len(a) + 2, len(a)))
    return vectors, Projected(vectors @ np.array([np.eye(len(a)), a, b]) @ vectors.T, np.zeros((len(vectors), 3)))


@pytest.fixture
def a_and_b():
    noise = np.random.default_rng(0).standard_normal((2, 8, 8)) / 50
    return noise + noise.mT + [np.diag(np.linspace(0.4, 2, 8)), np.zeros((8, 8))]


def test_the_roots_are_those_of_the_whole_matrix(a_and_b):
    (a, b), (vectors, projected) = a_and_b, skewed(*a_and_b)
    roots, whole = lowest_roots(projected, 3, False), np.block([[a, b], [-b, -a]])
    np.testing.assert_allclose(roots.energies, np.sort(np.linalg.eigvals(whole))[8:11], atol=1e-10)
    x, y = roots.parts @ vectors
    np.testing.assert_allclose(np.hstack([x, y]) @ whole.T, roots.energies[:, None] * np.hstack([x, y]), atol=1e-10)
    np.testing.assert_allclose(x @ x.T - y @ y.T, np.eye(3), atol=1e-10)
    np.testing.assert_allclose(lowest_roots(projected, 3, True).energies, np.linalg.eigvalsh(a)[:3], atol=1e-10)


def test_an_imaginary_root_is_negative_and_a_complex_one_is_refused(a_and_b):
    a, b = a_and_b
    b[0, 0] = -0.7
    squares = np.sort(np.linalg.eigvals((a - b) @ (a + b)))
    assert lowest_roots(skewed(a, b)[1], 2, False).energies == pytest.approx([-(-squares[0]) ** 0.5, squares[1] ** 0.5])
    with pytest.raises(UnstableError):
        lowest_roots(skewed(a, -b)[1], 2, False)
