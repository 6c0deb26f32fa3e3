"""An operator Σ γ |χ⟩⟨χ| of functions that each lie on a few nodes, as the kernels take it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dasksparc.grid.mesh import Grid
from dasksparc.grid.padding import aligned_zeros


@dataclass(frozen=True, eq=False)
class Projectors:
    """Each atom's projectors on its own points, laid out as `kernels.projection` describes."""

    grid: Grid
    atoms: np.ndarray
    points: np.ndarray
    values: np.ndarray
    energies: np.ndarray

    def tables(self, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        values = aligned_zeros(len(self.values), dtype)
        values[:] = self.values
        return self.atoms.copy(), self.points.copy(), values, self.energies.astype(dtype)

    def largest(self) -> tuple[int, int]:
        """The most points, and the most projectors, of any atom."""
        points, _, projectors = np.diff(self.atoms, axis=0).max(axis=0)
        return int(points), int(projectors)

    def ceiling(self) -> float:
        """No eigenvalue of V_nl exceeds this: at each point, add up the largest of each atom that reaches it."""
        total = np.zeros(self.points.max(initial=0) + 1)
        for (first, start, low), (last, stop, high) in zip(self.atoms[:-1], self.atoms[1:], strict=True):
            if high > low:
                chi = self.values[start:stop].reshape(high - low, last - first)
                largest = np.linalg.eigvals(chi @ chi.T * self.energies[low:high]).real.max()
                total[self.points[first:last]] += max(largest, 0)
        return float(total.max())


def joined(grid: Grid, operators: Sequence[Projectors]) -> Projectors:
    """Their sum."""
    if len(operators) == 1:
        return operators[0]
    sizes = np.concatenate([np.zeros((1, 3), int), *(np.diff(operator.atoms, axis=0) for operator in operators)])
    tables = ([getattr(operator, name) for operator in operators] for name in ("points", "values", "energies"))
    return Projectors(grid, sizes.cumsum(axis=0), *map(np.concatenate, tables))
