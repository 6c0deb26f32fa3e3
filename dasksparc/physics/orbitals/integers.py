"""The two large products of a pass, in 16-bit integers. Rounding changes a term by about 1.5e-4 of its neighbours'.

In a sum over all points those errors cancel. In a rotation they do not, but each new orbital is mostly made of a few
old ones. Those are added in single precision, and the rest, with its error, vanishes as the SCF converges.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from dasksparc.physics.grid.padding import aligned_zeros
from dasksparc.physics.kernels.integers import NORM, WIDTH, add_product, combine_rows, round_columns, round_rows
from dasksparc.physics.kernels.packing import CHUNK
from dasksparc.threads import in_parts

LEADING = 16  # terms of a new orbital that are added in single precision


@dataclass(frozen=True, eq=False)
class Panels:
    """Room for vectors, as the kernels keep them."""

    digits: np.ndarray
    scales: np.ndarray

    @classmethod
    def empty(cls, vectors: int, terms: int) -> Self:
        shape = -(-vectors // WIDTH), -(-terms // CHUNK)
        digits = aligned_zeros(math.prod(shape) * CHUNK // 2 * WIDTH, np.dtype(np.int32))
        return cls(digits.reshape(*shape, CHUNK // 2, WIDTH), np.zeros((*shape, WIDTH), np.float32))

    def take_rows(self, values: np.ndarray, terms: int) -> None:
        round_rows(values, terms, self.digits, self.scales)

    def add_lower_product(self, other: "Panels", terms: int, out: np.ndarray) -> None:
        add_product(out, len(out), terms, True, self.digits, self.scales, other.digits, other.scales)


def overlap_error(points: int) -> float:
    """Of the product of two unit vectors that are spread over half of these points."""
    return math.sqrt(CHUNK / 3 / points) / NORM


@dataclass(frozen=True, eq=False)
class Split:
    """A rotation (states, orbitals), as the leading terms of each state and the rest."""

    chosen: np.ndarray
    weights: np.ndarray
    rest: Panels

    @classmethod
    def of(cls, rotation: np.ndarray) -> Self:
        shape = len(rotation), LEADING
        split = cls(np.empty(shape, np.uint32), np.empty(shape, np.float32), Panels.empty(*rotation.shape))
        in_parts(partial(split._fill, rotation), len(rotation) // CHUNK)
        return split

    def _fill(self, rotation: np.ndarray, part: int, parts: int) -> None:
        panels = slice(*(len(self.rest.digits) * i // parts for i in (part, part + 1)))
        rows = slice(WIDTH * panels.start, WIDTH * panels.stop)
        rest = rotation[rows].copy()
        self.chosen[rows] = chosen = np.argpartition(abs(rest), -LEADING, axis=1)[:, -LEADING:]
        self.weights[rows] = np.take_along_axis(rest, chosen, 1)
        np.put_along_axis(rest, chosen, 0, 1)
        round_rows(rest, rest.shape[1], self.rest.digits[panels], self.rest.scales[panels])

    def __sizeof__(self) -> int:
        return self.chosen.nbytes + self.weights.nbytes + self.rest.digits.nbytes

    def variances(self, squares: np.ndarray) -> np.ndarray:
        """The squared norm of each state's error, from the squared norms of the orbitals."""
        by_chunk = np.add.reduceat(squares, range(0, len(squares), CHUNK))
        return (by_chunk @ np.square(self.rest.scales, dtype=float)).ravel()[: len(self.chosen)] / 6

    def apply(self, orbitals: np.ndarray, points: int, room: Panels, out: np.ndarray) -> None:
        """To the first points of each orbital."""
        round_columns(orbitals, points, room.digits, room.scales)
        combine_rows(out, points, self.chosen, self.weights, orbitals)
        add_product(out, points, len(orbitals), False, self.rest.digits, self.rest.scales, room.digits, room.scales)
