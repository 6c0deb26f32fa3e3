"""PAW's overlap and its filter against dense matrices, for an iron atom, whose S is stiff, beside an oxygen atom."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import eigh, toeplitz
from scipy.sparse import kronsum

from dasksparc.errors import InputError
from dasksparc.physics.model.defaults import resolve
from dasksparc.physics.orbitals.chebyshev import design_filter
from dasksparc.physics.orbitals.hamiltonian import DEEP, Hamiltonian, analytic_upper_bound, lanczos_upper_bound
from dasksparc.physics.orbitals.overlap import apply_power, blocks_of
from dasksparc.physics.terms.augmentation import AugmentedWaves
from dasksparc.physics.terms.one_centre import expanded
from dasksparc.pseudo.pseudo_atom import RADII
from dasksparc.settings import Settings


@pytest.fixture(scope="module")
def pair(nodes_of):
    """In the free atoms' potentials. The box is so small that it cuts the projectors."""
    positions = np.array([(1.7, 1.6, 1.55), (1.9, 1.7, 3.9)])
    problem = resolve(["Fe", "O"], positions, np.zeros(2), Settings.of(spacing=0.36, cell=(3.6, 3.24, 5.04)))
    grid, domain, kinds = problem.grid, problem.domain, [potential.augmentation for potential in problem.potentials]
    projectors = AugmentedWaves.of(problem).operator()
    matrices = np.concatenate([expanded(kind, kind.screened_matrix).ravel() for kind in kinds])
    potential = sum(np.interp(np.linalg.norm(nodes_of(grid) - position, axis=-1), RADII, kind.screened)
                    for position, kind in zip(problem.positions, kinds, strict=True))
    padding = Hamiltonian(potential, projectors, np.float64).padding

    def dense(matrices):
        total = np.zeros((grid.size, grid.size))
        for points, values, matrix in replace(projectors, matrices=matrices).patches():
            padded = np.zeros((len(values), len(padding.zeros(np.float64))))
            np.add.at(padded, (slice(None), points), values)
            chi = np.array([padding.nodes(row).ravel() for row in padded])
            total += chi.T @ matrix @ chi
        return total

    s = np.eye(grid.size) + dense(projectors.overlaps)
    x, y, z = (toeplitz(np.pad(grid.kinetic_stencil, (0, n))[:n]) / step**2
               for n, step in zip(grid.shape, grid.spacing, strict=True))
    h = np.diag(potential.ravel()) + dense(matrices) - kronsum(kronsum(z, y), x).toarray() / 2
    return SimpleNamespace(
        projectors=projectors, s=s, h=h, spectrum=np.linalg.eigh(s), states=eigh(h, s, subset_by_index=(0, 30)),
        hamiltonian=lambda dtype: Hamiltonian(potential, projectors, dtype, matrices=matrices),
        pack=lambda x: domain.pack(x.reshape(grid.shape)), unpack=lambda x: domain.unpack(x).ravel())


@pytest.mark.parametrize(("dtype", "accuracy"), [("f4", 1e-5), ("f8", 1e-11)])
@pytest.mark.parametrize("power", [0.5, -0.5])
def test_a_power_of_the_overlap_is_that_of_the_dense_matrix(pair, power, dtype, accuracy):
    values, vectors = pair.spectrum
    x = vectors[:, 0] + vectors[:, -1] + 0.02 * np.random.default_rng(0).standard_normal(len(values))
    found = pair.unpack(apply_power(pair.projectors, pair.pack(x.astype(dtype)), power))
    expected = vectors @ (values**power * (x @ vectors))
    assert found.dtype == dtype and np.linalg.norm(found - expected) < accuracy * np.linalg.norm(expected)


def test_an_overlap_that_is_not_positive_is_refused(pair):
    with pytest.raises(InputError, match="finer spacing"):
        blocks_of(replace(pair.projectors, overlaps=-pair.projectors.overlaps))


def test_the_residual_is_that_of_the_generalised_problem(pair):
    x = pair.states[1][:, 3] + 0.01 * np.random.default_rng(1).standard_normal(len(pair.s))
    level = x @ pair.h @ x / (x @ pair.s @ x)
    residual, shift = pair.hamiltonian(np.float64).least_residual(pair.pack(x), -1.25)
    assert shift - 1.25 == pytest.approx(level, abs=1e-10)
    np.testing.assert_allclose(pair.unpack(residual), (pair.h - level * pair.s) @ x, rtol=0, atol=1e-10)


@pytest.mark.parametrize("rough", [False, True], ids=["true", "rough"])
def test_the_filter_converges_to_the_states_of_a_dense_solver(pair, rough):
    (levels, vectors), hamiltonian, count = pair.states, pair.hamiltonian(np.float64), 14
    assert blocks_of(pair.projectors).inverse.any(), "no atom is stiff"
    top = lanczos_upper_bound(hamiltonian.single)
    assert top < analytic_upper_bound(hamiltonian) and levels[0] > 4 * DEEP
    x = vectors[:, : count + 6] + 1e-3 * np.random.default_rng(2).standard_normal((len(vectors), count + 6))

    for _ in range(10):
        found, rotation = eigh(x.T @ pair.h @ x, x.T @ pair.s @ x)
        x = x @ rotation
        chebyshev = design_filter(found[None], found[None, count - 1], found[-1:], top, 20.0, 1e4, rough=rough)
        residuals = np.linalg.norm(pair.h @ x - pair.s @ x * found, axis=0)
        filtered = chebyshev.apply(hamiltonian, 0, dict(enumerate(map(pair.pack, x.T))))
        x = np.transpose([pair.unpack(y) for y, _ in filtered])

    np.testing.assert_allclose(found[:count], levels[:count], rtol=0, atol=1e-9)
    assert residuals[:count].max() < 1e-5


@pytest.mark.parametrize(("element", "stiff"), [("C", False), ("Rn", True)])
def test_the_filter_inverts_an_overlap_whose_spectrum_is_wide_though_never_large(element, stiff):
    problem = resolve([element], np.full((1, 3), 4.0), np.zeros(1), Settings.of(spacing=0.4, cell=(8, 8, 8)))
    blocks = blocks_of(AugmentedWaves.of(problem).operator())
    assert blocks.highest < 3 and blocks.inverse.any() == stiff
