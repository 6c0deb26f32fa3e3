"""Compensation charges: Gaussians that give each PAW atom's smooth density the multipoles of its true one.

    ρ̂ = Σ Q_L g_L          Q_L = Σ Δ_Lij D_ij          g_L ∝ r^l Y_L exp(-r²/a²), with a unit multipole

Written as a polynomial times a Gaussian, ρ̂ separates along the three axes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dasksparc.physics.grid.directions import gaunt
from dasksparc.physics.grid.harmonics import solid_harmonics
from dasksparc.physics.grid.mesh import Box, Grid, overlap, transform, within
from dasksparc.pseudo.paw.augmentation import Augmentation

NARROWEST = 1.35  # spacings: the nodes then give a Gaussian's charge to 1e-7
SMALL_SPHERE = 1.45  # Bohr
REACH = 4.5  # widths


@dataclass(frozen=True, eq=False)
class Multipoles:
    """One kind of atom's."""

    width: float  # a
    moments: tuple[np.ndarray, ...]  # Δ for each l: (2l + 1, projectors, projectors)

    @classmethod
    def of(cls, augmentation: Augmentation, spacing: float) -> Self:
        """Up to the quadrupole in a small sphere, and else to l = 4."""
        momenta = augmentation.momenta
        radial = np.repeat(range(len(momenta)), 2 * momenta + 1)
        highest = 2 if augmentation.radius < SMALL_SPHERE else 4
        moments = (gaunt(l, momenta) * augmentation.moments(l)[np.ix_(radial, radial)] for l in range(highest + 1))
        return cls(max(augmentation.width, NARROWEST * spacing), tuple(moments))

    @property
    def degree(self) -> int:
        return len(self.moments) - 1

    @property
    def size(self) -> int:
        return self.moments[0].shape[1]

    def shape(self, l: int, r: np.ndarray) -> np.ndarray:
        """The radial part of g_L."""
        return self._norm(l) * r**l * np.exp(-((r / self.width) ** 2))

    def _norm(self, l: int) -> float:
        return 2 / (math.gamma(l + 1.5) * self.width ** (2 * l + 3))

    @cached_property
    def polynomials(self) -> np.ndarray:
        """The coefficients of x^a y^b z^c for each entry of D: (entries, a, b, c)."""
        table = np.zeros((self.size**2, *[self.degree + 1] * 3))
        for l, moments in enumerate(self.moments):
            own = np.tensordot(moments.reshape(2 * l + 1, -1), solid_harmonics(l), (0, 0))
            table[:, : l + 1, : l + 1, : l + 1] += self._norm(l) * own
        return table

    def factors(self, x: np.ndarray) -> np.ndarray:
        """x^a exp(-x²/a²), as (nodes, a), with one power more than the polynomials have."""
        return np.vander(x, self.degree + 2, increasing=True) * np.exp(-((x / self.width) ** 2))[:, None]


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
        for _, kind, entries, place, factors in self._reaching(box):
            polynomials = np.tensordot(matrices[:, entries], kind.polynomials, 1)
            field[place] += transform([own[:, :-1] for own in factors], polynomials)

    def by_matrices(self, potential: np.ndarray, box: Box) -> np.ndarray:
        """The derivative of ∫ V ρ̂."""
        slopes = np.zeros((len(potential), self.starts[-1]))
        for _, kind, entries, place, factors in self._reaching(box):
            integrals = transform([own[:, :-1].T for own in factors], potential[place]).reshape(len(potential), -1)
            slopes[:, entries] = integrals @ kind.polynomials.reshape(kind.size**2, -1).T
        return slopes * self.grid.node_volume

    def forces(self, matrices: np.ndarray, potential: np.ndarray, box: Box) -> np.ndarray:
        """From the same integral."""
        forces = np.zeros_like(self.positions)
        for atom, kind, entries, place, factors in self._reaching(box):
            polynomials, size = np.tensordot(matrices[:, entries], kind.polynomials, 1), kind.degree + 1
            slope = np.eye(size + 1, size, 1) * np.arange(size) - 2 / kind.width**2 * np.eye(size + 1, size, -1)
            for axis in range(3):
                along = [(own @ slope if index == axis else own[:, :-1]).T for index, own in enumerate(factors)]
                forces[atom, axis] = np.sum(polynomials * transform(along, potential[place]))
        return forces * self.grid.node_volume

    def nodes(self, atom: int, box: Box) -> Box:
        assert (kind := self.kinds[atom])
        return overlap(self.grid.cube(self.positions[atom], REACH * kind.width), box)

    def _reaching(self, box: Box) -> Iterator[tuple[int, Multipoles, slice, tuple, list[np.ndarray]]]:
        for atom, kind in enumerate(self.kinds):
            if kind and all(nodes := self.nodes(atom, box)):
                factors = [kind.factors(x) for x in self.grid.offsets(nodes, self.positions[atom])]
                yield atom, kind, slice(*self.starts[atom : atom + 2]), within(nodes, box), factors
