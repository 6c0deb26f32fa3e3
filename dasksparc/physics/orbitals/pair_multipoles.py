"""Compensation charges in the form that the kernels of the pairs take.

With PAW, an orbital's row among the pairs goes on beyond its points: with its projections, and then with room for the
force on each atom's charge.
"""

import math

import numpy as np

from dasksparc.physics.ions.compensation import Compensation, Gaussian
from dasksparc.physics.kernels.products import COLUMNS, ROWS


def multipole_tables(compensation: Compensation, points: int, limits: tuple[int, ...], dtype: np.dtype) -> tuple:
    """`limits` are the lengths of the folded field's three axes."""
    grid, kinds = compensation.grid, compensation.kinds
    starts = points + np.cumsum([0, *(kind.size if kind else 0 for kind in kinds)])
    placed = list(compensation.placed(grid.box))
    sparse = {gaussian: _entries(gaussian) for gaussian in {gaussian for _, gaussian, _, _ in placed}}
    firsts = dict(zip(sparse, np.cumsum([0, *(len(values) for _, values in sparse.values())]), strict=False))
    rows, factors, stored = [], [], 0
    for atom, gaussian, nodes, lines in placed:
        spans, own = zip(*map(_along, range(3), nodes, lines, grid.shape, limits), strict=True)
        entries = firsts[gaussian], firsts[gaussian] + len(sparse[gaussian][1])
        rows.append([starts[atom], starts[-1] + 3 * atom, *entries, _powers(gaussian.degree + 2), gaussian.degree + 1,
                     stored, *np.ravel(spans)])
        factors.append(np.concatenate([table.ravel() for table in own]))
        stored += len(factors[-1])
    places, values = (np.concatenate(column) for column in zip(*sparse.values(), strict=True))
    return (np.array(rows), np.concatenate(factors).astype(dtype), places, (values * grid.node_volume).astype(dtype),
            np.array([gaussian.width for _, gaussian, _, _ in placed], dtype))


def multipole_room(tables: tuple, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    powers, *_, lines, _, points = tables[0][:, 4:].max(axis=0)
    return tuple(np.zeros(powers * size, dtype) for size in (powers**2, powers**2, powers * points, lines * points))


def _powers(count: int) -> int:
    return -(-count // ROWS) * ROWS


def _entries(gaussian: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    table, powers = gaussian.polynomials, _powers(gaussian.degree + 2)
    entry, a, b, c = found = np.nonzero(abs(table) > 1e-12 * abs(table).max())
    places = np.column_stack([(b * powers + a) * powers + c, *np.divmod(entry, math.isqrt(len(table)))])
    return places.astype(np.uint32), table[found]


def _along(axis: int, nodes: range, factors: np.ndarray, count: int, limit: int) -> tuple[tuple[int, int], np.ndarray]:
    """The first node and the count of those that a product covers, and the factors there."""
    whole = np.zeros((max(count, limit), _powers(factors.shape[1])))
    whole[nodes.start : nodes.stop, : factors.shape[1]] = factors
    if axis < 2:
        near, mirrored = np.zeros((2, limit, whole.shape[1]))
        near[: (count + 1) // 2], mirrored[: count // 2] = whole[: (count + 1) // 2], whole[:count][::-1][: count // 2]
        whole = np.array([near + mirrored, near - mirrored])
    filled = np.flatnonzero(whole.reshape(-1, *whole.shape[-2:]).any(axis=(0, 2)))
    multiple = ROWS if axis < 2 else COLUMNS
    length = -(-(filled[-1] + 1 - filled[0]) // multiple) * multiple
    first = min(filled[0], limit - length)
    return (first, length), whole[:, first : first + length] if axis < 2 else whole[first : first + length].T
