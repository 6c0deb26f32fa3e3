"""The cavity, and the charges q with which a dielectric answers a potential v on its surface (IEF-PCM).

    (S - g D A S) q = (g D A - 2πg) v          g = (ε - 1) / 2π (ε + 1)          E = ½ q·v

The surface is that of atomic spheres with SMD's radii. Each point on it carries a small Gaussian, and fades out as it
enters another sphere, so that E is smooth (Lange and Herbert, J. Chem. Phys. 133, 244111). S is the Coulomb energy
between two points, D its derivative along the second's normal, and A a point's area.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from ase.data import vdw_radii
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.solvents import Solvent

# Å, from Marenich, Cramer and Truhlar, J. Phys. Chem. B 113, 6378; Br and I as revised in 2018. Others are Bondi's.
RADII = {1: 1.20, 6: 1.85, 7: 1.89, 9: 1.73, 14: 2.47, 15: 2.12, 16: 2.49, 17: 2.38, 35: 2.60, 53: 2.74}
# The most atoms for each of Lebedev's rules, its degree, and York and Karplus's exponent for it.
RULES = (12, 29, 4.90498), (40, 23, 4.90338), (np.inf, 17, 4.90101)
FAINTEST = 1e-8  # a point's share, below which it is left out
MOST_POINTS = 12_000
ROWS = 16  # of the pairs' matrices at a time, which stay in the cache


def cavity_radii(numbers: np.ndarray, liquid: Solvent) -> np.ndarray:
    """In Bohr. Oxygen is smaller where the solvent donates hydrogen bonds."""
    own = RADII | {8: 1.52 + 1.8 * max(0.43 - liquid.acidity, 0)}
    return np.array([own.get(number, np.nan_to_num(vdw_radii[number], nan=2.0)) for number in numbers]) / Bohr


class Cavity:
    def __init__(self, positions: np.ndarray, radii: np.ndarray, permittivity: float) -> None:
        from scipy.integrate import lebedev_rule  # scipy is slow to import

        _, degree, exponent = next(rule for rule in RULES if len(radii) <= rule[0])
        units, weights = lebedev_rule(degree)
        self.positions, self._g = positions, (permittivity - 1) / (permittivity + 1) / (2 * np.pi)
        self._edges = radii * np.sqrt(14 / len(weights))  # the width over which each sphere swallows a point
        ratio = np.sqrt(len(weights) / 14)
        self._inner = radii - (0.5 + ratio - np.sqrt(ratio**2 - 1 / 28)) * self._edges
        shares = np.array([self._switches(centre + radius * units.T, np.full(len(weights), atom))[0].prod(axis=1)
                           for atom, (centre, radius) in enumerate(zip(positions, radii, strict=True))])
        self.owners, which = np.nonzero(shares > FAINTEST)
        if len(which) > MOST_POINTS:
            raise InputError(f"The solvent's cavity has {len(which):,} points, and the limit is {MOST_POINTS:,}: about "
                             "300 atoms at the surface. Use a smaller molecule, or no solvent.")
        radius, share = radii[self.owners], shares[self.owners, which]
        self.normals = units.T[which]
        self.points = positions[self.owners] + radius[:, None] * self.normals
        self.areas, self._exponents = weights[which] * radius**2 * share, exponent / radius / np.sqrt(weights[which])
        self._own_s = self._exponents * np.sqrt(2 / np.pi) / share
        self._own_d = -self._exponents * np.sqrt(2 / np.pi) / (2 * radius)

    def _switches(self, points: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each atom's sphere leaves each point free, and the gradient of that by the point."""
        arms = points[:, None] - self.positions
        distances = np.linalg.norm(arms, axis=2).clip(1e-9)
        x = ((distances - self._inner) / self._edges).clip(0, 1)
        x[np.arange(len(points)), owners] = 1
        slopes = 30 * (x * (1 - x)) ** 2 / (self._edges * distances)
        return x**3 * (10 - 15 * x + 6 * x**2), slopes[..., None] * arms

    def _pairs(self) -> Iterator[tuple[slice, list[np.ndarray], np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For some rows: the vectors d from each point, their parts along its normal, S, h = -S'/r and h'/r."""
        from scipy.special import erf

        for first in range(0, len(self.points), ROWS):
            rows = slice(first, first + ROWS)
            arms = [line[rows, None] - line for line in self.points.T]
            squares = np.maximum(arms[0] ** 2 + arms[1] ** 2 + arms[2] ** 2, 1e-6)
            spreads = self._exponents[rows, None] ** -2 + self._exponents**-2
            s, near = 1 / np.sqrt(squares), np.nonzero(squares < 36 * spreads)  # further off, the Gaussians are points
            bell, peak = np.zeros((2, *s.shape))
            x = np.sqrt(squares[near] / spreads[near])
            s[near] *= erf(x)
            bell[near] = 2 * np.exp(-x * x) / np.sqrt(np.pi * spreads[near])
            peak[near] = 2 * bell[near] / spreads[near]
            h = (s - bell) / squares
            along = arms[0] * self.normals[:, 0] + arms[1] * self.normals[:, 1] + arms[2] * self.normals[:, 2]
            yield rows, arms, along, s, h, (peak - 3 * h) / squares

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray, tuple]:
        """S, g D A, and the factors of S and of 1 - g D A, whose product is the equation's left side."""
        from scipy.linalg import lu_factor

        s, gda = np.empty((2, len(self.points), len(self.points)))
        for rows, _, along, coulomb, h, _ in self._pairs():
            s[rows], gda[rows] = coulomb, along * h
        np.fill_diagonal(s, self._own_s)
        np.fill_diagonal(gda, self._own_d)
        gda *= self._g * self.areas
        return s, gda, (lu_factor(s, check_finite=False), lu_factor(np.eye(len(s)) - gda, check_finite=False))

    def _solved(self, potentials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """q, and the solution u of the transposed equation for v."""
        from scipy.linalg import lu_solve

        (_, gda, factors), solve = self._matrices, partial(lu_solve, check_finite=False)
        of_s, of_rest = ((lu, pivots.copy()) for lu, pivots in factors)  # scipy shifts them in place, under all threads
        return (solve(of_s, solve(of_rest, gda @ potentials - 2 * np.pi * self._g * potentials)),
                solve(of_rest, solve(of_s, potentials), trans=1))

    def charges(self, potentials: np.ndarray) -> np.ndarray:
        """∂E/∂v: the mean of q and its adjoint, which differ by the discretisation."""
        q, u = self._solved(potentials)
        return (q + u @ self._matrices[1] - 2 * np.pi * self._g * u) / 2

    def forces(self, potentials: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """On the atoms, as the surface moves with them through a fixed potential, which has these gradients."""
        (s, gda, _), (q, u) = self._matrices, self._solved(potentials)
        w, t = potentials + s @ q, u - u @ gda
        by_points = self.charges(potentials)[:, None] * slopes
        for rows, arms, along, _, h, steeper in self._pairs():
            by_d = np.outer(u[rows], self._g * self.areas * w) / 2
            outward, sideways = by_d * along * steeper + np.outer(t[rows], q) * h / 2, by_d * h
            for axis, arm in enumerate(arms):  # a point's pair with itself cancels
                pulls = outward * arm + sideways * self.normals[:, axis]
                by_points[rows, axis] += pulls.sum(axis=1)
                by_points[:, axis] -= pulls.sum(axis=0)
        shares, rises = self._switches(self.points, self.owners)
        by_shares = ((u @ gda * w + t * q * self._own_s)[:, None] / (2 * shares))[..., None] * rises
        forces = by_shares.sum(axis=0)
        np.subtract.at(forces, self.owners, by_points + by_shares.sum(axis=1))
        return forces
