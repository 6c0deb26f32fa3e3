import numpy as np
import pytest

from dasksparc.physics.orbitals import integers
from dasksparc.physics.orbitals.occupations import Filling
from dasksparc.physics.orbitals.subspace import Ritz, partial_products, rotate

POINTS = 2048 + 768


def orbitals(count, spins=1, seed=0):
    """Of unit norm, and falling by orders along the points."""
    values = np.random.default_rng(seed).standard_normal((spins, count, POINTS)) * np.geomspace(1, 1e-3, POINTS)
    return (values / np.linalg.norm(values, axis=2, keepdims=True)).astype("f4")


def ritz_of(rotation):
    spins, states, _ = rotation.shape
    filling = Filling(np.ones((spins, states)), np.zeros(spins), 0.0)
    return Ritz(np.zeros((spins, states)), rotation.astype("f4"), filling, states, 0.0, 0.0)


@pytest.mark.parametrize("count", [1, 33, 70])
@pytest.mark.parametrize("in_integers", [1, 2])
def test_products_are_as_precise_as_predicted(count, in_integers):
    y, w = orbitals(count, 2), 1e-5 * orbitals(count, 2, seed=1)
    found = partial_products([y[:, :20], y[:, 20:]], [w], in_integers)
    exact = np.stack([y.astype(float) @ other.transpose(0, 2, 1) for other in (y, w)])
    errors = abs(np.tril(found - exact)).max(axis=(1, 2, 3)) / [1, 1e-5]
    assert errors[1] < 10 * integers.overlap_error(POINTS)
    assert errors[0] < (10 * integers.overlap_error(POINTS) if in_integers == 2 else 1e-6)


@pytest.mark.parametrize("values", [np.ones(POINTS), -np.eye(POINTS)[5], np.zeros(POINTS), np.full(POINTS, 1e-30)])
def test_no_sum_overflows(values):
    y = values.astype("f4")[None, None]
    assert partial_products([y], [y], 2).ravel() == pytest.approx(values @ values, rel=1e-3, abs=1e-30)


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_fault_shows(fault):
    y = orbitals(3)
    y[0, 1, 300] = fault
    assert not np.isfinite(partial_products([y], [y], 2)[0]).all()


@pytest.mark.parametrize(("states", "count"), [(301, 301), (40, 67)])
def test_a_rotation_is_as_precise_as_predicted(states, count):
    y, noise = orbitals(count, 2), np.random.default_rng(1).standard_normal((2, states, count))
    exact = ritz_of(np.eye(states, count)[::-1] + 1e-2 * noise)
    rounded = exact.in_integers(np.ones((2, count)), 1e-4)
    (first, second), density = rotate([y], rounded, [range(7), range(7, states)])
    wanted = exact.rotation.astype(float) @ y
    errors = np.square(np.concatenate([first, second], axis=1) - wanted).sum(axis=(1, 2))
    predicted = [split.variances(np.ones(count)).sum() for split in rounded.split]
    assert errors == pytest.approx(predicted, rel=0.3)
    assert density == pytest.approx(np.square(wanted).sum(axis=1), rel=1e-4)
    assert not exact.in_integers(np.ones((2, count)), 1e-7).split
