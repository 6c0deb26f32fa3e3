"""Directions from an atom, over which its functions are integrated, and the spherical harmonics there."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dasksparc.physics.grid.harmonics import differentiated, polynomial_at, solid_harmonics


@dataclass(frozen=True, eq=False)
class Directions:
    frames: np.ndarray  # (3, directions, 3): the unit vectors of r, θ and φ
    weights: np.ndarray  # they add up to 4π

    def harmonics(self, l: int) -> np.ndarray:
        """(2l + 1, directions)"""
        return polynomial_at(self.frames[0], solid_harmonics(l))

    def slopes(self, l: int) -> np.ndarray:
        """r ∇Y along θ and φ: (2l + 1, 2, directions)"""
        gradient = [polynomial_at(self.frames[0], differentiated(solid_harmonics(l), axis)) for axis in range(3)]
        return np.einsum("amp,tpa->mtp", gradient, self.frames[1:])


@cache
def directions(degree: int) -> Directions:
    """Gauss's rule in cos θ and equal steps in φ, exact for polynomials up to an odd degree."""
    heights, weights = np.polynomial.legendre.leggauss((degree + 1) // 2)
    turns = (np.arange(degree + 1) + 0.5) * 2 * np.pi / (degree + 1)
    z, angle = (values.ravel() for values in np.meshgrid(heights, turns, indexing="ij"))
    across, cosine, sine = np.sqrt(1 - z**2), np.cos(angle), np.sin(angle)
    frames = np.array([(across * cosine, across * sine, z), (z * cosine, z * sine, -across), (-sine, cosine, 0 * z)])
    return Directions(frames.swapaxes(1, 2), np.repeat(weights, len(turns)) * 2 * np.pi / len(turns))


def gaunt(l: int, momenta: np.ndarray) -> np.ndarray:
    """∫ Y_lm Y_i Y_j, where i and j go through every m of each of these momenta."""
    rule = directions(13)
    rows = np.vstack([rule.harmonics(own) for own in momenta])
    values = (rule.harmonics(l)[:, None] * rule.weights * rows) @ rows.T
    return np.where(abs(values) > 1e-12, values, 0)
