"""Matrix products in 16-bit integers, which x86 processors multiply up to twice as fast as single precision.

A factor is kept in panels of WIDTH vectors, as digits (panels, chunks, CHUNK / 2, WIDTH), each of which holds two
successive terms, and scales (panels, chunks, WIDTH). A chunk of a vector is scaled to the length NORM, so by
Cauchy-Schwarz no sum over a chunk overflows. An infinity or a NaN shows in its chunk's scale.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir

from dasksparc.physics.kernels.compiler import cgutils, host_features, instructions, kernel, part
from dasksparc.physics.kernels.packing import CHUNK
from dasksparc.physics.kernels.simd import Vectors

WIDTH = 32
NORM = 32000.0
FLOOR = 1e-12  # added to each length: squares may underflow, and a product of two scales must not


@cache
def has_integers() -> bool:
    """Whether the code is compiled for a processor that has these products. On others they are right, but slow."""
    features = host_features()
    return "avx2" in features and ("avx512f" in features) == ("avx512bw" in features)


def _paired(v: Vectors, a: ir.Value, b: ir.Value) -> ir.Value:
    """In each lane, the product of the low halves plus that of the high ones."""
    builder, shift = v.builder, v.type([16] * v.lanes)
    if has_integers():
        halves = ir.VectorType(ir.IntType(16), 2 * v.lanes)
        name = "llvm.x86.avx512.pmaddw.d.512" if v.wide else "llvm.x86.avx2.pmadd.wd"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(v.type, [halves, halves]), name)
        return builder.call(function, [builder.bitcast(a, halves), builder.bitcast(b, halves)])
    low = builder.mul(*(builder.ashr(builder.shl(x, shift), shift) for x in (a, b)))
    return builder.add(low, builder.mul(builder.ashr(a, shift), builder.ashr(b, shift)))


@instructions
def _sums(_: Any, out: Any, left: Any, right: Any, pairs: Any) -> Any:
    """out[i, j] = Σ left[k, i] · right[k, j], over so many pairs of terms."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v = Vectors(context, builder, numba.int32)
        result, a, b = (v.data(kind, array) for kind, array in zip(signature.args[:3], args[:3], strict=True))
        width, height = cgutils.intp_t(WIDTH), 8 if v.wide else 4
        ahead = cgutils.alloca_once_value(builder, v.shifted(b, CHUNK // 2 * WIDTH))  # the next chunk comes meanwhile
        with v.loop(width, 2 * v.lanes) as (j, _), v.loop(width, height) as (i, _):
            slots = [v.accumulators(2) for _ in range(height)]
            with v.loop(builder.mul(args[3], width), WIDTH) as (k, _):
                here, there = v.shifted(a, builder.add(k, i)), v.shifted(b, builder.add(k, j))
                v.prefetch(builder.load(ahead))
                builder.store(v.shifted(builder.load(ahead), max(height * 2 * v.lanes // WIDTH, 1)), ahead)
                columns = [v.load(v.shifted(there, v.lanes, n)) for n in range(2)]
                for row, sums in enumerate(slots):
                    factor = v.splat(builder.load(v.shifted(here, row)))
                    for slot, column in zip(sums, columns, strict=True):
                        builder.store(builder.add(builder.load(slot), _paired(v, factor, column)), slot)
            corner = v.shifted(v.shifted(result, i, WIDTH), j)
            for row, sums in enumerate(slots):
                for n, slot in enumerate(sums):
                    v.store(builder.load(slot), v.shifted(corner, row * WIDTH + n * v.lanes))

    return numba.void(out, left, right, numba.intp), generate


@part
def _scale(square: np.float32) -> np.float32:
    return (np.sqrt(square) + np.float32(FLOOR)) / np.float32(NORM)


@kernel
def round_rows(values: np.ndarray, terms: int, digits: np.ndarray, scales: np.ndarray) -> None:
    """The first `terms` of each row are a vector."""
    rounded = np.empty(CHUNK, np.int16)
    paired = rounded.view(np.int32)
    for panel in range(-(-len(values) // WIDTH)):
        for chunk in range(-(-terms // CHUNK)):
            start, count = np.uint64(chunk * CHUNK), np.uint64(min(CHUNK, terms - chunk * CHUNK))
            into = digits[panel, chunk]
            rounded[:] = 0
            for lane in range(min(WIDTH, len(values) - panel * WIDTH)):
                row, square = values[panel * WIDTH + lane], np.float32(0)
                for k in range(count):
                    square += row[start + k] * row[start + k]
                scales[panel, chunk, lane] = _scale(square)
                factor = np.float32(1) / scales[panel, chunk, lane]
                for k in range(count):
                    rounded[k] = np.int32(np.rint(row[start + k] * factor))
                for pair in range(CHUNK // 2):
                    into[pair, lane] = paired[pair]


@kernel
def round_columns(values: np.ndarray, columns: int, digits: np.ndarray, scales: np.ndarray) -> None:
    """Each of the first `columns`, a multiple of WIDTH, is a vector."""
    factors = np.empty(columns, np.float32)
    for chunk in range(-(-len(values) // CHUNK)):
        rows = values[chunk * CHUNK : (chunk + 1) * CHUNK]
        factors[:] = 0
        for n in range(len(rows)):
            for k in range(np.uint64(columns)):
                factors[k] += rows[n, k] * rows[n, k]
        for column in range(columns):
            scales[column // WIDTH, chunk, column % WIDTH] = _scale(factors[column])
            factors[column] = np.float32(1) / scales[column // WIDTH, chunk, column % WIDTH]
        paired = np.empty(columns, np.int32)
        for pair in range(-(-len(rows) // 2)):
            low, high = rows[2 * pair], rows[min(2 * pair + 1, len(rows) - 1)]
            shift = np.int32(65536 if 2 * pair + 1 < len(rows) else 0)
            for k in range(np.uint64(columns)):
                paired[k] = (np.int32(np.int32(np.rint(low[k] * factors[k])) & 0xFFFF)
                             | np.int32(np.int32(np.rint(high[k] * factors[k])) * shift))
            for panel in range(columns // WIDTH):
                for k in range(np.uint64(WIDTH)):
                    digits[panel, chunk, pair, k] = paired[np.uint64(panel * WIDTH) + k]


@kernel
def add_product(
    out: np.ndarray, columns: int, terms: int, lower: bool,
    left: np.ndarray, left_scales: np.ndarray, right: np.ndarray, right_scales: np.ndarray,
) -> None:
    """out[i, j] += left's vector i · right's vector j, for j < columns. `lower` spares most of the upper triangle."""
    sums, tile = np.empty((WIDTH, WIDTH), np.int32), np.empty((WIDTH, WIDTH), np.float32)
    for i in range(-(-len(out) // WIDTH)):
        for j in range(i + 1 if lower else -(-columns // WIDTH)):
            tile[:] = 0
            for chunk in range(-(-terms // CHUNK)):
                _sums(sums, left[i, chunk], right[j, chunk], (min(CHUNK, terms - chunk * CHUNK) + 1) // 2)
                _add_scaled(tile, sums, left_scales[i, chunk], right_scales[j, chunk])
            for row in range(min(WIDTH, len(out) - i * WIDTH)):
                into = out[i * WIDTH + row]
                for k in range(np.uint64(min(WIDTH, columns - j * WIDTH))):
                    into[np.uint64(j * WIDTH) + k] += tile[row, k]


@instructions
def _add_scaled(_: Any, tile: Any, sums: Any, row_scales: Any, column_scales: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v, whole = Vectors(context, builder, numba.float32), Vectors(context, builder, numba.int32)
        out, found, rows, columns = (v.data(kind, array) for kind, array in zip(signature.args, args, strict=True))
        with v.loop(cgutils.intp_t(WIDTH), 1) as (row, _):
            scale = v.splat(builder.load(v.shifted(rows, row)))
            for column in range(0, WIDTH, v.lanes):
                into, term = (v.shifted(v.shifted(array, row, WIDTH), column) for array in (out, found))
                scales = v.multiply(scale, v.load(v.shifted(columns, column)))
                v.store(v.fma(builder.sitofp(whole.load(term), v.type), scales, v.load(into)), into)

    return numba.void(tile, sums, row_scales, column_scales), generate


@kernel
def combine_rows(out: np.ndarray, columns: int, chosen: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
    """out[i] = Σ weights[i, k] values[chosen[i, k]], in the first `columns`, for a multiple of four terms."""
    for i in range(len(chosen)):
        row = out[i]
        row[:columns] = 0
        for n in range(0, chosen.shape[1], 4):
            a, b, c, d = weights[i, n], weights[i, n + 1], weights[i, n + 2], weights[i, n + 3]
            p, q = values[chosen[i, n]], values[chosen[i, n + 1]]
            r, s = values[chosen[i, n + 2]], values[chosen[i, n + 3]]
            for k in range(np.uint64(columns)):
                row[k] += a * p[k] + b * q[k] + c * r[k] + d * s[k]
