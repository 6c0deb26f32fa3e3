"""The compensation charges of a pair of PAW orbitals, in the plain fields of `pairs`.

A charge is Σ C[b, a, c] X_a(x) Y_b(y) Z_c(z), so adding it and integrating over it are three small products each.

`tables` is (atoms, factors, entries, values, widths, room). `atoms` has a row for each Gaussian: where its atom's
projections and force lie in an orbital's row; its first and last entry; the powers that are stored, and those that C
has; where its factors begin; and along each axis its atom's node, its first node, and the width of its window. The
factors are X and Y as (nodes, powers) and Z as (powers, nodes), for a width before the window and a width after it too.
An entry (place in C, i, j) adds its value times the two orbitals' projections i and j to C.
"""

import numpy as np

from dasksparc.physics.kernels.compiler import part
from dasksparc.physics.kernels.products import product


@part
def _inside(row: np.ndarray, corner: tuple, frame: tuple) -> bool:
    return (0 <= row[7] - corner[0] < frame[0] and 0 <= row[10] - corner[1] < frame[1]
            and 0 <= row[13] - corner[2] < frame[2])


@part
def _along(first: int, width: int, low: int, length: int) -> tuple[int, int, int]:
    """A window that is moved into the box: its first node there, its width, and its first node among the factors."""
    count = min(width, length)
    start = min(max(first, low), low + length - count)
    return start - low, count, start - first + width


@part
def _window(row: np.ndarray, corner: tuple, frame: tuple) -> tuple:
    """Its start in the field, its three widths, and where its X, Y and Z begin."""
    p, table, wx, wy = row[4], row[6], row[9], row[12]
    i, ni, x = _along(row[8], wx, corner[0], (frame[0] + 7) // 8 * 8)
    j, nj, y = _along(row[11], wy, corner[1], 2 * frame[3])
    k, nk, z = _along(row[14], row[15], corner[2], frame[4])
    return ((2 * i * frame[3] + j) * frame[4] + k, ni, nj, nk,
            table + x * p, table + (3 * wx + y) * p, table + 3 * (wx + wy) * p + z)


@part
def _polynomial(x: np.ndarray, y: np.ndarray, tables: tuple, row: np.ndarray, out: np.ndarray) -> None:
    entries, values, start = tables[2], tables[3], np.uint64(row[0])
    out[: row[4] ** 2 * row[5]] = 0
    for entry in range(np.uint64(row[2]), np.uint64(row[3])):
        out[entries[entry, 0]] += values[entry] * x[start + entries[entry, 1]] * y[start + entries[entry, 2]]


@part
def add_multipoles(x: np.ndarray, y: np.ndarray, tables: tuple, corner: tuple, frame: tuple, field: np.ndarray) -> None:
    """Those of the atoms in the box."""
    atoms, factors, (c, _, lines, planes) = tables[0], tables[1], tables[5]
    length, plane = frame[4], 2 * frame[3] * frame[4]
    for row in atoms:
        if _inside(row, corner, frame):
            (at, ni, nj, nk, fx, fy, fz), p, used = _window(row, corner, frame), row[4], row[5]
            _polynomial(x, y, tables, row, c)
            product(lines, (0, nk), c, (0, p, 1), factors, (fz, 3 * row[15]), (used * p, used, nk, 0))
            product(planes, (0, p * nk), factors, (fy, p, 1), lines, (0, p * nk), (nj, used, used * nk, 0))
            for j in range(nj):
                product(field, (at + j * length, plane), factors, (fx, p, 1), planes, (j * p * nk, nk),
                        (ni, used, nk, 1))


@part
def add_multipole_actions(
    potential: np.ndarray, tables: tuple, corner: tuple, frame: tuple, x: np.ndarray, y: np.ndarray, weights: tuple,
    sum_x: np.ndarray, sum_y: np.ndarray, with_forces: bool,
) -> None:
    """As `add_pair`, for the derivatives of ∫ potential ρ̂ by the projections, and for the force on ρ̂."""
    atoms, factors, entries, values, widths, (c, moments, lines, planes) = tables
    length, plane = frame[4], 2 * frame[3] * frame[4]
    for atom, row in enumerate(atoms):
        if not _inside(row, corner, frame):
            continue
        (at, ni, nj, nk, fx, fy, fz), p, used = _window(row, corner, frame), row[4], row[5]
        powers = used + with_forces
        for j in range(nj):
            product(planes, (j * p * nk, nk), factors, (fx, 1, p), potential, (at + j * length, plane), (p, ni, nk, 0))
        product(lines, (0, p * nk), factors, (fy, 1, p), planes, (0, p * nk), (p, nj, powers * nk, 0))
        for b in range(powers):
            for a in range(powers - b):
                for power in range(powers - b - a):
                    total = potential.dtype.type(0)
                    line, z = np.uint64((b * p + a) * nk), np.uint64(fz + 3 * power * row[15])
                    for k in range(np.uint64(nk)):
                        total += lines[line + k] * factors[z + k]
                    moments[(b * p + a) * p + power] = total
        start = np.uint64(row[0])
        for entry in range(np.uint64(row[2]), np.uint64(row[3])):
            m, n = start + entries[entry, 1], start + entries[entry, 2]
            slope = values[entry] * moments[entries[entry, 0]]
            sum_x[m] += weights[0] * slope * y[n]
            sum_y[n] += weights[1] * slope * x[m]
        if with_forces:
            _polynomial(x, y, tables, row, c)
            _add_forces(c, moments, row, widths[atom], weights, sum_x, sum_y)


@part
def _add_forces(
    c: np.ndarray, moments: np.ndarray, row: np.ndarray, width: float, weights: tuple, sum_x: np.ndarray,
    sum_y: np.ndarray,
) -> None:
    force, p, used = row[1], row[4], row[5]
    for b in range(used):
        for a in range(used - b):
            for power in range(used - b - a):
                m = (b * p + a) * p + power
                for axis, (own, step) in enumerate(((a, p), (b, p * p), (power, 1))):
                    pull = c[m] * (own * moments[max(m - step, 0)] - 2 / width**2 * moments[m + step])
                    sum_x[force + axis] += weights[0] * pull
                    sum_y[force + axis] += weights[1] * pull
