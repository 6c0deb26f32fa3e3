"""The finite-difference grid, and operators that act along one axis at a time."""

from dataclasses import dataclass
from math import ceil, floor, prod

import numpy as np

from dasksparc.physics.grid.stencils import difference_matrix, fitted_stencil, stencil

Box = tuple[range, ...]  # node indices along x, y and z


@dataclass(frozen=True)
class Grid:
    """Node (i, j, k) lies at origin + (i, j, k) spacing. Every field vanishes beyond the nodes."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    order: int = 12
    fitted: bool = False  # whether the kinetic energy's stencil is fitted over the band

    @property
    def kinetic_stencil(self) -> np.ndarray:
        return fitted_stencil(self.order) if self.fitted else stencil(self.order, 2)

    @property
    def halo(self) -> int:
        return self.order // 2

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def node_volume(self) -> float:
        return prod(self.spacing)

    @property
    def lengths(self) -> np.ndarray:
        return (np.array(self.shape) - 1) * self.spacing

    @property
    def centre(self) -> np.ndarray:
        return self.origin + self.lengths / 2

    @property
    def box(self) -> Box:
        return tuple(range(n) for n in self.shape)

    def slab(self, planes: range) -> Box:
        return planes, *self.box[1:]

    def offsets(self, box: Box, point: np.ndarray) -> list[np.ndarray]:
        """The coordinates of a box's nodes along each axis, measured from a point."""
        return [self.origin[a] + self.spacing[a] * np.arange(box[a].start, box[a].stop) - point[a] for a in range(3)]

    def cube(self, point: np.ndarray, radius: float) -> Box:
        """The nodes within `radius` of a point along every axis, whether or not the grid has them."""
        return tuple(
            range(ceil((x - radius - x0) / h), floor((x + radius - x0) / h) + 1)
            for x, x0, h in zip(point, self.origin, self.spacing, strict=True)
        )

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """Each point's distance from the nearest face; negative outside."""
        return (self.lengths / 2 - abs(points - self.centre)).min(axis=-1)

    def derivative(self, field: np.ndarray, axis: int, have: range, want: range, times: int = 1) -> np.ndarray:
        """The first or second derivative at nodes `want` along an axis, of a field that is zero beyond nodes `have`."""
        matrix = difference_matrix(self.order, times, len(want), len(have), want.start - have.start)
        return along(axis, matrix / self.spacing[axis] ** times, field)

    def gradient(self, field: np.ndarray, have: Box, want: Box, times: int = 1) -> list[np.ndarray]:
        """The three derivatives on the box `want`, from a field on a box around it."""
        lines = [want[:axis] + (have[axis],) + want[axis + 1 :] for axis in range(3)]
        return [self.derivative(field[within(lines[a], have)], a, have[a], want[a], times) for a in range(3)]

    def laplacian(self, field: np.ndarray, have: Box, want: Box) -> np.ndarray:
        xx, yy, zz = self.gradient(field, have, want, times=2)
        xx += yy
        xx += zz
        return xx


def along(axis: int, matrix: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Applies a matrix along x, y or z, the last three axes of a field. At these sizes BLAS outruns a banded loop."""
    *front, nx, ny, nz = field.shape
    if axis == 0:
        return (matrix @ field.reshape(*front, nx, ny * nz)).reshape(*front, len(matrix), ny, nz)
    if axis == 1:
        return matrix @ field
    return (field.reshape(-1, nz) @ matrix.T).reshape(*front, nx, ny, len(matrix))


def transform(matrices: list[np.ndarray], field: np.ndarray) -> np.ndarray:
    """Applies the Kronecker product of three matrices."""
    for axis, matrix in enumerate(matrices):
        field = along(axis, matrix, field)
    return field


def common(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def grown(nodes: range, depth: int) -> range:
    return range(nodes.start - depth, nodes.stop + depth)


def overlap(a: Box, b: Box) -> Box:
    return tuple(map(common, a, b))


def part_of(inner: range, outer: range) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


def within(inner: Box, outer: Box) -> tuple:
    """The index that picks a box out of a field on a larger one."""
    return ..., *map(part_of, inner, outer)
