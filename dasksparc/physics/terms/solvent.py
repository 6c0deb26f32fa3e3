"""The SMD solvent: a dielectric around the molecule's cavity, and the energy of the first shell.

    v = φ[ρ + b] on the surface          E = ½ q·v          V = φ[q]          f_J = ∫ V ∇b_J - ∂E/∂R_J

`solvation.cavity` gives the surface charges q. The ions' charges b are narrow here, so that they lie within the cavity.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from ase.symbols import symbols2numbers

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.grid.points import Points
from dasksparc.physics.grid.poisson import electrostatic_potential
from dasksparc.physics.grid.radial import Radial
from dasksparc.physics.ions.band_limit import STEP, radii
from dasksparc.physics.ions.species import Species
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.solvation.cavity import Cavity, cavity_radii
from dasksparc.physics.solvation.first_shell import first_shell
from dasksparc.physics.terms.interface import Contribution, DensityTerm, Energies, Kernel, PositionTerm, Slab, on_charge
from dasksparc.solvents import Solvent, solvent

ION_WIDTH = 1.5  # spacings
NAME = "solvent_polarisation"  # of its energy, and of its memory: v and its gradient


@dataclass(frozen=True, eq=False)
class ReactionField(DensityTerm):
    numbers: np.ndarray
    liquid: Solvent
    whole_grid = True

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        if not (name := problem.settings.solvent):
            return None
        return cls(problem.ions, problem.settings, np.array(symbols2numbers(problem.symbols)), solvent(name))

    @cached_property
    def _surface(self) -> tuple[Cavity, Points]:
        cavity = Cavity(self.ions.positions, cavity_radii(self.numbers, self.liquid), self.liquid.permittivity)
        return cavity, Points(self.grid, cavity.points)

    @cached_property
    def _charges(self) -> dict[Species, Radial]:
        width = ION_WIDTH * max(self.grid.spacing)
        bell = np.exp(-((radii(4.6 * width) / width) ** 2)) / (np.sqrt(np.pi) * width) ** 3
        return {kind: Radial.through(-kind.valence * bell, STEP) for kind in set(self.ions.species)}

    def place(self, planes: range) -> np.ndarray:
        return self.ions.total(self._charges.get, self.grid.slab(planes))

    def potential(self, slab: Slab) -> Contribution:
        """With the direct sum at the faces, since the surface is too near them for multipoles."""
        cavity, points = self._surface
        felt = points.sample(electrostatic_potential(self.grid, slab.density.sum(axis=0) + slab.fields[0], "direct"))
        charges = cavity.charges(felt[:, 0])
        reaction = electrostatic_potential(self.grid, points.spread(charges), "direct")
        return Contribution(slab.planes, reaction[None], {NAME: float(charges @ felt[:, 0]) / 2}, memory={NAME: felt})

    def forces(self, slab: Slab) -> np.ndarray:
        """The first slab answers for the surface."""
        assert slab.potential is not None
        forces = self.ions.forces(self._charges.get, self.grid.slab(slab.planes), slab.potential)
        if slab.planes.start == 0:
            forces += self._surface[0].forces(slab.memory[NAME][:, 0], slab.memory[NAME][:, 1:])
        return forces

    def kernel(self, slab: Slab, channels: np.ndarray) -> Kernel | None:
        """Only the solvent's electrons can follow light, so its permittivity is the optical one."""
        cavity = Cavity(self.ions.positions, cavity_radii(self.numbers, self.liquid), self.liquid.optical_permittivity)
        return on_charge(channels, partial(_reaction, Interaction(self.grid), cavity, self._surface[1]))


def _reaction(coulomb: Interaction, cavity: Cavity, points: Points, density: np.ndarray) -> np.ndarray:
    felt = points.sample(coulomb.potential(density).astype(float))[:, 0]
    return coulomb.potential(points.spread(cavity.charges(felt)))


@dataclass(frozen=True, eq=False)
class FirstShell(PositionTerm):
    numbers: np.ndarray
    liquid: Solvent

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        field = ReactionField.of(problem)
        return cls(field.ions, field.settings, field.numbers, field.liquid) if field and field.liquid.name else None

    def evaluate(self, planes: range) -> tuple[Energies, np.ndarray]:
        energy, forces = first_shell(self.numbers, self.ions.positions, self.liquid)
        return {"solvent_first_shell": energy}, forces
