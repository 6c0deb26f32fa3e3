"""An interaction in the form that the kernels take, with their scratch space. Each thread makes its own."""

import math

import numpy as np

from dasksparc.physics.exchange.interaction import Interaction, KroneckerPart
from dasksparc.physics.exchange.multipoles import multipole_tables
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.padding import LINE, aligned_zeros
from dasksparc.physics.kernels.pairs import add_pair, pair_potential
from dasksparc.physics.kernels.products import COLUMNS, ROWS

EDGE = 2 * ROWS  # nodes: each edge of a box is a multiple of this, or else the grid's own


class PairSolver:
    """For one box after another. A box of another shape than the last takes new tables, which cost a pair's solve."""

    def __init__(self, interaction: Interaction, domain: Domain, dtype: np.dtype) -> None:
        self._interaction, self._dtype, self._runs = interaction, dtype, (*domain.runs, domain.grid.shape[1])
        self._multipoles = multipole_tables(interaction.compensation, domain.size, dtype)
        self._memory = aligned_zeros(0, dtype)
        self._frame: tuple[int, ...] = ()

    def solve(self, x: np.ndarray, y: np.ndarray, corner: tuple[int, ...], shape: tuple[int, ...]) -> None:
        """Finds the potential K of the part of x y that lies in a box."""
        if shape != self._frame[:3]:
            self._reshape(shape)
        self._pair = x, y, corner
        pair_potential(x, y, self._runs, corner, self._frame, self._parts, self._multipoles, *self._fields, self._room)

    def add(
        self, weights: tuple[float, float], sum_x: np.ndarray, sum_y: np.ndarray, forces: bool = False,
        on: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """In that box, adds weights[0] y K to the first sum, and weights[1] x K to the second. `on` has another x and
        y than the pair's own."""
        (x, y), corner, number = on or self._pair[:2], self._pair[2], self._dtype.type
        add_pair(self._fields[1], self._runs, corner, self._frame, self._multipoles, x, y,
                 (number(weights[0]), number(weights[1])), sum_x, sum_y, forces)

    def _reshape(self, shape: tuple[int, ...]) -> None:
        planes, rows, length = _up((shape[0] + 1) // 2, ROWS), _up((shape[1] + 1) // 2, ROWS), _up(shape[2], COLUMNS)
        self._frame = *shape, rows, length
        parts = [self._folded(part, planes) for part in self._interaction.parts(shape)]
        self._parts = parts[0], parts[1] if len(parts) > 1 else (*parts[0][:4], np.zeros((0, 0, 0), self._dtype))
        # An odd number of lines spreads planes over the cache. Together the gaps hold a spare row.
        field = 4, planes, rows * length + LINE * (2 * (length // (4 * LINE * planes)) + 1)
        size = math.prod(field)
        room = max(x.shape[1] * field[2] + y.shape[1] * sum(z.shape) for x, y, z, *_ in parts)
        if len(self._memory) < 2 * size + room:
            self._memory = aligned_zeros(2 * size + room, self._dtype)
        self._fields, self._room = tuple(self._memory[: 2 * size].reshape(2, *field)), self._memory[2 * size :]

    def _folded(self, part: KroneckerPart, planes: int) -> tuple[np.ndarray, ...]:
        (x, y, z), (*_, rows, length) = part.bases, self._frame
        mx, my, mz = _up((len(x) + 1) // 2, ROWS), _up((len(y) + 1) // 2, ROWS), _up(len(z), COLUMNS)
        halves = [[basis[odd::2, : (basis.shape[1] + 1) // 2] for odd in range(2)] for basis in (x, y)]
        symbol = self._filled((4, mx, my, mz), *(part.symbol[i::2, j::2] for i, j in np.ndindex(2, 2)))
        return (self._filled((2, mx, planes), *halves[0]), self._filled((2, my, rows), *halves[1]),
                self._filled((1, length, mz), z.T)[0], self._filled((1, mz, length), z)[0], symbol.reshape(4, mx, -1))

    def _filled(self, shape: tuple[int, ...], *corners: np.ndarray) -> np.ndarray:
        array = aligned_zeros(math.prod(shape), self._dtype).reshape(shape)
        for index, values in enumerate(corners):
            array[index][tuple(slice(length) for length in values.shape)] = values
        return array


def _up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
