"""A field's values at points between the nodes, and the adjoint, which puts point charges on the grid.

The weights are g(x) = (3/2 - x²/a²) exp(-x²/a²) / √π a. They have no second moment, so they blur only at fourth order,
and are smooth enough that the result does not depend on where the nodes lie.
"""

import numpy as np

from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.kernels.points import sample_at_points, spread_from_points

WIDTH, REACH = 1.4, 6  # spacings: a, and how far the weights go


class Points:
    """They lie at least REACH spacings inside the box."""

    def __init__(self, grid: Grid, places: np.ndarray) -> None:
        self.grid, nodes = grid, (places - grid.origin) / grid.spacing
        self._corners = np.floor(nodes).astype(int) - (REACH - 1)
        assert (self._corners >= 0).all() and (self._corners + 2 * REACH <= grid.shape).all()
        x = (self._corners[..., None] + np.arange(2 * REACH) - nodes[..., None]) / WIDTH
        bell = np.exp(-x * x) / (np.sqrt(np.pi) * WIDTH)
        self._weights = (1.5 - x * x) * bell
        self._slopes = x * (5 - 2 * x * x) * bell / (WIDTH * np.array(grid.spacing)[:, None])

    def sample(self, field: np.ndarray) -> np.ndarray:
        """(points, 4): the value, and the gradient."""
        values = np.zeros((len(self._corners), 4))
        sample_at_points(values, field, self._corners, self._weights, self._slopes)
        return values

    def spread(self, charges: np.ndarray) -> np.ndarray:
        field = np.zeros(self.grid.shape)
        spread_from_points(field, charges / self.grid.node_volume, self._corners, self._weights)
        return field
