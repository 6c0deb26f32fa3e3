"""The local part of a Chebyshev step, out = a (T + v + shift) x - b out + d source, on one padded orbital.

An orbital is a flat array in which node (i, j, k) lies at start + i plane + j row + k. Rows begin on cache lines,
and zeros surround the nodes, so the loop has no boundary cases. Where v is OUTSIDE, the result is zero.
"""

from itertools import chain
from typing import Any

import numba
import numpy as np

from dasksparc.physics.kernels.compiler import instructions, part
from dasksparc.physics.kernels.simd import Vectors

PLANES = 4  # neighbouring planes share most of their loads along x, which come from beyond the first-level cache
AHEAD = 2  # rows
OUTSIDE = 65504.0  # the largest number in half precision


@instructions
def _rows(
    _: Any, x: Any, out: Any, v: Any, source: Any, at: Any, row: Any, plane: Any, n: Any, weights: Any, scalars: Any
) -> Any:
    """The same row of several planes. The length of `weights`, and whether there is a source, are compiled in."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        simd = Vectors(context, builder, signature.args[0].dtype)
        at, row, plane, n, weights, scalars = args[4:]
        count = 3 if isinstance(signature.args[3], numba.types.NoneType) else 4
        arrays = [simd.shifted(simd.data(signature.args[i], args[i]), at) for i in range(count)]
        halo, planes = len(signature.args[8]) // 3, range(PLANES)
        w = [simd.splat(builder.extract_value(weights, i)) for i in range(3 * halo)]
        a, minus_b, shift, d = (simd.splat(builder.extract_value(scalars, i)) for i in range(4))

        with simd.loop(n, simd.lanes) as (k, _):
            x, out, v, *sources = ([simd.shifted(simd.shifted(array, k), plane, p) for p in planes] for array in arrays)
            column = {p: simd.load(simd.shifted(x[0], plane, p)) for p in range(-halo, PLANES + halo)}
            if not simd.half:  # the processor cannot foresee so many streams; in half precision they are not the limit
                for p in range(-halo, PLANES + halo):
                    simd.prefetch(simd.shifted(simd.shifted(x[0], plane, p), row, AHEAD + halo * (p in planes)))
                for pointer in chain(out, v, *sources):
                    simd.prefetch(simd.shifted(pointer, row, AHEAD))
            diagonal = [simd.load(v[p]) for p in planes]
            totals = [simd.multiply(simd.add(diagonal[p], shift), column[p]) for p in planes]
            for q in range(1, halo + 1):
                for p in planes:
                    totals[p] = simd.fma(w[q - 1], simd.add(column[p + q], column[p - q]), totals[p])
            for q in range(1, halo + 1):
                for p in planes:
                    along_y = simd.add(*(simd.load(simd.shifted(x[p], row, step)) for step in (q, -q)))
                    along_z = simd.add(*(neighbour(simd, x[p], step) for step in (q, -q)))
                    totals[p] = simd.fma(w[halo + q - 1], along_y, simd.fma(w[2 * halo + q - 1], along_z, totals[p]))
            for p in planes:
                rest = simd.multiply(minus_b, simd.load(out[p]))
                for source in sources:
                    rest = simd.fma(d, simd.load(source[p]), rest)
                simd.store(simd.unless(diagonal[p], OUTSIDE, simd.fma(a, totals[p], rest)), out[p])
        return context.get_dummy_value()

    return numba.void(x, out, v, source, at, row, plane, n, weights, scalars), generate


def neighbour(simd: Vectors, pointer: Any, step: int) -> Any:
    """A vector shifted along its row. Every unaligned 64-byte load splits a cache line, so those are shuffled."""
    if simd.half or not simd.wide:
        return simd.load(simd.shifted(pointer, step))
    whole, rest = divmod(step, simd.lanes)
    low, high = (simd.load(simd.shifted(pointer, simd.lanes, whole + i)) for i in (0, 1))
    return simd.window(low, high, rest)


@part
def local_step(
    x: np.ndarray, out: np.ndarray, v: np.ndarray, source: np.ndarray | None, frame: tuple, segments: np.ndarray,
    index: int, below: int, weights: tuple, scalars: tuple,
) -> int:
    """On the segments from that index on, up to the first that does not start below a place. Returns its index.

    `weights` holds the off-diagonal weights of T along x, then y, then z; `scalars` is (a, -b, shift, d).
    """
    plane, row = frame[4], frame[5]
    while index < len(segments) and segments[index, 0] < below:
        _rows(x, out, v, source, segments[index, 0], row, plane, segments[index, 1], weights, scalars)
        index += 1
    return index
