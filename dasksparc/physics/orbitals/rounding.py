"""Residuals in 8 or 16 bits. They enter only sums over all points, in which their rounding errors cancel."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dasksparc.physics.kernels import recycling
from dasksparc.physics.kernels.packing import CHUNK, restore_chunks, round_chunks


@dataclass(frozen=True, eq=False)
class Rounded:
    """Stands for an array (spins, states, points) in single precision. It is cut only between chunks."""

    digits: np.ndarray
    scales: np.ndarray  # one for each chunk of points
    first: int
    points: int

    dtype = np.dtype(np.float32)

    @classmethod
    def empty(cls, shape: tuple[int, ...], bits: int) -> Self:
        digits = recycling.empty(shape, np.dtype(f"int{bits}"))
        return cls(digits, np.empty((*shape[:2], shape[2] // CHUNK), np.float32), 0, shape[2])

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.digits.shape[:2], self.points

    def __sizeof__(self) -> int:
        return self.digits.nbytes + self.scales.nbytes

    def __setitem__(self, row: tuple[int, int], values: np.ndarray) -> None:
        round_chunks(values, np.float32(np.iinfo(self.digits.dtype).max), self.digits[row], self.scales[row])

    def __getitem__(self, index: tuple[Any, slice]) -> "Rounded":
        """[..., points], without a copy."""
        points = range(self.first, self.first + self.points)[index[1]]
        return Rounded(self.digits, self.scales, points.start, len(points))

    def restore(self, spin: int, points: slice, out: np.ndarray, row: int) -> None:
        """Into `out`, from that row on."""
        restore_chunks(self.digits[spin], self.scales[spin], (self.first + points.start) // CHUNK,
                       (points.stop - points.start) // CHUNK, out, row)


Tile = np.ndarray | Rounded
