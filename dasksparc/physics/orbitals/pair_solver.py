"""An interaction in the form that the kernels take, with their scratch space. Each thread makes its own."""

import numpy as np

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.padding import LINE, aligned_zeros
from dasksparc.physics.kernels.pair_multipoles import add_multipole_actions, add_multipoles
from dasksparc.physics.kernels.pairs import add_pair, apply_part, fold_pair
from dasksparc.physics.kernels.products import COLUMNS, ROWS
from dasksparc.physics.orbitals.interaction import Interaction, KroneckerPart
from dasksparc.physics.orbitals.pair_multipoles import multipole_room, multipole_tables


class PairSolver:
    def __init__(self, interaction: Interaction, domain: Domain, dtype: np.dtype) -> None:
        nx, ny, nz = domain.grid.shape
        planes, rows, length = _up((nx + 1) // 2, ROWS), _up((ny + 1) // 2, ROWS), _up(nz, COLUMNS)
        self._frame, self._runs, self._dtype = (nx, ny, rows, length), domain.runs, dtype
        self._parts = [self._folded(part, planes) for part in interaction.parts]
        shape = 4, planes, rows * length + LINE  # an odd number of lines spreads planes over the cache
        self._charges, self._potential = (self._filled(shape) for _ in range(2))
        self._room = self._filled((max(x.shape[1] * shape[2] + y.shape[1] * sum(z.shape)
                                       for x, y, z, *_ in self._parts),))
        self._multipoles = None
        if interaction.compensation:
            tables = multipole_tables(interaction.compensation, domain.size, (planes, rows, length), dtype)
            self._multipoles = tables, length, multipole_room(tables, dtype)

    def add(self, x: np.ndarray, y: np.ndarray, weights: tuple[float, ...], sums: tuple[np.ndarray, ...]) -> None:
        """With the potential K of x y, adds weights[0] y K to the first sum, and weights[1] x K to the second."""
        fold_pair(x, y, self._runs, self._frame, self._charges)
        if self._multipoles:
            add_multipoles(x, y, *self._multipoles, self._charges)
        for index, tables in enumerate(self._parts):
            apply_part(self._charges, self._frame, *tables, self._room, self._potential, index)
        weights = tuple(map(self._dtype.type, weights))
        add_pair(self._potential, self._runs, self._frame, x, y, weights, *sums)
        if self._multipoles:
            add_multipole_actions(self._potential, *self._multipoles, x, y, weights, *sums)

    def _folded(self, part: KroneckerPart, planes: int) -> tuple[np.ndarray, ...]:
        (x, y, z), (_, _, rows, length) = part.bases, self._frame
        mx, my, mz = _up((len(x) + 1) // 2, ROWS), _up((len(y) + 1) // 2, ROWS), _up(len(z), COLUMNS)
        halves = [[basis[odd::2, : (basis.shape[1] + 1) // 2] for odd in range(2)] for basis in (x, y)]
        symbol = self._filled((4, mx, my, mz), *(part.symbol[i::2, j::2] for i, j in np.ndindex(2, 2)))
        return (self._filled((2, mx, planes), *halves[0]), self._filled((2, my, rows), *halves[1]),
                self._filled((1, length, mz), z.T)[0], self._filled((1, mz, length), z)[0], symbol.reshape(4, mx, -1))

    def _filled(self, shape: tuple[int, ...], *corners: np.ndarray) -> np.ndarray:
        array = aligned_zeros(int(np.prod(shape)), self._dtype).reshape(shape)
        for index, values in enumerate(corners):
            array[index][tuple(slice(length) for length in values.shape)] = values
        return array


def _up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
