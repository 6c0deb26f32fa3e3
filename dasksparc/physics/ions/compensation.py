"""Compensation charges: Gaussians that give each PAW atom's smooth density the multipoles of its true one.

    ρ̂ = Σ Q_L g_L          Q_L = Σ Δ_Lij D_ij          g_L ∝ r^l Y_L exp(-r²/a²), with a unit multipole

Written as a polynomial times a Gaussian, ρ̂ separates along the three axes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Self

import numpy as np

from dasksparc.physics.grid.directions import gaunt
from dasksparc.physics.grid.harmonics import solid_harmonics
from dasksparc.physics.grid.mesh import Box, Grid, overlap, transform, within
from dasksparc.pseudo.paw.augmentation import Augmentation

NARROWEST = 1.35  # spacings: the nodes then give a Gaussian's charge to 1e-7
COMPACT_SHELL, NARROWEST_COMPACT = 2.0, 1.6  # an atom with more charge than that has large higher multipoles too
RIPPLE = 1e-5  # of Q² exp(-π² a² / 2h²), to which the aliasing of a charge's energy with itself is proportional
SMALL_SPHERE = 1.45  # Bohr
REACH = 4.5  # widths


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The multipoles that have one width."""

    width: float  # a
    polynomials: np.ndarray  # the coefficients of x^a y^b z^c for each entry of D: (entries, a, b, c)

    @property
    def degree(self) -> int:
        return self.polynomials.shape[-1] - 1

    def factors(self, x: np.ndarray) -> np.ndarray:
        """x^a exp(-x²/a²), as (nodes, a), with one power more than the polynomials have."""
        return np.vander(x, self.degree + 2, increasing=True) * np.exp(-((x / self.width) ** 2))[:, None]


@dataclass(frozen=True, eq=False)
class Multipoles:
    """One kind of atom's."""

    widths: tuple[float, ...]  # for each l
    moments: tuple[np.ndarray, ...]  # Δ for each l: (2l + 1, projectors, projectors)

    @classmethod
    def of(cls, augmentation: Augmentation, spacing: float) -> Self:
        """Up to the quadrupole in a small sphere, and else to l = 4.

        A large monopole must be wide. That costs no accuracy, since the ion's potential cancels its tail.
        """
        momenta = augmentation.momenta
        radial = np.repeat(range(len(momenta)), 2 * momenta + 1)
        highest = 2 if augmentation.radius < SMALL_SPHERE else 4
        moments = (gaunt(l, momenta) * augmentation.moments(l)[np.ix_(radial, radial)] for l in range(highest + 1))
        compact = augmentation.charge > COMPACT_SHELL and highest > 2
        narrow = max(augmentation.width, (NARROWEST_COMPACT if compact else NARROWEST) * spacing)
        wide = spacing * math.sqrt(2 * math.log(1 + augmentation.charge**2 / RIPPLE)) / math.pi
        return cls((max(narrow, wide), *[narrow] * highest), tuple(moments))

    @property
    def size(self) -> int:
        return self.moments[0].shape[1]

    def shape(self, l: int, r: np.ndarray) -> np.ndarray:
        """The radial part of g_L."""
        return self._norm(l) * r**l * np.exp(-((r / self.widths[l]) ** 2))

    def _norm(self, l: int) -> float:
        return 2 / (math.gamma(l + 1.5) * self.widths[l] ** (2 * l + 3))

    @cached_property
    def gaussians(self) -> list[Gaussian]:
        found = []
        for width, group in groupby(range(len(self.widths)), self.widths.__getitem__):
            momenta = list(group)
            table = np.zeros((self.size**2, *[momenta[-1] + 1] * 3))
            for l in momenta:
                own = np.tensordot(self.moments[l].reshape(2 * l + 1, -1), solid_harmonics(l), (0, 0))
                table[:, : l + 1, : l + 1, : l + 1] += self._norm(l) * own
            found.append(Gaussian(width, table))
        return found


@dataclass(frozen=True, eq=False)
class Compensation:
    """All atoms' on a grid. Matrices are (spins, entries), and fields (spins or 1, *box)."""

    grid: Grid
    positions: np.ndarray
    kinds: tuple[Multipoles | None, ...]

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *(kind.size**2 if kind else 0 for kind in self.kinds)])

    def add_density(self, field: np.ndarray, matrices: np.ndarray, box: Box) -> None:
        for _, gaussian, entries, place, factors in self._reaching(box):
            polynomials = np.tensordot(matrices[:, entries], gaussian.polynomials, 1)
            field[place] += transform([own[:, :-1] for own in factors], polynomials)

    def by_matrices(self, potential: np.ndarray, box: Box) -> np.ndarray:
        """The derivative of ∫ V ρ̂."""
        slopes = np.zeros((len(potential), self.starts[-1]))
        for _, gaussian, entries, place, factors in self._reaching(box):
            integrals = transform([own[:, :-1].T for own in factors], potential[place]).reshape(len(potential), -1)
            slopes[:, entries] += integrals @ gaussian.polynomials.reshape(len(gaussian.polynomials), -1).T
        return slopes * self.grid.node_volume

    def forces(self, matrices: np.ndarray, potential: np.ndarray, box: Box) -> np.ndarray:
        """From the same integral."""
        forces = np.zeros_like(self.positions)
        for atom, gaussian, entries, place, factors in self._reaching(box):
            polynomials, size = np.tensordot(matrices[:, entries], gaussian.polynomials, 1), gaussian.degree + 1
            slope = np.eye(size + 1, size, 1) * np.arange(size) - 2 / gaussian.width**2 * np.eye(size + 1, size, -1)
            for axis in range(3):
                along = [(own @ slope if index == axis else own[:, :-1]).T for index, own in enumerate(factors)]
                forces[atom, axis] += np.sum(polynomials * transform(along, potential[place]))
        return forces * self.grid.node_volume

    def placed(self, box: Box) -> Iterator[tuple[int, Gaussian, Box, list[np.ndarray]]]:
        """Each Gaussian that reaches the box: its atom, itself, its nodes, and its factors along each axis."""
        for atom, kind in enumerate(self.kinds):
            for gaussian in kind.gaussians if kind else ():
                if all(nodes := overlap(self.grid.cube(self.positions[atom], REACH * gaussian.width), box)):
                    offsets = self.grid.offsets(nodes, self.positions[atom])
                    yield atom, gaussian, nodes, list(map(gaussian.factors, offsets))

    def _reaching(self, box: Box) -> Iterator[tuple[int, Gaussian, slice, tuple, list[np.ndarray]]]:
        for atom, gaussian, nodes, factors in self.placed(box):
            yield atom, gaussian, slice(*self.starts[atom : atom + 2]), within(nodes, box), factors
