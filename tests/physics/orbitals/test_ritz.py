"""The subspace eigenproblem against LAPACK's generalised driver."""

import numpy as np
import pytest
from scipy.linalg import eigh

from dasksparc.physics.orbitals import dense, nearly_diagonal, ritz
from dasksparc.physics.orbitals.occupations import Smearing
from dasksparc.threads import using_threads

COUNT, STATES = 90, 80
SMEARING = Smearing("fermi-dirac", 0.01, 100)


@pytest.fixture(params=["small", "large"], autouse=True)
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(dense, "LARGE", 20)
        monkeypatch.setattr(dense, "REFLECTORS", 16)
        monkeypatch.setattr(ritz, "ROWS", 16)
    with using_threads(3):
        yield


def subspace(spins, mixed=0.03):
    """Orbitals of unequal norms, the spectrum that they lie in, their estimated levels, and their products."""
    random = np.random.default_rng(1)
    spectrum = np.sort(np.repeat(random.uniform(-1, 1, (spins, 100)), 3, axis=1))
    y = np.eye(COUNT, 300) + mixed * random.standard_normal((spins, COUNT, 300))
    return y * 10 ** random.uniform(-3, 3, (spins, COUNT, 1)), spectrum, spectrum[:, :COUNT] + 0.01


def products(y, spectrum, shifts):
    w = y * (spectrum[:, None] - shifts[..., None])
    return np.tril(np.stack([y @ y.swapaxes(1, 2), y @ w.swapaxes(1, 2)]))


@pytest.mark.parametrize(("dtype", "vectors", "levels"), [("f4", 3e-6, 2e-7), ("f8", 1e-12, 1e-12)])
@pytest.mark.parametrize(("spins", "mixed"), [(1, 0.03), (2, 0.03), (1, 0)])
def test_levels_and_orbitals_solve_the_generalised_problem(spins, mixed, dtype, vectors, levels):
    y, spectrum, shifts = subspace(spins, mixed)
    found = ritz.rayleigh_ritz(products(y, spectrum, shifts), shifts, STATES, SMEARING, np.dtype(dtype))

    assert found.independent == STATES
    for spin, x in enumerate(found.rotation @ y):
        expected = eigh(y[spin] * spectrum[spin] @ y[spin].T, y[spin] @ y[spin].T, eigvals_only=True)[:STATES]
        np.testing.assert_allclose(found.levels[spin], expected, rtol=0, atol=levels)
        np.testing.assert_allclose(x @ x.T, np.eye(STATES), rtol=0, atol=vectors)
        np.testing.assert_allclose(x * spectrum[spin] @ x.T, np.diag(expected), rtol=0, atol=vectors)


@pytest.mark.parametrize(("mixed", "perturbed"), [(3e-4, True), (0.03, False)])
def test_slack_is_spent_only_on_orbitals_that_are_nearly_eigenvectors(mixed, perturbed, monkeypatch):
    y, [spectrum], shifts = subspace(1, mixed)
    exact, calls = dense.diagonalised, []
    monkeypatch.setattr(dense, "diagonalised", lambda matrix: calls.append(matrix) or exact(matrix))
    found = ritz.rayleigh_ritz(products(y, spectrum[None], shifts), shifts, STATES, SMEARING, np.dtype("f4"),
                               slack=1e-5)

    [x], expected = found.rotation @ y, eigh(y[0] * spectrum @ y[0].T, y[0] @ y[0].T, eigvals_only=True)[:STATES]
    assert bool(calls) != perturbed
    np.testing.assert_allclose(found.levels[0], expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(x @ x.T, np.eye(STATES), rtol=0, atol=1e-5)
    assert abs(x * spectrum @ x.T - np.diag(expected)).max() < (mixed / 10 if perturbed else 3e-6)


def test_perturbation_theory_declines_equal_levels_that_lie_panels_apart():
    matrix = np.eye(COUNT) + np.tril(np.full((COUNT, COUNT), 1e-6), -1)
    assert nearly_diagonal.diagonalised(matrix, 1e-2) is None


def test_orbitals_that_repeat_others_are_left_out():
    y, spectrum, shifts = subspace(1)
    y[:, 70:] = y[:, :20]
    found = ritz.rayleigh_ritz(products(y, spectrum, shifts), shifts, STATES, SMEARING, np.dtype("f4"))

    assert found.independent == 70 and not found.rotation[0, 70:].any()
    expected = eigh(y[0, :70] * spectrum[0] @ y[0, :70].T, y[0, :70] @ y[0, :70].T, eigvals_only=True)
    np.testing.assert_allclose(found.levels[0, :70], expected, rtol=0, atol=2e-7)


def test_an_overflow_leaves_no_orbital():
    y, spectrum, shifts = subspace(1)
    overflowed = products(y, spectrum, shifts)
    overflowed[1, 0, 5, 2] = np.inf
    found = ritz.rayleigh_ritz(overflowed, shifts, STATES, SMEARING, np.dtype("f4"))
    assert (found.independent, found.overshoot) == (0, np.inf)
