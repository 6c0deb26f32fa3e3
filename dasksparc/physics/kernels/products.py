"""Products of matrices that lie within flat arrays. They are too small for BLAS, which would first copy them."""

from typing import Any

import numba
import numpy as np

from dasksparc.physics.kernels.compiler import cgutils, instructions, part
from dasksparc.physics.kernels.simd import Vectors

ROWS, COLUMNS = 4, 8  # a result has multiples of them


@instructions
def _product(_: Any, out: Any, left: Any, right: Any, places: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        whole = Vectors(context, builder, out.dtype)
        shapes = [(whole, count) for count in (4 if whole.wide else 3, 2, 1)]
        if whole.lanes > COLUMNS:
            shapes.append((Vectors(context, builder, out.dtype, COLUMNS), 1))
        c0, c_row, a0, a_row, a_term, b0, b_term, rows, terms, columns, add = cgutils.unpack_tuple(builder, args[3])
        c, a, b = (whole.shifted(whole.data(signature.args[i], args[i]), at) for i, at in enumerate((c0, a0, b0)))
        for v, count in shapes:
            taken = builder.sub(columns, builder.urem(columns, cgutils.intp_t(count * v.lanes)))
            with v.loop(taken, count * v.lanes) as (j, _), v.loop(rows, ROWS) as (i, _):
                corner = v.shifted(c, builder.add(builder.mul(i, c_row), j))
                factors = v.shifted(a, builder.mul(i, a_row))
                sums = [v.accumulators(count) for _ in range(ROWS)]
                pairs = [(slot, v.shifted(v.shifted(corner, c_row, row), v.lanes, n))
                         for row, slots in enumerate(sums) for n, slot in enumerate(slots)]
                with builder.if_then(cgutils.is_true(builder, add)):
                    for slot, place in pairs:
                        builder.store(v.load(place), slot)
                with v.loop(terms, 1) as (k, _):
                    here = v.shifted(factors, builder.mul(k, a_term))
                    there = v.shifted(b, builder.add(builder.mul(k, b_term), j))
                    vectors = [v.load(v.shifted(there, v.lanes, n)) for n in range(count)]
                    for row, slots in enumerate(sums):
                        factor = v.splat(builder.load(v.shifted(here, a_row, row)))
                        for slot, vector in zip(slots, vectors, strict=True):
                            v.accumulate(slot, factor, vector)
                for slot, place in pairs:
                    v.store(builder.load(slot), place)
            c, b, columns = v.shifted(c, taken), v.shifted(b, taken), builder.sub(columns, taken)

    return numba.void(out, left, right, places), generate


@part
def product(out: np.ndarray, c: tuple, left: np.ndarray, a: tuple, right: np.ndarray, b: tuple, sizes: tuple) -> None:
    """C = A B, or C += A B.

    c and b are a matrix's start in its array and the stride of its rows; a has that of its columns too. `sizes` is
    (rows, terms, columns, whether to add).
    """
    _product(out, left, right, c + a + b + sizes)
