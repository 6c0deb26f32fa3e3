import numpy as np
import pytest

from dasksparc.physics.grid.mesh import Grid, within
from dasksparc.physics.grid.refinement import Nodes, fine_points
from dasksparc.physics.grid.stencils import fitted_stencil, stencil

GRID = Grid((-6.0, -6.3, -5.9), (0.3, 0.28, 0.29), (41, 46, 42))  # the fine points lie otherwise among an even count
CENTRES, RADII = np.array([(0.1, -0.2, 0.3), (-0.9, 0.8, 0.1)]), np.array([1.5, 1.2])


def gaussian(grid, box):
    """With its gradient."""
    arms = np.ix_(*grid.offsets(box, CENTRES[0]))
    values = np.exp(-0.6 * sum(arm**2 for arm in arms))
    return np.stack([values, *(-1.2 * arm * values for arm in arms)])


def test_a_smooth_field_and_its_gradient_are_interpolated():
    [points] = fine_points(GRID, GRID.box[0], CENTRES, RADII)
    sampled = points.sample(gaussian(GRID, points.nodes)[:1], gradient=True)[:, 0]
    np.testing.assert_allclose(sampled, gaussian(points.grid, points.box), rtol=0, atol=2e-5)


@pytest.mark.parametrize("gradient", [False, True])
def test_spreading_is_the_transpose_of_sampling(gradient):
    random = np.random.default_rng(0)
    for points in *fine_points(GRID, range(15, 19), CENTRES, RADII), Nodes(GRID, GRID.slab(range(2, 9)), GRID.box):
        field = random.standard_normal((2, *map(len, points.nodes)))
        sampled = points.sample(field, gradient)
        weights = random.standard_normal(sampled.shape)
        assert np.vdot(field, points.spread(weights)) == pytest.approx(np.vdot(sampled, weights), rel=1e-11)


def test_a_smooth_potential_spreads_without_a_ripple_from_node_to_node():
    """Fine points repeat every two nodes. A ripple of that period would polarise the density."""
    spread = np.zeros((1, *GRID.shape))
    for points in fine_points(GRID, GRID.box[0], CENTRES[:1], np.array([5.5])):
        share = points.spread(gaussian(points.grid, points.box)[:1, None])
        spread[within(points.nodes, GRID.box)] += share * points.grid.node_volume / GRID.node_volume
    np.testing.assert_allclose(spread, gaussian(GRID, GRID.box)[:1], rtol=0, atol=3e-6)


def test_each_fine_plane_belongs_to_one_slab():
    def planes(*slabs):
        return [x for slab in slabs for points in fine_points(GRID, slab, CENTRES, RADII) for x in points.box[0]]

    assert planes(range(3), range(3, 19), range(19, 20), range(20, 41)) == planes(range(41)) != []


@pytest.mark.parametrize("order", [12, 16, 24])
def test_a_fitted_stencil_is_far_better_for_short_waves_and_still_right_for_long_ones(order):
    def error(weights, k):
        return abs(-weights[0] - 2 * np.cos(np.outer(k, np.arange(1, len(weights)))) @ weights[1:] - k**2).max()

    band = np.linspace(0, 2, 100)
    assert error(fitted_stencil(order), band) < error(stencil(order, 2), band) / 3
    assert error(fitted_stencil(order), np.array([0.0, 0.1])) < 1e-10
