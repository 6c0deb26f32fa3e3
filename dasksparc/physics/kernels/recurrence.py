"""A three-term recurrence in the Hamiltonian, run on one padded orbital without leaving compiled code."""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel
from dasksparc.physics.kernels.flux import flux_step
from dasksparc.physics.kernels.projection import nonlocal_step, precondition
from dasksparc.physics.kernels.stencil import PLANES, local_step

TOGETHER = 6  # steps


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
    lag: int,
) -> None:
    """For each row (a, b, c, d) of `steps`: y = a (H - c) x - b y + d source, and then x and y change roles.

    `meta` has the u, flux and weights of `flux_step`, if H has that part.

    `inverse` has a level λ, and the matrices and atoms of an operator B = 1 + Σ |χ⟩ M ⟨χ|. H is then λ + B (H - λ), and
    B acts on the first x and on the source too. Each new y is first made without B, from the x and y without it.

    With a `lag`, a few steps sweep the planes together, each so far behind the last, and find them in the cache.
    """
    nx, _, _, start, plane, _ = frame
    level, softening, chosen = inverse
    extra, in_x, in_y = np.zeros_like(room[2]), np.zeros_like(room[2]), np.zeros_like(room[2])
    precondition(x, tables, softening, chosen, room, in_x)
    depth = TOGETHER if lag and meta is None and not len(chosen) else 1
    for first in range(0, len(steps), depth):
        (a, b, c, _), count = steps[first], min(depth, len(steps) - first)
        for p in range(len(extra) if len(chosen) else 0):
            extra[p] = b * in_y[p] - a * (level - c) * in_x[p]
        reached = np.zeros((count, 2), np.int64)  # each step's segment and atom
        for front in range(PLANES, nx + PLANES + (count - 1) * lag, PLANES):
            for step in range(count):  # the projectors follow the stencil closely too
                (a, b, c, d), own, below = steps[first + step], reached[step], start + (front - step * lag) * plane
                old, new = (y, x) if step % 2 else (x, y)
                own[0] = local_step(old, new, v, source, frame, segments, own[0], below, weights, (a, -b, -c, d))
                own[1] = nonlocal_step(old, new, tables, matrices, own[1], below, a, room, extra)
        if meta is not None:
            flux_step(x, y, v, meta[0], meta[1], frame, meta[2], a)
        precondition(y, tables, softening, chosen, room, in_y)
        if count % 2:
            x, y, in_x, in_y = y, x, in_y, in_x
