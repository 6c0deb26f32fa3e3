"""The potential of a pair of orbitals, and what it adds to the exchange operator's action on each.

Each wave of the interaction is even or odd about the box's middle. So a field is folded into four quadrants, even or
odd along x and along y, which halves the work along those axes. It is an array (4, planes, a plane's rows and a gap).
`runs` is `Domain.runs`, and `frame` is (nx, ny, a plane's rows, their length).
"""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel, part
from dasksparc.physics.kernels.products import product


@part
def _row_runs(firsts: np.ndarray, frame: tuple, i: int, j: int, mirror: int) -> tuple[int, int]:
    """Those of one of a row's four mirror images. The middle is not its own image."""
    x, y = frame[0] - 1 - i if mirror & 2 else i, frame[1] - 1 - j if mirror & 1 else j
    row = x * frame[1] + y
    return firsts[row], firsts[row if (mirror & 2 and x == i) or (mirror & 1 and y == j) else row + 1]


@part
def _mix(source: np.ndarray, start: int, stride: int, target: np.ndarray, to: int, step: int, length: int) -> None:
    """From four mirror images to their four symmetries, and back."""
    a, s, b, t = np.uint64(start), np.uint64(stride), np.uint64(to), np.uint64(step)
    for k in range(np.uint64(length)):
        p, q, r, u = source[a + k], source[a + s + k], source[a + s + s + k], source[a + s + s + s + k]
        target[b + k], target[b + t + k] = (p + q) + (r + u), (p - q) + (r - u)
        target[b + t + t + k], target[b + t + t + t + k] = (p + q) - (r + u), (p - q) - (r - u)


@kernel
def fold_pair(x: np.ndarray, y: np.ndarray, runs: tuple, frame: tuple, charges: np.ndarray) -> None:
    firsts, starts, packed, lengths = runs
    rows, flat, length = np.empty(4 * frame[3], x.dtype), charges.ravel(), frame[3]
    for i in range((frame[0] + 1) // 2):
        for j in range((frame[1] + 1) // 2):
            rows[:] = 0
            for mirror in range(4):
                first, last = _row_runs(firsts, frame, i, j, mirror)
                for run in range(first, last):
                    to, at = np.uint64(mirror * length + starts[run]), np.uint64(packed[run])
                    for k in range(np.uint64(lengths[run])):
                        rows[to + k] = x[at + k] * y[at + k]
            _mix(rows, 0, length, flat, i * charges.shape[2] + j * length, len(flat) // 4, length)


@kernel
def apply_part(
    charges: np.ndarray, frame: tuple, along_x: np.ndarray, along_y: np.ndarray, along_z: np.ndarray,
    back_z: np.ndarray, symbol: np.ndarray, room: np.ndarray, potential: np.ndarray, add: int,
) -> None:
    """Bᵀ S B. The first two bases are (2 parities, waves, nodes), and `symbol` is (4, x waves, y waves × z waves)."""
    (_, planes, plane), (_, _, rows, length) = charges.shape, frame
    mx, my, mz = along_x.shape[1], along_y.shape[1], len(back_z)
    source, target, bx, by = charges.ravel(), potential.ravel(), along_x.ravel(), along_y.ravel()
    bz, zb = along_z.ravel(), back_z.ravel()
    first, second = mx * plane, mx * plane + my * length  # the room has the planes, and then two more
    for quadrant in range(4):
        start, x, y = quadrant * planes * plane, quadrant // 2 * mx * planes, quadrant % 2 * my * rows
        product(room, (0, plane), bx, (x, planes, 1), source, (start, plane), (mx, planes, rows * length, 0))
        for wave in range(mx):
            product(room, (first, length), by, (y, rows, 1), room, (wave * plane, length), (my, rows, length, 0))
            product(room, (second, mz), room, (first, length, 1), bz, (0, mz), (my, length, mz, 0))
            for k in range(np.uint64(my * mz)):
                room[np.uint64(second) + k] *= symbol[quadrant, wave, k]
            product(room, (first, length), room, (second, mz, 1), zb, (0, length), (my, mz, length, 0))
            product(room, (wave * plane, length), by, (y, 1, rows), room, (first, length), (rows, my, length, 0))
        product(target, (start, plane), bx, (x, 1, planes), room, (0, plane), (planes, mx, rows * length, add))


@kernel
def add_pair(
    potential: np.ndarray, runs: tuple, frame: tuple, x: np.ndarray, y: np.ndarray, weights: tuple,
    sum_x: np.ndarray, sum_y: np.ndarray,
) -> None:
    """sum_x += weights[0] y potential, and sum_y += weights[1] x potential."""
    (firsts, starts, packed, lengths), (a, b) = runs, weights
    rows, flat, length = np.empty(4 * frame[3], x.dtype), potential.ravel(), frame[3]
    for i in range((frame[0] + 1) // 2):
        for j in range((frame[1] + 1) // 2):
            _mix(flat, i * potential.shape[2] + j * length, len(flat) // 4, rows, 0, length, length)
            for mirror in range(4):
                first, last = _row_runs(firsts, frame, i, j, mirror)
                for run in range(first, last):
                    row, at = np.uint64(mirror * length + starts[run]), np.uint64(packed[run])
                    for k in range(np.uint64(lengths[run] if a else 0)):
                        sum_x[at + k] += a * y[at + k] * rows[row + k]
                    for k in range(np.uint64(lengths[run] if b else 0)):
                        sum_y[at + k] += b * x[at + k] * rows[row + k]
