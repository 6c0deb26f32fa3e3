"""Compensation charges in the form that the kernels of the pairs take.

With PAW, an orbital's row among the pairs goes on beyond its points: with its projections, and then with room for the
force on each atom's charge.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from dasksparc.physics.ions.compensation import Compensation, Gaussian
from dasksparc.physics.kernels.products import COLUMNS, ROWS

_tables: WeakKeyDictionary[Compensation, dict] = WeakKeyDictionary()  # for this process, whose tasks only read them


def multipole_tables(compensation: Compensation | None, points: int, dtype: np.dtype) -> tuple:
    """With scratch space of their own. `points` are those of an orbital."""
    if compensation is None:
        nothing = np.zeros(0, dtype)
        return np.zeros((0, 16), int), nothing, np.zeros((0, 3), np.uint32), nothing, nothing, (nothing,) * 4
    known = _tables.setdefault(compensation, {})
    if (points, dtype) not in known:
        known[points, dtype] = _shared(compensation, points, dtype)
    powers, lines, nodes = known[points, dtype][0][:, [4, 12, 15]].max(axis=0)
    room = tuple(np.zeros(powers * size, dtype) for size in (powers**2, powers**2, powers * nodes, lines * nodes))
    return *known[points, dtype], room


def _shared(compensation: Compensation, points: int, dtype: np.dtype) -> tuple:
    grid, kinds = compensation.grid, compensation.kinds
    starts = points + np.cumsum([0, *(kind.size if kind else 0 for kind in kinds)])
    nearest = np.rint((compensation.positions - grid.origin) / grid.spacing).astype(int)
    placed = list(compensation.placed(grid.box))
    sparse = {gaussian: _entries(gaussian) for gaussian in dict.fromkeys(gaussian for _, gaussian, _, _ in placed)}
    firsts = dict(zip(sparse, np.cumsum([0, *(len(values) for _, values in sparse.values())]), strict=False))
    rows, factors, stored = [], [], 0
    for atom, gaussian, nodes, lines in placed:
        own = list(map(_with_margins, lines, (ROWS, ROWS, COLUMNS)))
        windows = [(middle, line.start, len(table) // 3) for middle, line, table in
                   zip(nearest[atom], nodes, own, strict=True)]
        entries = firsts[gaussian], firsts[gaussian] + len(sparse[gaussian][1])
        rows.append([starts[atom], starts[-1] + 3 * atom, *entries, _powers(gaussian.degree + 2), gaussian.degree + 1,
                     stored, *np.ravel(windows)])
        factors.append(np.concatenate([own[0].ravel(), own[1].ravel(), own[2].T.ravel()]))
        stored += len(factors[-1])
    places, values = (np.concatenate(column) for column in zip(*sparse.values(), strict=True))
    return (np.array(rows), np.concatenate(factors).astype(dtype), places, (values * grid.node_volume).astype(dtype),
            np.array([gaussian.width for _, gaussian, _, _ in placed], dtype))


def _powers(count: int) -> int:
    return -(-count // ROWS) * ROWS


def _entries(gaussian: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    table, powers = gaussian.polynomials, _powers(gaussian.degree + 2)
    entry, a, b, c = found = np.nonzero(abs(table) > 1e-12 * abs(table).max())
    places = np.column_stack([(b * powers + a) * powers + c, *np.divmod(entry, math.isqrt(len(table)))])
    return places.astype(np.uint32), table[found]


def _with_margins(factors: np.ndarray, multiple: int) -> np.ndarray:
    """In a window of a width that the products take, between two more of zeros."""
    (nodes, powers), width = factors.shape, -(-len(factors) // multiple) * multiple
    return np.pad(factors, ((width, 2 * width - nodes), (0, _powers(powers) - powers)))
