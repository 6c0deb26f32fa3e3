"""Radial tables evaluated on a box of nodes."""

import math

import numpy as np

from dasksparc.kernels.compiler import kernel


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
