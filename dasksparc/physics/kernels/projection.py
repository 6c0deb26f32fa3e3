"""An operator Σ |χ_i⟩ M_ij ⟨χ_j| on a padded orbital, atom by atom on each atom's own points.

`tables` is (atoms, points, values). Row J of `atoms` gives where atom J begins among the points, the values, the
projectors and the entries of the matrices M, and then its highest point. Its values are a (projectors, points) matrix.
Point counts are multiples of GROUP, filled up with zero values. For an orbital in half precision, which is slow to
convert one number at a time, the points come in runs of RUN neighbours.
"""

from typing import Any

import numba
import numpy as np

from dasksparc.physics.kernels.compiler import instructions, kernel, part
from dasksparc.physics.kernels.simd import Vectors

GROUP, RUN = 32, 4


def _dots(rows: int) -> Any:
    """An intrinsic for that many adjacent rows of `count` numbers, each times one vector."""

    def typed(_: Any, a: Any, a_start: Any, b: Any, b_start: Any, count: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            rows_of, simd = (Vectors(context, builder, side.dtype) for side in (a, b))
            left, right = (simd.shifted(simd.data(signature.args[i], args[i]), args[i + 1]) for i in (0, 2))
            sums = [simd.accumulators(2) for _ in range(rows)]
            with simd.loop(args[4], 2 * simd.lanes) as (k, _):
                for i in range(2):
                    factor = simd.load(simd.shifted(simd.shifted(right, k), simd.lanes, i))
                    for row, slots in enumerate(sums):
                        at = simd.shifted(simd.shifted(simd.shifted(left, args[4], row), k), simd.lanes, i)
                        simd.accumulate(slots[i], rows_of.load(at), factor)
            totals = [simd.total(simd.add(*map(builder.load, slots))) for slots in sums]
            return context.make_tuple(builder, signature.return_type, totals)

        return numba.types.UniTuple(b.dtype, rows)(a, a_start, b, b_start, count), generate

    return instructions(typed)


_dot, _four_dots = _dots(1), _dots(4)


@instructions
def _combine(_: Any, out: Any, factors: Any, matrix: Any, start: Any, rows: Any, count: Any) -> Any:
    """out[:count] = factors[:rows] @ matrix[start:].reshape(rows, count)"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows_of, simd = (Vectors(context, builder, side.dtype) for side in (matrix, out))
        target, scalars, values = (simd.data(signature.args[i], args[i]) for i in range(3))
        with simd.loop(args[5], 2 * simd.lanes) as (k, _):
            sums = simd.accumulators(2)
            with simd.loop(args[4], 1) as (p, _):
                factor = simd.splat(builder.load(simd.shifted(scalars, p)))
                row = simd.shifted(values, builder.add(builder.add(args[3], k), builder.mul(p, args[5])))
                for i, slot in enumerate(sums):
                    if i * simd.lanes * rows_of.itemsize % 64 == 0:  # the next atom's come meanwhile
                        simd.prefetch(simd.shifted(simd.shifted(row, builder.mul(args[4], args[5])), simd.lanes, i))
                    simd.accumulate(slot, factor, rows_of.load(simd.shifted(row, simd.lanes, i)))
            for i, slot in enumerate(sums):
                simd.store(builder.load(slot), simd.shifted(simd.shifted(target, k), simd.lanes, i))
        return context.get_dummy_value()

    return numba.void(out, factors, matrix, start, rows, count), generate


def _mover(adds: bool) -> Any:
    """An intrinsic that copies an orbital's values at some points to `near`, or adds those of `near` to them."""

    def typed(_: Any, x: Any, points: Any, first: Any, count: Any, near: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            lanes = RUN if x.dtype == numba.uint16 else 1
            there, here = (Vectors(context, builder, side.dtype, lanes) for side in (x, near))
            values, places, gathered = (here.data(signature.args[i], args[i]) for i in (0, 1, 4))
            with here.loop(args[3], RUN) as (k, _):
                for step in range(0, RUN, lanes):
                    place = builder.load(here.shifted(here.shifted(places, builder.add(args[2], k)), step))
                    far = there.shifted(values, builder.zext(place, k.type))
                    own = here.shifted(here.shifted(gathered, k), step)
                    if adds:
                        there.store(here.add(there.load(far), here.load(own)), far)
                    else:
                        here.store(there.load(far), own)

        return numba.void(x, points, numba.intp, numba.intp, near), generate

    return instructions(typed)


_gather, _scatter = _mover(False), _mover(True)


@part
def take_overlaps(x: np.ndarray, tables: tuple, atom: int, near: np.ndarray, dots: np.ndarray) -> None:
    """dots = ⟨χ|x⟩ for one atom, whose points of x are left in `near`."""
    atoms, points, values = tables
    first, start, count = atoms[atom, 0], atoms[atom, 1], atoms[atom + 1, 0] - atoms[atom, 0]
    rows = atoms[atom + 1, 2] - atoms[atom, 2]
    _gather(x, points, first, count, near)
    for p in range(0, rows - rows % 4, 4):
        dots[p], dots[p + 1], dots[p + 2], dots[p + 3] = _four_dots(values, start + p * count, near, 0, count)
    for p in range(rows - rows % 4, rows):
        dots[p] = _dot(values, start + p * count, near, 0, count)[0]


@part
def add_combination(out: np.ndarray, tables: tuple, atom: int, factors: np.ndarray, near: np.ndarray) -> None:
    """out += Σ factor χ for one atom."""
    atoms, points, values = tables
    first, count = atoms[atom, 0], atoms[atom + 1, 0] - atoms[atom, 0]
    _combine(near, factors, values, atoms[atom, 1], atoms[atom + 1, 2] - atoms[atom, 2], count)
    _scatter(out, points, first, count, near)


@part
def multiply(out: np.ndarray, a: float, matrices: np.ndarray, atoms: np.ndarray, atom: int, dots: np.ndarray) -> None:
    """out = a M dots, for one atom."""
    start, rows = np.uint64(atoms[atom, 3]), np.uint64(atoms[atom + 1, 2] - atoms[atom, 2])
    for p in range(rows):
        total = matrices.dtype.type(0)
        for q in range(rows):
            total += matrices[start + p * rows + q] * dots[q]
        out[p] = a * total


@part
def nonlocal_step(
    x: np.ndarray, out: np.ndarray, tables: tuple, matrices: np.ndarray, atom: int, below: int, a: float, room: tuple,
    extra: np.ndarray,
) -> int:
    """out += Σ |χ⟩ (a M ⟨χ|x⟩ + extra), from that atom on, up to the first with a point not below a place. Returns it.

    `room` is scratch space for one atom's points and projectors, and then an array that is left with every ⟨χ|x⟩.
    """
    atoms, (near, factors, dots) = tables[0], room
    while atom < len(atoms) - 1 and atoms[atom, 4] < below:
        own = dots[atoms[atom, 2] :]
        take_overlaps(x, tables, atom, near, own)
        multiply(factors, a, matrices, atoms, atom, own)
        for p in range(atoms[atom + 1, 2] - atoms[atom, 2]):
            factors[p] += extra[atoms[atom, 2] + p]
        add_combination(out, tables, atom, factors, near)
        atom += 1
    return atom


@kernel
def add_nonlocal_forces(
    x: np.ndarray, tables: tuple, strides: tuple, weights: np.ndarray, matrices: np.ndarray, near: np.ndarray,
    forces: np.ndarray,
) -> None:
    """forces[J] -= 2 Σ M_ii ⟨χ_i|x⟩⟨χ_i|∇x⟩. `weights[axis, q - 1]` is the gradient's weight q nodes ahead."""
    atoms, points, values = tables
    for atom in range(len(atoms) - 1):
        first, start, projector = atoms[atom, 0], atoms[atom, 1], atoms[atom, 2]
        count, rows = atoms[atom + 1, 0] - first, atoms[atom + 1, 2] - projector
        for k in range(count):
            point = np.int64(points[first + k])
            near[k] = x[point]
            for axis in range(3):
                slope = 0.0
                for q in range(weights.shape[1]):
                    reach = (q + 1) * strides[axis]
                    slope += weights[axis, q] * (x[np.uint64(point + reach)] - x[np.uint64(point - reach)])
                near[(axis + 1) * count + k] = slope
        for p in range(rows):
            energy = matrices[atoms[atom, 3] + p * (rows + 1)]
            overlap = -2 * energy * _dot(values, start + p * count, near, 0, count)[0]
            for axis in range(3):
                forces[atom, axis] += overlap * _dot(values, start + p * count, near, (axis + 1) * count, count)[0]


@kernel
def add_weighted_orbital(x: np.ndarray, tables: tuple, factors: np.ndarray, near: np.ndarray, sums: np.ndarray) -> None:
    """sums += factor x on each projector's points. `sums` is laid out as the values are."""
    atoms, points, _ = tables
    for atom in range(len(atoms) - 1):
        start, count = atoms[atom, 1], atoms[atom + 1, 0] - atoms[atom, 0]
        for k in range(np.uint64(count)):
            near[k] = x[points[np.uint64(atoms[atom, 0]) + k]]
        for p in range(atoms[atom + 1, 2] - atoms[atom, 2]):
            factor = factors[atoms[atom, 2] + p]
            for k in range(np.uint64(count)):
                sums[np.uint64(start + p * count) + k] += factor * near[k]


@kernel
def multiply_rows(out: np.ndarray, matrices: np.ndarray, atoms: np.ndarray, rows: np.ndarray) -> None:
    """out = M row, for rows that have a number for every projector."""
    for row in range(len(rows)):
        for atom in range(len(atoms) - 1):
            multiply(out[row, atoms[atom, 2] :], 1.0, matrices, atoms, atom, rows[row, atoms[atom, 2] :])


@kernel
def precondition(x: np.ndarray, tables: tuple, matrices: np.ndarray, chosen: np.ndarray, room: tuple,
                 added: np.ndarray) -> None:
    """x += Σ |χ⟩ M ⟨χ|x⟩ for the chosen atoms. `added` is left with each M ⟨χ|x⟩."""
    atoms, (near, dots, _) = tables[0], room
    for atom in chosen:
        take_overlaps(x, tables, atom, near, dots)
        multiply(added[atoms[atom, 2] :], 1.0, matrices, atoms, atom, dots)
    for atom in chosen:
        add_combination(x, tables, atom, added[atoms[atom, 2] :], near)
