"""A three-term recurrence in the Hamiltonian, run on one padded orbital without leaving compiled code."""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel
from dasksparc.physics.kernels.flux import flux_step
from dasksparc.physics.kernels.projection import nonlocal_step
from dasksparc.physics.kernels.stencil import PLANES, local_step


@kernel
def recur(
    x: np.ndarray,
    y: np.ndarray,
    steps: np.ndarray,
    source: np.ndarray | None,
    v: np.ndarray,
    frame: tuple,
    segments: np.ndarray,
    weights: tuple,
    tables: tuple,
    matrices: np.ndarray,
    room: tuple,
    meta: tuple | None,
) -> None:
    """For each row (a, b, c, d) of `steps`: y = a (H - c) x - b y + d source, and then x and y change roles.

    `meta` has the u, flux and weights of `flux_step`, if H has that part.
    """
    nx, _, _, start, plane, _ = frame
    for step in range(len(steps)):
        a, segment, atom = steps[step, 0], np.int64(0), np.int64(0)
        scalars = a, -steps[step, 1], -steps[step, 2], steps[step, 3]
        for done in range(PLANES, nx + PLANES, PLANES):  # the projectors follow closely, to find x and y in the cache
            segment = local_step(x, y, v, source, frame, segments, segment, start + done * plane, weights, scalars)
            atom = nonlocal_step(x, y, tables, matrices, atom, start + done * plane, a, room)
        if meta is not None:
            flux_step(x, y, v, meta[0], meta[1], frame, meta[2], a)
        x, y = y, x
