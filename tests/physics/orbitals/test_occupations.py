import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import entr, erfc, expit

from dasksparc.physics.orbitals.occupations import Smearing

SHARES = {"fermi-dirac": lambda x: expit(-x), "gaussian": lambda x: erfc(x) / 2}
KINDS = pytest.mark.parametrize("kind", SHARES)
LEVELS = np.array([[-0.9, -0.52, -0.31, -0.30, -0.28, -0.1, 0.2], [-0.85, -0.45, -0.29, -0.27, -0.2, 0.0, 0.25]])
WIDTH = 0.02


def shares_holding(kind, levels, count):
    fermi = brentq(lambda mu: SHARES[kind]((levels - mu) / WIDTH).sum() - count, -2, 2, xtol=1e-15)
    return SHARES[kind]((levels - fermi) / WIDTH), fermi


@KINDS
@pytest.mark.parametrize(("spins", "electrons"), [(1, 6), (1, 7), (1, 6.3), (2, 6), (2, 7), (2, 0.4)])
def test_occupations_follow_the_smearing_around_one_fermi_level(kind, spins, electrons):
    shares, fermi = shares_holding(kind, LEVELS[:spins], electrons * spins / 2)
    filling = Smearing(kind, WIDTH, electrons).fill(LEVELS[:spins])
    np.testing.assert_allclose(filling.occupations, shares * 2 / spins, rtol=0, atol=1e-12)
    assert filling.fermi_level == pytest.approx(fermi, abs=1e-12)


@pytest.mark.parametrize("spins", [1, 2])
def test_the_fermi_dirac_entropy_is_that_of_independent_fermions(spins):
    filling = Smearing("fermi-dirac", WIDTH, 7).fill(LEVELS[:spins])
    shares = filling.occupations * spins / 2
    entropy = 2 / spins * (entr(shares) + entr(1 - shares)).sum()
    assert filling.entropy_term == pytest.approx(-WIDTH * entropy, abs=1e-13)


@KINDS
@pytest.mark.parametrize(("spins", "moment"), [(1, None), (2, None), (2, 1.4)])
def test_the_entropy_makes_the_free_energy_variational(kind, spins, moment):
    """Then ∂F/∂λ = g, which the forces rely on; and F is linear in λ and T together, so ∂F/∂T = -S."""

    def free_energy(levels, width=WIDTH):
        filling = Smearing(kind, width, 7, moment).fill(levels)
        return np.vdot(filling.occupations, levels) + filling.entropy_term

    levels, step = LEVELS[:spins], 1e-6
    filling = Smearing(kind, WIDTH, 7, moment).fill(levels)
    changes = step * np.eye(levels.size).reshape(-1, *levels.shape)
    slopes = [(free_energy(levels + change) - free_energy(levels - change)) / (2 * step) for change in changes]
    np.testing.assert_allclose(slopes, filling.occupations.ravel(), rtol=0, atol=1e-8)
    by_width = (free_energy(levels, WIDTH + step) - free_energy(levels, WIDTH - step)) / (2 * step)
    assert by_width == pytest.approx(filling.entropy_term / WIDTH, abs=1e-8)


@KINDS
@pytest.mark.parametrize("moment", [0.5, 1, 3])
def test_a_fixed_moment_gives_each_spin_its_own_fermi_level(kind, moment):
    filling = Smearing(kind, WIDTH, 7, moment).fill(LEVELS)
    counts = (7 + moment) / 2, (7 - moment) / 2
    expected = [shares_holding(kind, row, count)[0] for row, count in zip(LEVELS, counts, strict=True)]
    np.testing.assert_allclose(filling.occupations, expected, rtol=0, atol=1e-12)
    assert filling.moment == pytest.approx(moment, abs=1e-12)


@KINDS
def test_an_empty_spin_holds_nothing_and_does_not_set_the_fermi_level(kind):
    levels = np.array([[-0.3, 0.0, 0.1], [0.5, 0.6, 0.7]])
    filling = Smearing(kind, 0.001, 1, 1).fill(levels)
    np.testing.assert_allclose(filling.occupations, [[1, 0, 0], [0, 0, 0]], rtol=0, atol=1e-14)
    assert levels[0, 0] < filling.fermi_level < levels[0, 1]


@KINDS
@pytest.mark.parametrize("width", [1e-6, 1e-3, 1e-2])
def test_the_fermi_level_lies_in_the_middle_of_a_wide_gap(kind, width):
    filling = Smearing(kind, width, 4).fill(np.array([[-0.9, -0.4, 0.1, 0.6]]))
    assert filling.fermi_level == pytest.approx((-0.4 + 0.1) / 2, abs=1e-9)
    np.testing.assert_allclose(filling.occupations, [[2, 2, 0, 0]], rtol=0, atol=1e-9)
    assert filling.entropy_term == pytest.approx(0, abs=1e-9)
