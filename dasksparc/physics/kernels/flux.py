"""A meta-GGA's part of a Chebyshev step, out += a Σ D (u D x), where D is the first derivative along each axis.

The arrays are padded as `stencil` describes. u is zero beyond the nodes, and so is each flux u D x. v only
marks the nodes outside the domain.
"""

from typing import Any

import numba
import numpy as np

from dasksparc.physics.kernels.compiler import instructions, part
from dasksparc.physics.kernels.simd import Vectors
from dasksparc.physics.kernels.stencil import OUTSIDE, neighbour


def _slope(simd: Vectors, pointer: Any, stride: Any, weights: list[Any]) -> Any:
    """Along the row itself if there is no stride."""
    total = simd.zero
    for q, weight in enumerate(weights, 1):
        ahead, behind = (neighbour(simd, pointer, step) if stride is None else
                         simd.load(simd.shifted(pointer, stride, step)) for step in (q, -q))
        total = simd.fma(weight, simd.subtract(ahead, behind), total)
    return total


def _axes(simd: Vectors, signature: Any, args: Any) -> list[tuple[Any, list[Any]]]:
    """The stride and the weights of each, from the arguments that both intrinsics share."""
    (row, plane, _, weights), halo = args[5:9], len(signature.args[8]) // 3
    w = [simd.splat(simd.builder.extract_value(weights, i)) for i in range(3 * halo)]
    return [(stride, w[axis * halo : (axis + 1) * halo]) for axis, stride in enumerate((plane, row, None))]


@instructions
def _flux_row(_: Any, x: Any, flux: Any, u: Any, size: Any, at: Any, row: Any, plane: Any, n: Any, weights: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        simd = Vectors(context, builder, signature.args[0].dtype)
        arrays = [simd.shifted(simd.data(signature.args[i], args[i]), args[4]) for i in range(3)]
        axes = _axes(simd, signature, args)
        with simd.loop(args[7], simd.lanes) as (k, _):
            x, flux, u = (simd.shifted(array, k) for array in arrays)
            values = [simd.multiply(simd.load(u), _slope(simd, x, *axis)) for axis in axes]
            for axis, value in enumerate(values):
                simd.store(value, simd.shifted(flux, args[3], axis))
        return context.get_dummy_value()

    return numba.void(x, flux, u, size, at, row, plane, n, weights), generate


@instructions
def _divergence_row(
    _: Any, out: Any, flux: Any, a: Any, size: Any, at: Any, row: Any, plane: Any, n: Any, weights: Any, v: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        simd = Vectors(context, builder, signature.args[0].dtype)
        arrays = [simd.shifted(simd.data(signature.args[i], args[i]), args[4]) for i in (0, 1, 9)]
        axes, factor = _axes(simd, signature, args), simd.splat(args[2])
        with simd.loop(args[7], simd.lanes) as (k, _):
            out, flux, v = (simd.shifted(array, k) for array in arrays)
            x, y, z = (_slope(simd, simd.shifted(flux, args[3], index), *axis) for index, axis in enumerate(axes))
            scale = simd.unless(simd.load(v), OUTSIDE, factor)
            simd.store(simd.fma(scale, simd.add(simd.add(x, y), z), simd.load(out)), out)
        return context.get_dummy_value()

    return numba.void(out, flux, a, size, at, row, plane, n, weights, v), generate


@part
def flux_step(
    x: np.ndarray, out: np.ndarray, v: np.ndarray, u: np.ndarray, flux: np.ndarray, frame: tuple, weights: tuple,
    a: float,
) -> None:
    """`flux` is room for three padded arrays. `weights` are D's at 1, 2, ... nodes ahead, along x, then y, then z."""
    nx, ny, nz, start, plane, row = frame
    size, halo = len(x), len(weights) // 3
    for i in range(nx + halo):  # the divergence follows the flux closely, so that it finds it in the cache
        if i < nx:
            for j in range(ny):
                _flux_row(x, flux, u, size, start + i * plane + j * row, row, plane, nz, weights)
        if i >= halo:
            for j in range(ny):
                _divergence_row(out, flux, a, size, start + (i - halo) * plane + j * row, row, plane, nz, weights, v)
