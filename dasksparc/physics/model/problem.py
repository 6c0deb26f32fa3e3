"""One calculation with nothing left to choose: atoms, potentials, grid and resolved settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from ase.formula import Formula
from ase.symbols import symbols2numbers

from dasksparc.errors import InputError
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.grid.points import REACH
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.ions.pseudocharge import paper_species
from dasksparc.physics.ions.smooth import smooth_species
from dasksparc.physics.model.spheres import sphere_radii
from dasksparc.physics.orbitals.guess import atomic_orbital_count
from dasksparc.physics.orbitals.occupations import Smearing
from dasksparc.physics.solvation.cavity import cavity_radii
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.settings import Settings
from dasksparc.solvents import solvent

NEAREST_FACE = 1.0  # Bohr: nearer than this, the box cuts through an atom's core
FEWEST_FOR_BASIS = 10  # atoms; fewer may lack an orbital of some symmetry, and their guesses are cheap


@dataclass(frozen=True, eq=False)
class Problem:
    symbols: tuple[str, ...]
    positions: np.ndarray  # Bohr, in the input's frame and order
    moments: np.ndarray  # the first guess of each atom's spin, in Bohr magnetons
    potentials: tuple[Pseudopotential, ...]  # one per atom
    grid: Grid
    settings: Settings  # None may remain only in pseudo, spin, vacuum, degree and filter_cutoff
    title: str = ""

    @property
    def valences(self) -> np.ndarray:
        return np.array([potential.valence for potential in self.potentials])

    @property
    def electrons(self) -> float:
        return float(self.valences.sum() - (self.settings.charge or 0))

    @property
    def spins(self) -> int:
        return 2 if self.settings.polarized else 1

    @property
    def states(self) -> int:
        """For each spin, at the start."""
        assert self.settings.states
        return self.settings.states

    @property
    def formula(self) -> str:
        return formula(self.symbols)

    @cached_property
    def smearing(self) -> Smearing:
        return Smearing(self.settings.smearing_type, self.settings.smearing, self.electrons, self.settings.spin)

    @cached_property
    def radii(self) -> np.ndarray | None:
        """Of the spheres in which the orbitals live, if not in the whole box."""
        spheres = self.settings.domain == "spheres"
        return sphere_radii(self.grid, self.positions, self.potentials, self.settings) if spheres else None

    @cached_property
    def domain(self) -> Domain:
        return Domain.around(self.grid, self.positions, self.radii)

    @cached_property
    def ions(self) -> Ions:
        grid, settings = self.grid, self.settings
        if settings.smooth:
            return Ions(grid, self.positions, tuple(smooth_species(p, max(grid.spacing)) for p in self.potentials),
                        self.radii)
        assert settings.reference_radius
        kinds = (paper_species(p, grid, settings.charge_tolerance, settings.reference_radius) for p in self.potentials)
        return Ions(grid, self.positions, tuple(kinds), self.radii)

    def starts_sparse(self, states: int) -> bool:
        """Whether the first orbitals are found in the basis of atomic ones, and not from guesses on the grid."""
        return len(self.symbols) >= FEWEST_FOR_BASIS and atomic_orbital_count(self.potentials) >= states

    @property
    def guesses(self) -> int:
        """How many orbitals the first pass has; more would set the peak of memory."""
        atomic = 0 if len(self.symbols) >= FEWEST_FOR_BASIS else atomic_orbital_count(self.potentials)
        return min(max(atomic, self.states), math.ceil(1.9 * self.states), self.grid.size // 2)

    def unrestricted(self) -> Self:
        """With the two spins free to differ, and a test of whether they should."""
        return replace(self, settings=self.settings.replace(polarized=True, stability=True))

    def moved(self, positions: np.ndarray) -> Self:
        """The same atoms elsewhere on the same grid."""
        check_inside(self.symbols, positions, self.grid, self.settings)
        return replace(self, positions=np.array(positions, float))


def formula(symbols: Sequence[str]) -> str:
    return Formula.from_list(list(symbols)).format("metal")


def least_clearance(symbols: Sequence[str], spacing: float, settings: Settings) -> np.ndarray:
    """From each atom to the box's faces. A solvent's cavity must lie inside, with the nodes that carry its charges."""
    if not settings.solvent:
        return np.full(len(symbols), NEAREST_FACE)
    return cavity_radii(np.array(symbols2numbers(symbols)), solvent(settings.solvent)) + REACH * spacing


def check_inside(symbols: Sequence[str], positions: np.ndarray, grid: Grid, settings: Settings) -> None:
    clearance, needed = grid.clearance(positions), least_clearance(symbols, max(grid.spacing), settings)
    atom = int(np.argmin(clearance - needed))
    if not clearance[atom] >= needed[atom]:
        where = "outside" if clearance[atom] < 0 else f"only {clearance[atom]:.2f} Bohr from a face of"
        spans = ", ".join(f"{low:.4g} to {low + n:.4g}" for low, n in zip(grid.origin, grid.lengths, strict=True))
        raise InputError(
            f"Atom {atom} ({symbols[atom]}) is {where} the box, which spans {spans} Bohr. "
            f"It needs {needed[atom]:.1f}. Enlarge the cell or the vacuum, or centre the atoms in the cell."
        )
