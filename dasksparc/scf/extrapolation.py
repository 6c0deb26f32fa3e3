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
    matrices: np.ndarray  # the on-site terms'


def extrapolated(trail: tuple[PastGeometry, ...], positions: np.ndarray) -> PastGeometry:
    *earlier, last = trail
    weights = np.zeros(0)
    while earlier:
        moves = np.array([(step.positions - last.positions).ravel() for step in earlier]).T
        weights = np.linalg.lstsq(moves, (positions - last.positions).ravel(), rcond=1e-3)[0]
        if abs(weights).max() <= LARGEST_COEFFICIENT:  # larger ones amplify the SCF's own error
            break
        earlier.pop(0)
    steps = list(zip(weights, earlier, strict=False))
    return PastGeometry(positions, last.bonding + sum(weight * (step.bonding - last.bonding) for weight, step in steps),
                        last.matrices + sum(weight * (step.matrices - last.matrices) for weight, step in steps))
