"""The lowest curvature of the surface, from a few gradients near a geometry.

It is Lanczos's method for H v = θ M v, with the model Hessian as M. Most θ are near 1, so a negative one stands out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, null_space

from dasksparc.physics.motion.quasi_newton import Descent, Visit

SOFT = 0.2  # Ha/Bohr²: the model's stiffer modes are bonds, along which no structure is at a maximum
EXPLORED = 0.02  # Bohr, by which the steps must have moved along a direction
ALIKE = 0.02  # Bohr, within which atoms count as in one plane, or as each other's images
DOWNHILL = -0.08  # the θ below which a mode leads down
WIDE_PROBE, ESCAPE = 0.12, 0.4  # Bohr. A soft mode's force must exceed the grid's ripple.

Probe = Callable[[np.ndarray], Visit]


class Lowest(NamedTuple):
    ratio: float  # θ
    mode: np.ndarray  # along the free coordinates
    probes: list[Visit]


def lowest_mode(
    descent: Descent, probe: Probe, basis: np.ndarray, start: np.ndarray, size: float, most: int, sharp: float
) -> Lowest:
    """Within the columns of `basis`, from the move `start`. It ends early once a negative θ has a residual of less than
    `sharp` times itself."""
    here, probes = descent.visits[-1], list[Visit]()
    units = basis @ eigh(np.eye(basis.shape[1]), basis.T @ descent.model @ basis)[1]  # orthonormal under M
    trial, tried, images = units.T @ descent.model @ start, list[np.ndarray](), []
    for _ in range(min(most, units.shape[1])):
        trial = trial / np.linalg.norm(trial)
        scale = size / descent.length(units @ trial)
        probes.append(probe(descent.reach(scale * units @ trial)))
        secants = descent.secants([here, probes[-1]])
        change = secants[0][1] if secants else probes[-1].gradient - here.gradient
        tried.append(trial)
        images.append(units.T @ change / scale)
        v, w = np.transpose(tried), np.transpose(images)
        ratios, vectors = np.linalg.eigh((v.T @ w + w.T @ v) / 2)
        trial = w @ vectors[:, 0]
        trial -= v @ (trial @ v)
        if np.linalg.norm(trial) < max(-sharp * ratios[0], 1e-3):
            break
    return Lowest(float(ratios[0]), units @ v @ vectors[:, 0], probes)


def any_move(descent: Descent, basis: np.ndarray) -> np.ndarray:
    """With about as much of the model's energy in each direction, and the same whichever columns span the space."""
    curvatures, modes = np.linalg.eigh(basis.T @ descent.model @ basis)
    modes = basis @ modes
    move = modes @ (np.random.default_rng(0).standard_normal(len(modes)) @ modes / np.sqrt(curvatures))
    return move / np.sqrt(move @ descent.model @ move)


def is_symmetric(numbers: np.ndarray, positions: np.ndarray) -> bool:
    """Whether it is flat, or has two atoms that are each other's images. Steps along forces then keep to a subspace."""
    arms = positions - positions.mean(axis=0)
    if np.linalg.eigvalsh(arms.T @ arms)[0] < len(arms) * ALIKE**2:
        return True
    distances = np.sort(np.linalg.norm(arms[:, None] - arms, axis=2), axis=1)
    return any((abs(distances[:atom][numbers[:atom] == number] - distances[atom]).max(axis=1) < ALIKE).any()
               for atom, number in enumerate(numbers))


def way_down(descent: Descent, probe: Probe) -> np.ndarray | None:
    """From a stationary point, a geometry along a soft mode that the steps have not tried and that leads down."""
    basis, here = descent.basis(), descent.visits[-1]
    curvatures, modes = np.linalg.eigh(basis.T @ descent.model @ basis)
    soft = basis @ modes[:, curvatures < SOFT]
    if soft.size:
        moves = np.array([(visit.positions - here.positions).flat[descent.free] for visit in descent.visits])
        _, sizes, directions = np.linalg.svd(moves @ soft, full_matrices=False)
        if (explored := directions[sizes > EXPLORED]).size:
            soft = soft @ null_space(explored @ soft.T @ descent.model @ soft)
    if not soft.size:
        return None
    found = lowest_mode(descent, probe, soft, any_move(descent, soft), WIDE_PROBE, 3 if soft.shape[1] < 12 else 5, 0.7)
    return descent.reach(ESCAPE * found.mode / descent.length(found.mode)) if found.ratio < DOWNHILL else None
