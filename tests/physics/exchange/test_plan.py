import numpy as np
import pytest

from dasksparc.physics.exchange.localisation import chosen_pivots, full_count, localising, still_full
from dasksparc.physics.exchange.plan import Budget, cell_weights, centres_of, planned
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid


def chain(count, nodes_of):
    """Orthonormal orbitals 2.5 Bohr apart, each near one place."""
    grid = Grid((-6.0, -6.0, -6.0), (0.5,) * 3, (5 * count + 20, 25, 25))
    places = np.outer(2.5 * np.arange(count), (1, 0, 0))
    rows = np.exp(-np.square(nodes_of(grid) - places[:, None, None, None]).sum(axis=-1) / 1.5).reshape(count, -1)
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return grid, left @ right


def test_orbitals_that_are_spread_over_a_chain_are_localised_again(nodes_of):
    _, local = chain(10, nodes_of)
    spread = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0] @ local

    found = localising(spread[:, chosen_pivots(spread)], np.ones(10)) @ spread

    np.testing.assert_allclose(found @ found.T, np.eye(10), atol=1e-12)
    assert abs(found @ local.T).max(axis=0).min() > 0.999 > 0.9 > abs(spread @ local.T).max()


def test_localised_orbitals_carry_their_fillings():
    fillings = np.array([1, 0.995, 0.991, 0.4])
    matrix = localising(np.random.default_rng(0).standard_normal((3, 3)), fillings)
    np.testing.assert_allclose(matrix.T @ matrix, np.diag([*fillings[:3], 1]), atol=1e-14)


def test_the_work_of_a_plan_grows_as_the_chain_does(nodes_of):
    work = []
    for count in 10, 30:
        grid, orbitals = chain(count, nodes_of)
        domain = Domain(grid)
        weights = cell_weights(domain, np.array([domain.pack(row) for row in orbitals]))
        plan = planned(grid, np.arange(count), weights, Budget(2e-6, 1e-5 * count, True))
        work.append(plan.pairs[:, 5:].prod(axis=1, dtype=int).sum())

    assert weights.sum(axis=(1, 2, 3)) == pytest.approx(1, abs=1e-5)
    assert work[1] < 3.7 * work[0]  # all pairs in the whole box would take 20 times as long
    assert plan.checked(centres_of(grid, weights)).lasting and not plan.checked(plan.centres + 0.2).lasting


def test_a_radical_is_localised_and_a_metal_is_not():
    assert full_count(np.array([1, 1, 1, 0.5, 0.5, 0])) == 3
    assert full_count(1 / (1 + np.exp(np.linspace(-20, 10, 40)))) == 0


def test_a_filling_that_wavers_keeps_its_plan():
    assert still_full(np.array([1, 0.98, 0.02]), 2) and not still_full(np.array([1, 0.6, 0.4]), 2)
