"""The rotational symmetry number: in how many ways a molecule can be turned onto itself."""

import numpy as np
from scipy.spatial.distance import cdist

TOLERANCE = 0.08  # Bohr, by which an atom may miss its image


def symmetry_number(positions: np.ndarray, numbers: np.ndarray, masses: np.ndarray, linear: bool) -> int:
    """Isotopes count as different atoms."""
    arms = positions - masses @ positions / masses.sum()
    alike = (numbers[:, None] == numbers) & (abs(masses[:, None] - masses) < 0.3)

    def image_of_each(turned: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray | None:
        misses = np.where(alike, cdist(turned, arms), np.inf)
        return misses.argmin(axis=1) if misses.min(axis=1).max() < tolerance else None

    if linear:
        return 1 if image_of_each(-arms) is None else 2
    # Two atoms far out, and not in line with the centre, fix a rotation. Try each pair that they could go to.
    radii = np.linalg.norm(arms, axis=1)
    first = radii.argmax()
    second = np.linalg.norm(np.cross(arms, arms[first]), axis=1).argmax()
    peers = alike & (abs(radii[:, None] - radii) < 2 * TOLERANCE)
    apart = cdist(arms, arms)
    pairs = np.argwhere(np.outer(peers[first], peers[second]) & (abs(apart - apart[first, second]) < 3 * TOLERANCE))
    found = set()
    for pair in pairs:
        rough = image_of_each(arms @ _best_turn(arms[[first, second]], arms[pair]), 5 * TOLERANCE)
        if rough is not None and (images := image_of_each(arms @ _best_turn(arms, arms[rough]))) is not None:
            found.add(tuple(images))
    return len(found)


def _best_turn(vectors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return proper_rotation(vectors.T @ targets)


def proper_rotation(covariance: np.ndarray) -> np.ndarray:
    """Kabsch's: the matrix that turns row vectors a most nearly onto b, from Σ aᵀ b."""
    left, _, right = np.linalg.svd(covariance)
    return left * [1, 1, np.sign(np.linalg.det(left @ right))] @ right
