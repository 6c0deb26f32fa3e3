"""What the compensation charges feel of other ions, beyond the Gaussians that stand for those on the grid.

    E = Σ Q_L c_L          c_L = 4π / (2l + 1)!! R^l Y_L (d / R dR)^l F(R)          F = -Z erfc(R/s) / R

R leads from the ion to the charge, and s² is the sum of the two Gaussians' squared widths.
"""

import math

import numpy as np

from dasksparc.neighbours import close_pairs
from dasksparc.physics.grid.harmonics import differentiated, polynomial_at, solid_harmonics
from dasksparc.physics.grid.special import erfc
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.ions.smooth import SmoothSpecies

REACH = 5.0  # of s


class NeighbourIons:
    """For each pair of a PAW atom and an ion near it, c_L and its gradient. L counts through every m of every l."""

    def __init__(self, ions: Ions[SmoothSpecies]) -> None:
        self._kinds = [kind.multipoles for kind in ions.species]
        count = max(len(kind.widths) for kind in self._kinds if kind)
        own = [np.resize(kind.widths if kind else 0.0, count) for kind in self._kinds]
        widths, empty = np.hypot(ions.species[0].width, own), np.zeros(0, int)
        pairs = close_pairs(ions.positions, REACH * widths.max())
        self._charges, self._ions, r = (np.concatenate(column) for column in zip((empty,) * 3, *pairs, strict=True))
        arms = ions.positions[self._charges] - ions.positions[self._ions]
        valences, values, slopes = np.array([kind.valence for kind in ions.species])[self._ions], [], []
        for l in range(count):
            radial, following = -valences * _derivatives(r, widths[self._charges, l], l)
            harmonics = solid_harmonics(l) * 4 * np.pi / math.prod(range(1, 2 * l + 2, 2))
            angular = polynomial_at(arms, harmonics)
            values.append(angular * radial)
            slopes.append([polynomial_at(arms, differentiated(harmonics, axis)) * radial + angular * following * arm
                           for axis, arm in enumerate(arms.T)])
        self._slopes, self._totals = np.concatenate(slopes, axis=1), np.zeros((len(widths), count**2))
        np.add.at(self._totals, self._charges, np.vstack(values).T)

    def matrix(self, atom: int) -> np.ndarray:
        """∂E/∂D"""
        moments = self._moments(atom)
        return np.tensordot(self._totals[atom, : len(moments)], moments, 1)

    def forces(self, matrices: dict[int, np.ndarray]) -> np.ndarray:
        """From each PAW atom's D."""
        multipoles, forces = np.zeros_like(self._totals), np.zeros((len(self._kinds), 3))
        for atom, matrix in matrices.items():
            moments = self._moments(atom)
            multipoles[atom, : len(moments)] = np.tensordot(moments, matrix)
        pulls = np.einsum("aLp,pL->pa", self._slopes, multipoles[self._charges])
        np.add.at(forces, self._ions, pulls)
        np.subtract.at(forces, self._charges, pulls)
        return forces

    def _moments(self, atom: int) -> np.ndarray:
        assert (kind := self._kinds[atom])
        return np.concatenate(kind.moments)


def _derivatives(r: np.ndarray, s: np.ndarray, l: int) -> np.ndarray:
    """(d / r dr)^l of erfc(r/s) / r, and the next."""
    found = [erfc(r / s) / r]
    for order in range(l + 1):
        edge = (-2 / s**2) ** (order + 1) * s / math.sqrt(math.pi) * np.exp(-((r / s) ** 2))
        found.append((edge - (2 * order + 1) * found[-1]) / r**2)
    return np.array(found[-2:])
