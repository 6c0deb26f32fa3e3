"""Sums and products along the rows of a box, which are too short for the compiler's own vector loops."""

from typing import Any

import numba

from dasksparc.physics.kernels.compiler import cgutils, instructions
from dasksparc.physics.kernels.products import COLUMNS
from dasksparc.physics.kernels.simd import Vectors


@instructions
def add_products(_: Any, out: Any, left: Any, right: Any, places: Any, weight: Any) -> Any:
    """out += weight left right. `places` has where the row starts in each of the three, and its length."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        whole = Vectors(context, builder, out.dtype)
        *starts, count = cgutils.unpack_tuple(builder, args[3])
        rows = [whole.shifted(whole.data(signature.args[i], args[i]), start) for i, start in enumerate(starts)]
        for lanes in sorted({whole.lanes, min(whole.lanes, COLUMNS), 1}, reverse=True):
            v = Vectors(context, builder, out.dtype, lanes)
            taken, factor = builder.sub(count, builder.urem(count, cgutils.intp_t(lanes))), v.splat(args[4])
            with v.loop(taken, lanes) as (k, _):
                c, a, b = (v.shifted(row, k) for row in rows)
                v.store(v.fma(v.multiply(factor, v.load(a)), v.load(b), v.load(c)), c)
            rows, count = [v.shifted(row, taken) for row in rows], builder.sub(count, taken)

    return numba.void(out, left, right, places, out.dtype), generate


@instructions
def mix(_: Any, source: Any, starts: Any, target: Any, places: Any, length: Any) -> Any:
    """From four rows that are mirror images to their four symmetries, and back. The length is a multiple of COLUMNS."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v = Vectors(context, builder, source.dtype, COLUMNS)
        old, new = ([v.shifted(v.data(signature.args[i], args[i]), start)
                     for start in cgutils.unpack_tuple(builder, args[i + 1])] for i in (0, 2))
        with v.loop(args[4], COLUMNS) as (k, _):
            p, q, r, s = (v.load(v.shifted(row, k)) for row in old)
            halves = (v.add(p, q), v.add(r, s)), (v.subtract(p, q), v.subtract(r, s))
            for row, value in zip(new, (join(*half) for join in (v.add, v.subtract) for half in halves), strict=True):
                v.store(value, v.shifted(row, k))

    return numba.void(source, starts, target, places, length), generate
