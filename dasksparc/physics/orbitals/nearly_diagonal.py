"""The eigenvectors of a matrix A that is nearly diagonal, with its diagonal in rising order, as in most of an SCF.

    V = W (1 + K + K²/2)          K_ij = A_ij / (A_ii - A_jj)

The states are cut into panels. Perturbation theory gives K between panels that are not neighbours, and W comes from
diagonalising each two that are. All of that is small eigenproblems and products, which threads can share. It leaves
about |K| of each coupling to the next pass, and V is orthogonal to |K|⁴/4.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from dasksparc.threads import together

PANELS = 16  # an even number; the last two hold all the empty states


@dataclass(frozen=True, eq=False)
class Turned:
    """In the order of their eigenvalues."""

    near: np.ndarray  # W
    far: np.ndarray  # K

    def rows(self, wanted: slice) -> np.ndarray:
        near = self.near[wanted]
        reached = np.flatnonzero(near.any(axis=0))
        reach = slice(reached.min(initial=len(self.far)), reached.max(initial=0) + 1)
        turned = near[:, reach] @ self.far[reach]
        return near + turned + (turned / 2) @ self.far


def diagonalised(lower: np.ndarray, slack: float) -> tuple[np.ndarray, Turned] | None:
    """As `dense.diagonalised`; None if the vectors would be further than `slack` from orthogonal."""
    count, values = len(lower), lower.diagonal().astype(float)
    edges = [count * panel // PANELS for panel in range(PANELS + 1)]
    near, far = np.eye(count, dtype=lower.dtype), np.zeros_like(lower)

    def turn(panel: int) -> np.ndarray:
        """Returns what these couplings add to each level, and to its |K|²."""
        rows, columns, added = slice(*edges[panel : panel + 2]), slice(edges[panel - 1]), np.zeros((2, count))
        with np.errstate(all="ignore"):  # equal levels fail the test below
            angles = lower[rows, columns] / (values[rows, None] - values[columns]).astype(lower.dtype)
            far[rows, columns], far[columns, rows] = angles, -angles.T
            for own, terms, sign in zip(added, (angles * lower[rows, columns], angles**2), (-1, 1), strict=True):
                own[rows], own[columns] = terms.sum(axis=1), sign * terms.sum(axis=0)
        return added

    shifts, squares = np.swapaxes(together([partial(turn, panel) for panel in range(PANELS - 1, 1, -1)]), 0, 1)
    if not squares.sum(axis=0).max() <= slack**0.5:
        return None
    diagonal = values + shifts.sum(axis=0)

    def solve(panel: int) -> None:
        around = edges[max(panel - 1, 0) : panel + 4]
        rows, reach = slice(edges[panel], edges[panel + 2]), slice(around[0], around[-1])
        block = np.tril(lower[reach, reach], -1)
        for last, (low, high) in zip(around, pairwise(around[1:]), strict=False):
            block[low - around[0] : high - around[0], : last - around[0]] = 0
        middle = diagonal[rows].mean()
        block += block.T + np.diag((diagonal[reach] - middle).astype(block.dtype))
        found, columns = np.linalg.eigh(near[rows, reach] @ block @ near[rows, reach].T)
        columns[abs(columns) < np.finfo(columns.dtype).eps ** 2] = 0  # their products would be slow denormal numbers
        values[rows], near[rows, reach] = middle + found, columns.T @ near[rows, reach]

    for first in 1, 0:
        together([partial(solve, panel) for panel in range(first, PANELS - 1, 2)])
    order = np.argsort(values, kind="stable")
    return values[order], Turned(near[order], far)
