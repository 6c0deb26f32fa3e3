"""Radial tables evaluated on a box of nodes."""

import math

import numpy as np

from dasksparc.physics.kernels.compiler import kernel


@kernel
def fill_radial(out: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, cubics: np.ndarray, step: float,
                tail: float) -> None:
    """out = f(r), from one cubic per interval of the table; beyond the table, f = tail / r."""
    intervals = float(len(cubics))
    for i in range(len(x)):
        for j in range(len(y)):
            across = x[i] * x[i] + y[j] * y[j]
            for k in range(len(z)):
                out[i, j, k] = math.sqrt(across + z[k] * z[k]) / step
            for k in range(len(z)):
                t = out[i, j, k]
                if t < intervals:
                    n = np.uint32(t)
                    t -= n
                    out[i, j, k] = cubics[n, 0] + t * (cubics[n, 1] + t * (cubics[n, 2] + t * cubics[n, 3]))
                else:
                    out[i, j, k] = tail / (t * step)


@kernel
def add_radial(out: np.ndarray, corner: tuple, x: np.ndarray, y: np.ndarray, z: np.ndarray, cubics: np.ndarray,
               step: float) -> None:
    """Adds f(r) to out[0], on a box that begins at `corner`. If `out` has four rows, the rest get the gradient."""
    radius, with_gradient = len(cubics) * step, len(out) == 4
    for i in range(len(x)):
        for j in range(len(y)):
            across = x[i] * x[i] + y[j] * y[j]
            room = radius * radius - across
            a, b = np.uint64(corner[0] + i), np.uint64(corner[1] + j)
            for k in range(len(z) if room > 0 else 0):
                if z[k] * z[k] < room:
                    r = math.sqrt(across + z[k] * z[k])
                    n = np.uint32(min(r / step, len(cubics) - 1))
                    t, c = r / step - n, np.uint64(corner[2] + k)
                    out[0, a, b, c] += cubics[n, 0] + t * (cubics[n, 1] + t * (cubics[n, 2] + t * cubics[n, 3]))
                    if with_gradient:
                        slope = (cubics[n, 1] + t * (2 * cubics[n, 2] + 3 * t * cubics[n, 3])) / (step * r + 1e-30)
                        out[1, a, b, c] += slope * x[i]
                        out[2, a, b, c] += slope * y[j]
                        out[3, a, b, c] += slope * z[k]
