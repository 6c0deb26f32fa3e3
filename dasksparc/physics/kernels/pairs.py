"""The potential of a pair of orbitals in a box, and what it adds to the exchange operator's action on each.

Each wave of the interaction is even or odd about the box's middle. So a field is folded into four quadrants, even or
odd along x and along y, which halves the work along those axes. It is an array (4, planes, a plane's rows and a gap).
A plain field has the same memory, as (2 planes, 2 rows, length).

`frame` is (nx, ny, nz, a quadrant's rows, their length), and `corner` is the box's first node. `runs` is `Domain.runs`,
with the grid's ny.
"""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel, part
from dasksparc.physics.kernels.pair_multipoles import add_multipole_actions, add_multipoles
from dasksparc.physics.kernels.products import product
from dasksparc.physics.kernels.rows import add_products, mix


@part
def _clipped(runs: tuple, run: int, corner: tuple, frame: tuple, row: int) -> tuple:
    """Where a run's part within the box begins in an orbital and in a plain field, and its length."""
    _, starts, packed, lengths, _ = runs
    low, high = max(starts[run], corner[2]), min(starts[run] + lengths[run], corner[2] + frame[2])
    return packed[run] + low - starts[run], row * frame[4] + low - corner[2], max(high - low, 0)


@part
def _multiply(x: np.ndarray, y: np.ndarray, runs: tuple, corner: tuple, frame: tuple, plain: np.ndarray) -> None:
    plain[:] = 0
    for i in range(frame[0]):
        for j in range(frame[1]):
            row = (corner[0] + i) * runs[4] + corner[1] + j
            for run in range(runs[0][row], runs[0][row + 1]):
                at, to, count = _clipped(runs, run, corner, frame, 2 * i * frame[3] + j)
                add_products(plain, x, y, (to, at, at, count), 1)


@part
def _fold(plain: np.ndarray, frame: tuple, folded: np.ndarray, back: bool) -> None:
    """The middle is not its own image: a spare row of zeros, or of waste, stands in for that."""
    (nx, ny, _, rows, length), flat = frame, folded.ravel()
    quadrant, spare = len(flat) // 4, len(plain) - length
    for i in range((nx + 1) // 2):
        for j in range((ny + 1) // 2):
            x, y, at = nx - 1 - i, ny - 1 - j, i * folded.shape[2] + j * length
            images = ((2 * i * rows + j) * length, spare if y == j else (2 * i * rows + y) * length,
                      spare if x == i else (2 * x * rows + j) * length,
                      spare if x == i or y == j else (2 * x * rows + y) * length)
            symmetries = at, at + quadrant, at + 2 * quadrant, at + 3 * quadrant
            if back:
                mix(flat, symmetries, plain, images, length)
            else:
                mix(plain, images, flat, symmetries, length)


@part
def _apply_part(
    charges: np.ndarray, frame: tuple, tables: tuple, room: np.ndarray, potential: np.ndarray, add: int
) -> None:
    """Bᵀ S B. The first two bases are (2 parities, waves, nodes), and `symbol` is (4, x waves, y waves × z waves)."""
    along_x, along_y, along_z, back_z, symbol = tables
    (_, planes, plane), (_, _, _, rows, length) = charges.shape, frame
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
def pair_potential(
    x: np.ndarray, y: np.ndarray, runs: tuple, corner: tuple, frame: tuple, parts: tuple, multipoles: tuple,
    first: np.ndarray, second: np.ndarray, room: np.ndarray,
) -> None:
    """Leaves it in `second`, as a plain field. `first` and `room` are scratch space."""
    _multiply(x, y, runs, corner, frame, first.ravel())
    add_multipoles(x, y, multipoles, corner, frame, first.ravel())
    _fold(first.ravel(), frame, second, False)
    _apply_part(second, frame, parts[0], room, first, 0)
    if parts[1][4].size:
        _apply_part(second, frame, parts[1], room, first, 1)
    _fold(second.ravel(), frame, first, True)


@kernel
def add_pair(
    potential: np.ndarray, runs: tuple, corner: tuple, frame: tuple, multipoles: tuple, x: np.ndarray, y: np.ndarray,
    weights: tuple, sum_x: np.ndarray, sum_y: np.ndarray, with_forces: bool,
) -> None:
    """sum_x += weights[0] y potential, and sum_y += weights[1] x potential."""
    (a, b), plain = weights, potential.ravel()
    for i in range(frame[0]):
        for j in range(frame[1]):
            row = (corner[0] + i) * runs[4] + corner[1] + j
            for run in range(runs[0][row], runs[0][row + 1]):
                at, to, count = _clipped(runs, run, corner, frame, 2 * i * frame[3] + j)
                if a:
                    add_products(sum_x, y, plain, (at, at, to, count), a)
                if b:
                    add_products(sum_y, x, plain, (at, at, to, count), b)
    add_multipole_actions(plain, multipoles, corner, frame, x, y, weights, sum_x, sum_y, with_forces)


@kernel
def add_cell_weights(x: np.ndarray, runs: tuple, ny: int, cell: int, weights: np.ndarray) -> None:
    """The squares of a packed orbital, summed in cubes of so many nodes. `runs` is `Domain.runs` alone."""
    firsts, starts, packed, lengths = runs
    lines = np.empty((weights.shape[1], weights.shape[2] * cell), x.dtype)
    flat, planes = lines.ravel(), (len(firsts) - 1) // ny
    for slab in range(len(weights)):
        flat[:] = 0
        for row in range(slab * cell * ny, min((slab + 1) * cell, planes) * ny):
            for run in range(firsts[row], firsts[row + 1]):
                at = packed[run]
                add_products(flat, x, x, (row % ny // cell * lines.shape[1] + starts[run], at, at, lengths[run]), 1)
        for j in range(weights.shape[1]):
            for k in range(weights.shape[2]):
                for node in range(k * cell, (k + 1) * cell):
                    weights[slab, j, k] += lines[j, node]
