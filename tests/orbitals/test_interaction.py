import numpy as np
import pytest
from scipy.special import erf

from dasksparc.grid.mesh import Grid
from dasksparc.orbitals.interaction import Interaction

GRID = Grid((0.0, 0.0, 0.0), (0.35, 0.33, 0.3), (37, 42, 90), 24)
KINDS = pytest.mark.parametrize("kind", [(1, 0, 0), (0, 0.25, 0.11), (0.65, -0.46, 0.33), (1, -1, 0.7)], ids=str)


@KINDS
def test_a_gaussian_far_from_the_centre_of_a_long_box_has_its_analytic_potential(kind, nodes_of):
    alpha, beta, omega = kind
    r = np.linalg.norm(nodes_of(GRID) - GRID.centre - (0.3, 0.2, 7.0), axis=-1)
    charges = np.exp(-r * r) / np.pi**1.5 * GRID.node_volume
    expected = ((alpha + beta) * erf(r) - beta * erf(omega / np.hypot(1, omega) * r)) / r

    error = Interaction.of(GRID, *kind)(charges.ravel()).reshape(GRID.shape) - expected

    assert abs(error).max() < 1e-4 and abs(error[6:-6, 6:-6, 6:-6]).max() < 2e-6
    assert abs(np.vdot(error, charges)) < 2e-7


@KINDS
def test_it_is_symmetric_and_positive(kind):
    interaction, (a, b) = Interaction.of(GRID, *kind), np.random.default_rng(0).standard_normal((2, GRID.size))
    assert a @ interaction(b) == pytest.approx(b @ interaction(a), rel=1e-10)
    assert a @ interaction(a) > 0
