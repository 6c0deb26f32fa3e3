import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import erf, eval_legendre

from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.grid.poisson import electrostatic_potential

BOUNDARIES = pytest.mark.parametrize("boundary", ["multipole", "direct"])
WIDTH = 0.9
CHARGES = {  # pairs of a charge and its place, measured from the box's centre
    "charged": [(2.0, (0.3, -0.4, 0.2))],
    "dipolar": [(1.0, (0.5, 0.3, -0.4)), (-1.0, (-0.3, -0.4, 0.5))],
}


def gaussians(charges, offsets):
    """The density and the potential of Gaussian charges."""
    distances = [(q, np.linalg.norm(offsets - place, axis=-1)) for q, place in charges]
    density = sum(q * np.exp(-((r / WIDTH) ** 2)) for q, r in distances) / (np.pi**1.5 * WIDTH**3)
    return density, sum(q * erf(r / WIDTH) / r for q, r in distances)


@BOUNDARIES
@pytest.mark.parametrize("kind", CHARGES)
def test_the_potential_of_gaussians_is_the_analytic_one(kind, boundary, nodes_of):
    grid = Grid((1.0, -3.0, 0.5), (0.21, 0.19, 0.2), (49, 58, 53))
    density, expected = gaussians(CHARGES[kind], nodes_of(grid) - grid.centre)
    np.testing.assert_allclose(electrostatic_potential(grid, density, boundary), expected, rtol=0, atol=1e-6)


def test_the_direct_boundary_holds_in_a_long_box_where_multipoles_fail(nodes_of):
    grid = Grid((0.0, 0.0, 0.0), (0.2, 0.2, 0.2), (121, 45, 46))
    density, expected = gaussians([(1.0, (7.1, 0.1, 0.05)), (-2.0, (-6.5, 0.05, -0.1))], nodes_of(grid) - grid.centre)
    np.testing.assert_allclose(electrostatic_potential(grid, density, "direct"), expected, rtol=0, atol=1e-6)
    assert abs(electrostatic_potential(grid, density, "multipole") - expected).max() > 1e-2


def coulomb(targets, sources):
    return 1 / np.linalg.norm(targets[:, None] - sources, axis=-1)


def legendre_series(targets, sources):
    """1 / |x - x'| up to l = 6."""
    far, near = np.linalg.norm(targets, axis=1)[:, None], np.linalg.norm(sources, axis=1)
    cosine = targets @ sources.T / (far * near)
    return sum(near**l / far ** (l + 1) * eval_legendre(l, cosine) for l in range(7))


@pytest.mark.parametrize("order", [2, 6, 12])
@pytest.mark.parametrize(
    ("boundary", "kernel", "tolerance"), [("multipole", legendre_series, 1e-11), ("direct", coulomb, 1e-6)]
)
def test_the_solution_is_that_of_conjugate_gradients_on_the_haloed_stencil(
    boundary, kernel, tolerance, order, nodes_of, sparse_laplacian
):
    """The halo holds the potential of a few point charges, and every multipole of theirs is large."""
    grid, halo = Grid((0.5, -1.0, 2.0), (0.5, 0.45, 0.55), (12, 15, 11), order), order // 2
    charge = np.zeros(grid.shape)
    charge[4:8, 5:10, 4:7] = np.random.default_rng(0).uniform(-1, 1.5, (4, 5, 3))
    offsets = nodes_of(grid, halo) - grid.centre
    inside = np.pad(np.ones(grid.shape, bool), halo)
    haloed = np.zeros(inside.shape)
    haloed[~inside] = kernel(offsets[~inside], offsets[inside][charge.ravel() != 0]) @ charge[charge != 0]
    haloed *= np.prod(grid.spacing)
    stencil = -sparse_laplacian(inside.shape, grid.spacing, order)[inside.ravel()]
    operator = LinearOperator((charge.size,) * 2, lambda x: stencil @ np.pad(x.reshape(grid.shape), halo).ravel())

    expected, failed = cg(operator, 4 * np.pi * charge.ravel() - stencil @ haloed.ravel(), rtol=1e-14)

    assert not failed
    actual = electrostatic_potential(grid, charge, boundary)
    np.testing.assert_allclose(actual.ravel(), expected, rtol=0, atol=tolerance)
