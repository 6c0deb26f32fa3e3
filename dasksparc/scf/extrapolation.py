"""The density at a new geometry: overlapping atoms there, plus the bonding part extrapolated from earlier ones.

After Alfè, Comput. Phys. Commun. 118, 31: the coefficients that best predict the positions predict the density.
"""

from dataclasses import dataclass

import numpy as np

MEMORY = 4
LARGEST_COEFFICIENT = 4.0


@dataclass(frozen=True, eq=False)
class PastGeometry:
    positions: np.ndarray
    bonding: np.ndarray  # the converged density less that of overlapping atoms


def extrapolated_bonding(trail: tuple[PastGeometry, ...], positions: np.ndarray) -> np.ndarray:
    *earlier, last = trail
    while earlier:
        moves = np.array([(step.positions - last.positions).ravel() for step in earlier]).T
        weights = np.linalg.lstsq(moves, (positions - last.positions).ravel(), rcond=1e-3)[0]
        if abs(weights).max() <= LARGEST_COEFFICIENT:  # larger ones amplify the SCF's own error
            changes = (weight * (step.bonding - last.bonding) for weight, step in zip(weights, earlier, strict=True))
            return last.bonding + sum(changes)
        earlier.pop(0)
    return last.bonding
