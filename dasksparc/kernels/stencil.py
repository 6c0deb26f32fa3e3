"""The local part of a Chebyshev step, out = a (T + v + shift) x - b out, on one padded orbital.

An orbital is a flat array in which node (i, j, k) lies at start + i plane + j row + k. Rows begin on cache lines,
and zeros surround the nodes, so the loop has no boundary cases.
"""

from typing import Any

import numba
import numpy as np

from dasksparc.kernels.compiler import instructions, part
from dasksparc.kernels.simd import Vectors

PLANES = 4  # neighbouring planes share most of their loads along x, which come from beyond the first-level cache


def _rows(planes: int) -> Any:
    """An intrinsic for the same row of several planes. The length of `weights` fixes the order at compile time."""

    def typed(_: Any, x: Any, out: Any, v: Any, at: Any, row: Any, plane: Any, n: Any, weights: Any, abs_: Any) -> Any:
        return numba.void(x, out, v, at, row, plane, n, weights, abs_), generate

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        simd = Vectors(context, builder, signature.args[0].dtype)
        at, row, plane, n, weights, scalars = args[3:]
        arrays = [simd.shifted(simd.data(signature.args[i], args[i]), at) for i in range(3)]
        halo = len(signature.args[7]) // 3
        w = [simd.splat(builder.extract_value(weights, i)) for i in range(3 * halo)]
        a, minus_b, shift = (simd.splat(builder.extract_value(scalars, i)) for i in range(3))

        with simd.loop(n, simd.lanes) as (k, _):
            x, out, v = ([simd.shifted(simd.shifted(array, k), plane, p) for p in range(planes)] for array in arrays)
            column = {p: simd.load(simd.shifted(x[0], plane, p)) for p in range(-halo, planes + halo)}
            totals = [simd.multiply(simd.add(simd.load(v[p]), shift), column[p]) for p in range(planes)]
            for q in range(1, halo + 1):
                for p in range(planes):
                    totals[p] = simd.fma(w[q - 1], simd.add(column[p + q], column[p - q]), totals[p])
            for q in range(1, halo + 1):
                for p in range(planes):
                    along_y = simd.add(*(simd.load(simd.shifted(x[p], row, step)) for step in (q, -q)))
                    along_z = simd.add(*(neighbour(simd, x[p], step) for step in (q, -q)))
                    totals[p] = simd.fma(w[halo + q - 1], along_y, simd.fma(w[2 * halo + q - 1], along_z, totals[p]))
            scale = simd.first(builder.sub(n, k), a)  # keeps the zeros past the row's end
            for p in range(planes):
                simd.store(simd.fma(scale, totals[p], simd.multiply(minus_b, simd.load(out[p]))), out[p])
        return context.get_dummy_value()

    return instructions(typed)


def neighbour(simd: Vectors, pointer: Any, step: int) -> Any:
    """A vector shifted along its row. Every unaligned 64-byte load splits a cache line, so those are shuffled."""
    if not simd.wide:
        return simd.load(simd.shifted(pointer, step))
    whole, rest = divmod(step, simd.lanes)
    low, high = (simd.load(simd.shifted(pointer, simd.lanes, whole + i)) for i in (0, 1))
    return simd.window(low, high, rest)


_several_rows, _one_row = _rows(PLANES), _rows(1)


@part
def local_step(x: np.ndarray, out: np.ndarray, v: np.ndarray, frame: tuple, weights: tuple, scalars: tuple) -> None:
    """`weights` holds the off-diagonal weights of T along x, then y, then z; `scalars` is (a, -b, shift)."""
    nx, ny, nz, start, plane, row = frame
    grouped = nx - nx % PLANES
    for i in range(0, grouped, PLANES):
        for j in range(ny):
            _several_rows(x, out, v, start + i * plane + j * row, row, plane, nz, weights, scalars)
    for i in range(grouped, nx):
        for j in range(ny):
            _one_row(x, out, v, start + i * plane + j * row, row, plane, nz, weights, scalars)
