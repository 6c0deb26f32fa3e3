import numpy as np
import pytest
from scipy.special import erf

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.exchange.solver import PairSolver
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid, transform

GRID = Grid((0.0, 0.0, 0.0), (0.35, 0.33, 0.3), (37, 42, 90), 24)
KINDS = pytest.mark.parametrize("kind", [(1, 0, 0), (0, 0.25, 0.11), (0.65, -0.46, 0.33), (1, -1, 0.7)], ids=str)


def potential(kind, charges):
    domain = Domain(GRID)
    sums = np.zeros((2, domain.size))
    solver = PairSolver(Interaction(GRID, kind), domain, sums.dtype)
    solver.solve(domain.pack(charges), np.ones(domain.size), (0, 0, 0), GRID.shape)
    solver.add((1, 0), *sums)
    return domain.unpack(sums[0])


@KINDS
def test_a_gaussian_far_from_the_centre_of_a_long_box_has_its_analytic_potential(kind, nodes_of):
    alpha, beta, omega = kind
    r = np.linalg.norm(nodes_of(GRID) - GRID.centre - (0.3, 0.2, 7.0), axis=-1)
    charges = np.exp(-r * r) / np.pi**1.5 * GRID.node_volume
    expected = ((alpha + beta) * erf(r) - beta * erf(omega / np.hypot(1, omega) * r)) / r

    error = potential(kind, charges) - expected

    assert abs(error).max() < 1e-4 and abs(error[6:-6, 6:-6, 6:-6]).max() < 2e-6
    assert abs(np.vdot(error, charges)) < 2e-7


@KINDS
def test_it_is_symmetric_and_positive(kind):
    a, b = np.random.default_rng(0).standard_normal((2, *GRID.shape))
    assert np.vdot(a, potential(kind, b)) == pytest.approx(np.vdot(b, potential(kind, a)), rel=1e-10)
    assert np.vdot(a, potential(kind, a)) > 0


@pytest.mark.parametrize(("dtype", "accuracy"), [("f4", 2e-6), ("f8", 1e-10)])
@pytest.mark.parametrize("shape", [(21, 30, 53), (26, 17, 24), (9, 9, 39), (11, 12, 120), (12, 10, 7)])
def test_folding_gives_the_plain_product_in_any_box_on_any_domain(shape, dtype, accuracy):
    """Two spheres, so that some rows have two runs and others none."""
    grid = Grid((0.0,) * 3, (1.0,) * 3, shape)
    centres = grid.lengths * [[0.4, 0.5, 0.15], [0.6, 0.4, 0.8]]
    domain = Domain.around(grid, centres, grid.lengths[2] * np.array([0.2, 0.3]))
    x, y = (domain.pack(values) for values in np.random.default_rng(0).standard_normal((2, *shape)).astype(dtype))
    interaction = Interaction(grid, (0.65, -0.46, 0.33))
    solver = PairSolver(interaction, domain, np.dtype(dtype))
    smaller = tuple(min(n, 8 * (n // 12 + 1)) for n in shape)

    for corner, box in ((0, 0, 0), shape), (tuple((np.subtract(shape, smaller) * 2 // 3).tolist()), smaller):
        sums, found = np.zeros((2, domain.size), dtype), np.zeros(shape)
        for _ in range(2):
            solver.solve(x, y, corner, box)
            solver.add((0.5, -1.0), *sums)

        inside = tuple(slice(low, low + nodes) for low, nodes in zip(corner, box, strict=True))
        found[inside] = sum(transform([basis.T for basis in part.bases],
                                      part.symbol * transform(part.bases, domain.unpack(x * y)[inside]))
                            for part in interaction.parts(box))
        expected = np.stack([y * domain.pack(found), -2 * x * domain.pack(found)])
        assert abs(sums - expected).max() < accuracy * abs(expected).max()
