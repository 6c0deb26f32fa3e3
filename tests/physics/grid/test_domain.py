import numpy as np
import pytest

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid

GRID = Grid((-1.0, 0.5, 2.0), (0.31, 0.27, 0.36), (21, 18, 40))
CENTRES, RADII = np.array([(1.0, 2.0, 4.0), (1.4, 2.3, 12.0), (5.0, 0.7, 15.9)]), np.array([1.7, 2.1, 1.3])


def test_the_domain_is_the_nodes_within_any_sphere(nodes_of):
    """Two spheres share rows, and the box cuts the third."""
    distances = np.linalg.norm(nodes_of(GRID)[..., None, :] - CENTRES, axis=-1)
    domain = Domain.around(GRID, CENTRES, RADII)
    assert np.array_equal(domain.mask, (distances < RADII).any(axis=-1))
    assert domain.share() == pytest.approx(domain.mask.mean())


def test_an_orbital_keeps_the_nodes_that_two_geometries_share():
    values = np.random.default_rng(0).standard_normal(GRID.shape)
    before, after = (Domain.around(GRID, CENTRES + shift, RADII) for shift in (0, 0.4))
    packed = before.pack(values)
    assert np.array_equal(packed, np.pad(values[before.mask], (0, before.size - before.nodes)))
    assert np.array_equal(after.unpack(after.adopt(packed, before)), values * before.mask * after.mask)
