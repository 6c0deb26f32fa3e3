"""The compensation charges of a pair of PAW orbitals, in the folded fields of `pairs`.

A charge is Σ C[b, a, c] X_a(x) Y_b(y) Z_c(z), so adding it and integrating over it are three small products each.

`tables` is (atoms, factors, entries, values, widths). `atoms` has a row for each Gaussian: where its atom's projections
and force lie in an orbital's row; its first and last entry; the powers that are stored, and those that C has; where its
factors begin; and its first node and their count along each axis. The factors are X and Y as (parity, nodes, powers),
and Z as (powers, nodes). An entry (place in C, i, j) adds its value times the two orbitals' projections i and j to C.
"""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel, part
from dasksparc.physics.kernels.products import product


@part
def _polynomial(x: np.ndarray, y: np.ndarray, tables: tuple, atom: int, out: np.ndarray) -> None:
    atoms, _, entries, values, _ = tables
    start = np.uint64(atoms[atom, 0])
    out[: atoms[atom, 4] ** 3] = 0
    for entry in range(atoms[atom, 2], atoms[atom, 3]):
        out[entries[entry, 0]] += values[entry] * x[start + entries[entry, 1]] * y[start + entries[entry, 2]]


@kernel
def add_multipoles(x: np.ndarray, y: np.ndarray, tables: tuple, length: int, room: tuple, charges: np.ndarray) -> None:
    (atoms, factors, _, _, _), (c, _, lines, planes) = tables, room
    flat, plane, quadrant = charges.ravel(), charges.shape[2], charges.shape[1] * charges.shape[2]
    for atom in range(len(atoms)):
        _, _, _, _, p, used, fx, i0, ni, j0, nj, k0, nk = atoms[atom]
        fy, fz = fx + 2 * ni * p, fx + 2 * (ni + nj) * p
        _polynomial(x, y, tables, atom, c)
        product(lines, (0, nk), c, (0, p, 1), factors, (fz, nk), (used * p, used, nk, 0))
        for odd_y in range(2):
            product(planes, (0, p * nk), factors, (fy + odd_y * nj * p, p, 1), lines, (0, p * nk),
                    (nj, used, used * nk, 0))
            for odd_x in range(2):
                corner = (2 * odd_x + odd_y) * quadrant + i0 * plane + j0 * length + k0
                for j in range(nj):
                    product(flat, (corner + j * length, plane), factors, (fx + odd_x * ni * p, p, 1), planes,
                            (j * p * nk, nk), (ni, used, nk, 1))


@kernel
def add_multipole_actions(
    potential: np.ndarray, tables: tuple, length: int, room: tuple, x: np.ndarray, y: np.ndarray, weights: tuple,
    sum_x: np.ndarray, sum_y: np.ndarray,
) -> None:
    """As `add_pair`, for the derivatives of ∫ potential ρ̂ by the projections, and for the force on ρ̂."""
    (atoms, factors, entries, values, widths), (c, moments, lines, planes) = tables, room
    flat, plane, quadrant = potential.ravel(), potential.shape[2], potential.shape[1] * potential.shape[2]
    for atom in range(len(atoms)):
        start, force, first, last, p, used, fx, i0, ni, j0, nj, k0, nk = atoms[atom]
        fy, fz = fx + 2 * ni * p, fx + 2 * (ni + nj) * p
        for odd_y in range(2):
            for odd_x in range(2):
                corner = (2 * odd_x + odd_y) * quadrant + i0 * plane + j0 * length + k0
                for j in range(nj):
                    product(planes, (j * p * nk, nk), factors, (fx + odd_x * ni * p, 1, p), flat,
                            (corner + j * length, plane), (p, ni, nk, odd_x))
            product(lines, (0, p * nk), factors, (fy + odd_y * nj * p, 1, p), planes, (0, p * nk),
                    (p, nj, p * nk, odd_y))
        for b in range(used + 1):
            for a in range(used + 1 - b):
                for power in range(used + 1 - b - a):
                    total, line, row = flat.dtype.type(0), np.uint64((b * p + a) * nk), np.uint64(fz + power * nk)
                    for k in range(np.uint64(nk)):
                        total += lines[line + k] * factors[row + k]
                    moments[(b * p + a) * p + power] = total
        at = np.uint64(start)
        for entry in range(first, last):
            i, j, slope = at + entries[entry, 1], at + entries[entry, 2], values[entry] * moments[entries[entry, 0]]
            sum_x[i] += weights[0] * slope * y[j]
            sum_y[j] += weights[1] * slope * x[i]
        _polynomial(x, y, tables, atom, c)
        for b in range(used):
            for a in range(used - b):
                for power in range(used - b - a):
                    m = (b * p + a) * p + power
                    for axis, (own, step) in enumerate(((a, p), (b, p * p), (power, 1))):
                        pull = c[m] * (own * moments[max(m - step, 0)] - 2 / widths[atom] ** 2 * moments[m + step])
                        sum_x[force + axis] += weights[0] * pull
                        sum_y[force + axis] += weights[1] * pull
