"""How one orbital lies in memory while the kernels work on it: among zeros, with rows on cache lines."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.kernels.stencil import PLANES

LINE = 16  # single-precision numbers in a cache line


def aligned_zeros(count: int, dtype: np.dtype) -> np.ndarray:
    raw = np.zeros(count + 2 * LINE, dtype)
    skip = -raw.ctypes.data % (4 * LINE) // raw.itemsize
    return raw[skip : skip + count]


@dataclass(frozen=True)
class Padding:
    """Node (i, j, k) is element start + i plane + j row + k. Neighbouring rows and planes share their zeros."""

    shape: tuple[int, ...]
    start: int
    plane: int
    row: int

    @classmethod
    def of(cls, grid: Grid) -> Self:
        _, ny, nz = grid.shape
        row = -(-(nz + grid.halo) // LINE) * LINE
        plane = ((ny + grid.halo) * row // LINE | 1) * LINE  # an odd number of lines spreads planes over the cache
        return cls(grid.shape, grid.halo * plane, plane, row)

    @property
    def frame(self) -> tuple[int, ...]:
        return *self.shape, self.start, self.plane, self.row

    @property
    def strides(self) -> tuple[int, int, int]:
        return self.plane, self.row, 1

    def zeros(self, dtype: np.dtype) -> np.ndarray:
        planes = -(-self.shape[0] // PLANES) * PLANES
        return aligned_zeros(2 * self.start + planes * self.plane, dtype)

    def nodes(self, padded: np.ndarray) -> np.ndarray:
        """The grid's nodes within a padded array, as a view."""
        strides = [stride * padded.itemsize for stride in self.strides]
        return np.ndarray(self.shape, padded.dtype, padded, self.start * padded.itemsize, strides)
