"""What a term of the energy must say of itself. Its kind tells the graph builders what it needs.

A term is a small frozen object for one geometry. It travels to the workers, and its methods take and return plain
arrays. Each `energies` maps keys of `Result.energy_terms` to Ha, and equal keys add up. Forces are (atoms, 3).
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dasksparc.physics.grid.mesh import Grid, common, part_of
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.interaction import Interaction
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.settings import Settings
from dasksparc.threads import in_slices

Energies = dict[str, float]


@dataclass(frozen=True, eq=False)
class Term:
    ions: Ions
    settings: Settings
    discretisation: ClassVar[str | None] = None  # the only one that has this term

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None if the calculation has no such term."""
        wanted = cls.discretisation in (None, problem.settings.discretisation)
        return cls(problem.ions, problem.settings) if wanted else None

    @property
    def grid(self) -> Grid:
        return self.ions.grid

    @property
    def spins(self) -> int:
        return 2 if self.settings.polarized else 1


class PositionTerm(Term):
    """Needs only the atoms, so it is evaluated once for each geometry."""

    by_slab: ClassVar[bool] = False  # whether it is an integral that the slabs share; else `planes` are all

    def evaluate(self, planes: range) -> tuple[Energies, np.ndarray]:
        """The energies and the forces."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Slab:
    """What a density term is given. The arrays are (rows, haloed planes, ny, nz), and must not be changed."""

    planes: range  # along x: the term answers for these
    haloed: range
    density: np.ndarray  # a row for each spin
    fields: np.ndarray  # those of `place`
    potential: np.ndarray | None = None  # for the forces of a term that takes the whole grid: its own
    tau: np.ndarray | None = None  # the kinetic energy density of each spin, if any term takes it

    @classmethod
    def of(cls, spins: int, planes: range, haloed: range, rows: np.ndarray, *more: np.ndarray) -> Self:
        """From the rows that an SCF mixes: the densities, and then any kinetic energy densities."""
        slab = cls(planes, haloed, rows[:spins], *more)
        return replace(slab, tau=rows[spins:]) if len(rows) > spins else slab

    @property
    def own(self) -> tuple[slice, slice]:
        """The index of the planes without their halo."""
        return slice(None), part_of(self.planes, self.haloed)


@dataclass(frozen=True, eq=False)
class Contribution:
    planes: range  # a slab's own, or any of its haloed ones; contributions add up where they overlap
    potential: np.ndarray  # (spins or 1, planes, ny, nz)
    energies: Energies
    by_tau: np.ndarray | None = None  # likewise, the derivative by the kinetic energy density


class DensityTerm(Term):
    """Needs the density, and adds to the local potential."""

    whole_grid: ClassVar[bool] = False  # whether `potential` couples all planes, and so is one task, with threads

    @property
    def takes_tau(self) -> bool:
        """Whether it needs the kinetic energy density."""
        return False

    @property
    def halo(self) -> int:
        """The planes that it needs on either side of a slab."""
        return 0

    def place(self, planes: range) -> np.ndarray:
        """Fields (rows, planes, ny, nz) that stay on the workers while the atoms stand still."""
        return np.zeros((0, len(planes), *self.grid.shape[1:]))

    def potential(self, slab: Slab) -> Contribution:
        """The slab's share of the energy, and that share's derivative by the density."""
        raise NotImplementedError

    def forces(self, slab: Slab) -> np.ndarray:
        """The slab's share."""
        raise NotImplementedError


class PairTerm(Term):
    """An energy -½ Σ g_i f_j (ij|ji) of the orbitals' pairs, whose operator they make themselves. There may be one."""

    name: ClassVar[str]  # among the energies

    def interaction(self) -> Interaction:
        raise NotImplementedError

    def lag(self, drift: float) -> float:
        """The residual that a coarse grid hides, if the density has drifted so far since the last whole operator."""
        return drift

    def local_model(self, density: np.ndarray) -> np.ndarray:
        """A potential that changes with the density about as the operator does. It steers the SCF, and drops out."""
        return np.zeros_like(density)


class OrbitalTerm(Term):
    """Adds an operator to the Hamiltonian, so its energy is part of the band energy. Its forces need the orbitals."""

    def operator(self) -> Projectors:
        raise NotImplementedError

    def forces(self, operator: Projectors, orbitals: Iterator[tuple[float, np.ndarray]], dtype: np.dtype) -> np.ndarray:
        """The share of some orbitals: pairs of an occupation and a padded orbital, which the next overwrites."""
        raise NotImplementedError


def contribution(term: DensityTerm, slab: Slab) -> Contribution:
    """With "double_counting", -∫ V ρ, which takes the term's potential out of the band energy again."""
    made = term.potential(slab)
    planes = part_of(made.planes, slab.haloed)
    density = slab.density[:, planes]
    counted = sum(map(np.vdot, np.broadcast_to(made.potential, density.shape), density))
    if made.by_tau is not None and slab.tau is not None:
        counted += np.vdot(made.by_tau, slab.tau[:, planes])
    return replace(made, energies=made.energies | {"double_counting": -counted * term.grid.node_volume})


def total_potential(shape: tuple[int, ...], spins: int, contributions: Iterable[Contribution]) -> np.ndarray:
    """With the rows that `Slab.of` takes."""
    values, parts = np.zeros(shape), list(contributions)

    def add(share: slice) -> None:
        for made in parts:
            if planes := common(made.planes, range(share.start, share.stop)):
                target, source = values[:, planes.start : planes.stop], part_of(planes, made.planes)
                target[:spins] += made.potential[:, source]
                if made.by_tau is not None:
                    target[spins:] += made.by_tau[:, source]

    in_slices(add, shape[1], values.size)
    return values


def total_energies(shares: Iterable[Energies]) -> Energies:
    energies: Counter = Counter()
    for share in shares:
        energies.update(share)
    return {name: float(energy) for name, energy in energies.items()}
