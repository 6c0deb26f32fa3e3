"""A three-term recurrence in the Hamiltonian, run on one padded orbital without leaving compiled code."""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel
from dasksparc.physics.kernels.flux import flux_step
from dasksparc.physics.kernels.projection import nonlocal_step, precondition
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
    room: tuple,
    meta: tuple | None,
    matrices: np.ndarray,
    inverse: tuple,
) -> None:
    """For each row (a, b, c, d) of `steps`: y = a (H - c) x - b y + d source, and then x and y change roles.

    `meta` has the u, flux and weights of `flux_step`, if H has that part.

    `inverse` has a level λ, and the matrices and atoms of an operator B = 1 + Σ |χ⟩ M ⟨χ|. H is then λ + B (H - λ), and
    B acts on the first x and on the source too. Each new y is first made without B, from the x and y without it.
    """
    nx, _, _, start, plane, _ = frame
    level, softening, chosen = inverse
    extra, in_x, in_y = np.zeros_like(room[2]), np.zeros_like(room[2]), np.zeros_like(room[2])
    precondition(x, tables, softening, chosen, room, in_x)
    for step in range(len(steps)):
        a, segment, atom = steps[step, 0], np.int64(0), np.int64(0)
        scalars = a, -steps[step, 1], -steps[step, 2], steps[step, 3]
        for p in range(len(extra) if len(chosen) else 0):
            extra[p] = steps[step, 1] * in_y[p] - a * (level - steps[step, 2]) * in_x[p]
        for done in range(PLANES, nx + PLANES, PLANES):  # the projectors follow closely, to find x and y in the cache
            segment = local_step(x, y, v, source, frame, segments, segment, start + done * plane, weights, scalars)
            atom = nonlocal_step(x, y, tables, matrices, atom, start + done * plane, a, room, extra)
        if meta is not None:
            flux_step(x, y, v, meta[0], meta[1], frame, meta[2], a)
        precondition(y, tables, softening, chosen, room, in_y)
        x, y, in_x, in_y = y, x, in_y, in_x
