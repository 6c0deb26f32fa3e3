"""Points on which a field is integrated: a slab's own nodes, or a finer grid onto which the field is interpolated.

Both kinds turn a field (rows, *nodes) into (components, rows, *box): its values and, if asked, its gradient. `spread`
is the transpose of that. It turns the derivatives of a sum over the points into derivatives by the field's values.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from math import ceil

import numpy as np

from dasksparc.physics.grid.mesh import Box, Grid, along, common, grown, part_of, within

RATIO = 1.5  # of the two spacings
PHASES = 6  # each fine point lies a whole number of sixths of a spacing from the nodes
REACH = 10  # nodes on either side from which a point is interpolated
SPECTRUM = 9.0  # the interpolation is best for a field whose waves have the power exp(-9 k h)
BATCH = 2**17  # points at a time, which stay in the cache


@dataclass(frozen=True, eq=False)
class Nodes:
    """The gradient is the grid's own."""

    grid: Grid
    box: Box
    nodes: Box

    def sample(self, field: np.ndarray, gradient: bool) -> np.ndarray:
        slopes = self.grid.gradient(field, self.nodes, self.box) if gradient else []
        return np.stack([field[within(self.box, self.nodes)], *slopes])

    def spread(self, weights: np.ndarray) -> np.ndarray:
        field = np.zeros((weights.shape[1], *map(len, self.nodes)))
        field[within(self.box, self.nodes)] = weights[0]
        for axis, flux in enumerate(weights[1:]):
            field[self.reach(axis)] -= self.grid.derivative(flux, axis, self.box[axis], self.nodes[axis])
        return field

    def reach(self, axis: int) -> tuple:
        """The index of the box with its halo along one axis."""
        return within((*self.box[:axis], self.nodes[axis], *self.box[axis + 1 :]), self.nodes)


@dataclass(frozen=True, eq=False)
class FinePoints:
    grid: Grid  # the finer one
    box: Box
    nodes: Box  # those of the coarser grid on which the points draw
    matrices: tuple[np.ndarray, ...]  # for each axis (2, points, nodes): values and slopes

    def sample(self, field: np.ndarray, gradient: bool) -> np.ndarray:
        (x, dx), (y, dy), (z, dz) = self.matrices
        planes = along(0, x, field)
        lines = along(1, y, planes)
        parts = [(lines, z)]
        if gradient:
            parts += [(along(1, y, along(0, dx, field)), z), (along(1, dy, planes), z), (lines, dz)]
        values = np.empty((len(parts), len(field), *map(len, self.box)))
        for out, (part, matrix) in zip(values, parts, strict=True):
            np.matmul(part.reshape(-1, part.shape[-1]), matrix.T, out=out.reshape(-1, len(matrix)))
        return values

    def spread(self, weights: np.ndarray) -> np.ndarray:
        (x, dx), (y, dy), (z, dz) = (pair.swapaxes(1, 2) for pair in self.matrices)
        lines = along(2, z, weights[0])
        if len(weights) == 1:
            return along(0, x, along(1, y, lines))
        lines += along(2, dz, weights[3])
        planes = along(1, y, lines) + along(1, dy, along(2, z, weights[2]))
        return along(0, x, planes) + along(0, dx, along(1, y, along(2, z, weights[1])))


def fine_points(grid: Grid, planes: range, centres: np.ndarray, radii: np.ndarray) -> Iterator[FinePoints]:
    """In batches, the points that lie nearest to these planes, as far as they reach into some spheres."""
    fine = _refined(grid)
    places = [_places(grid, axis) for axis in range(3)]
    low, high = (((centres + sign * radii[:, None] - fine.origin) / fine.spacing) for sign in (-1, 1))
    low, high = np.ceil(low).astype(int).clip(0), np.minimum(np.floor(high).astype(int) + 1, fine.shape)
    own = range(*np.searchsorted(places[0], [planes.start - 0.5, planes.stop - 0.5]))
    own = common(own, range(low[:, 0].min(), high[:, 0].max()))
    thickness = max(BATCH // int(np.prod(high.max(axis=0)[1:] - low.min(axis=0)[1:])), 4)
    for first in own[::thickness]:
        batch = common(range(first, first + thickness), own)
        if (near := (low[:, 0] < batch.stop) & (high[:, 0] > batch.start)).any():
            box = batch, *(range(low[near, axis].min(), high[near, axis].max()) for axis in (1, 2))
            nodes = tuple(common(grown(range(ceil(at[line[0]]), int(at[line[-1]]) + 1), REACH), whole)
                          for at, line, whole in zip(places, box, grid.box, strict=True))
            matrices = tuple(_interpolation(grid, a)[:, part_of(box[a], fine.box[a]), part_of(nodes[a], grid.box[a])]
                             for a in range(3))
            yield FinePoints(fine, box, nodes, matrices)


def _refined(grid: Grid) -> Grid:
    """With the same centre, so that it keeps the grid's symmetry."""
    halves, spacing = ((np.array(grid.shape) - 1) * RATIO / 2).astype(int), np.array(grid.spacing) / RATIO
    return Grid(tuple(grid.centre - halves * spacing), tuple(spacing), tuple((2 * halves + 1).tolist()))


def _places(grid: Grid, axis: int) -> np.ndarray:
    """Of the fine points, counted in nodes."""
    half = _refined(grid).shape[axis] // 2
    return np.round((grid.shape[axis] - 1) / 2 + np.arange(-half, half + 1) / RATIO, 12)


@lru_cache(maxsize=16)
def _interpolation(grid: Grid, axis: int) -> np.ndarray:
    arms = np.round(PHASES * (_places(grid, axis)[:, None] - np.arange(grid.shape[axis]))).astype(int)
    values, slopes = np.pad(_kernels(), ((0, 0), (0, 1)))[:, np.minimum(abs(arms), PHASES * REACH + 1)]
    return np.stack([values, slopes * np.sign(arms) / grid.spacing[axis]])


@cache
def _kernels() -> np.ndarray:
    """A node's weight in the value and the slope at 0, 1/6, 2/6, ... spacings from it.

    By least squares, they pass each wave k and stop its images k + 2πm. Images near 3π count far more than their
    share of a field: the finer grid takes them for long waves, and would couple them to the whole depth of a potential.
    """
    q, arms = np.linspace(0, PHASES * np.pi, 100 * PHASES + 1), np.arange(PHASES * REACH + 1) / PHASES
    from_image = abs(q - 2 * np.pi * np.maximum(np.round(q / (2 * np.pi)), 1))
    passed, stopped = (np.exp(-SPECTRUM / 2 * k) + 100 * (k < 1e-9) for k in (q, from_image))
    stopped += 0.1 * np.exp(-(((q - 2 * np.pi * RATIO) / 0.8) ** 2))
    weight, phases = np.hypot(passed, stopped), np.outer(q, arms)
    responses = np.cos(phases) * np.where(arms, 2, 1) / PHASES, -2 * np.sin(phases) / PHASES
    return np.array([np.linalg.lstsq(weight[:, None] * response, target * passed**2 / weight)[0]
                     for response, target in zip(responses, (1, q), strict=True)])
