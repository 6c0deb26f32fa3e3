"""The projector augmented-wave method: in each atom's sphere, the true energy takes the place of the smooth one.

    E = Ẽ + Σ_J (E¹_J(D) - Ẽ¹_J(D))          S = 1 + Σ |p_i⟩ q_ij ⟨p_j|

The other terms make Ẽ on the grid. `one_centre` and `sphere_xc` have the rest, with the frozen core's energy, so the
sum is that of all electrons. Within a sphere, a range-separated interaction differs from 1/r by nearly a constant,
which drops out of the difference.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dasksparc.functionals.names import functional
from dasksparc.physics.ions.compensation import Compensation
from dasksparc.physics.ions.species import Channels
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.terms.interface import Energies, OnSiteTerm
from dasksparc.physics.terms.neighbour_ions import NeighbourIons
from dasksparc.physics.terms.one_centre import OneCentre, expanded, one_centre
from dasksparc.physics.terms.sphere_xc import SphereQuadrature, sphere_quadrature


@dataclass(frozen=True, eq=False)
class AugmentedWaves(OnSiteTerm):
    atoms: dict[int, tuple[OneCentre, SphereQuadrature]]
    name = "augmentation"

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        kinds = enumerate(zip(problem.potentials, problem.ions.species, strict=True))
        tamed = functional(problem.settings.xc).has_poles
        atoms = {atom: (one_centre(potential, species), sphere_quadrature(potential.augmentation, problem.spins, tamed))
                 for atom, (potential, species) in kinds if potential.augmentation}
        return cls(problem.ions, problem.settings, atoms) if atoms else None

    @cached_property
    def compensation(self) -> Compensation | None:
        return self.ions.compensation

    def channels(self, atom: int) -> Channels:
        return self.ions.species[atom].projectors if atom in self.atoms else ()

    def operator(self) -> Projectors:
        """It has no fixed part. The free atoms' matrices tell which points matter least."""
        whole, own = self._sampled(), [centre.augmentation for centre, _ in self.atoms.values()]
        typical, q = (np.concatenate([expanded(kind, getattr(kind, name)).ravel() for kind in own])
                      for name in ("screened_matrix", "overlaps"))
        deep = tuple(atom for atom, (centre, _) in self.atoms.items() if centre.augmentation.deep)
        return replace(replace(whole, matrices=typical, overlaps=q, deep=deep).with_rough(), matrices=whole.matrices)

    def first_matrices(self, atom: int, moment: float) -> np.ndarray:
        if atom not in self.atoms:
            return super().first_matrices(atom, moment)
        total, unpaired = self.atoms[atom][0].free_atom
        return total[None] if self.spins == 1 else np.array([total + moment * unpaired, total - moment * unpaired]) / 2

    def site(self, atom: int, matrices: np.ndarray) -> tuple[Energies, np.ndarray]:
        (centre, sphere), total = self.atoms[atom], matrices.sum(axis=0)
        xc, slopes = sphere.integrate(self.settings.xc, matrices)
        energy, slope = centre.electrostatic(total)
        neighbours = self._neighbours.matrix(atom)
        slopes += slope + neighbours
        energies = {"exchange_correlation": xc, "electrostatic": float(np.vdot(neighbours, total)),
                    "augmentation": energy, "frozen_core": centre.augmentation.core_energy}
        if share := sum(functional(self.settings.xc).exact_exchange[:2]):
            energy, slope = centre.exchange(matrices)
            energies["exact_exchange"] = share * energy
            slopes += share * slope
        return energies, slopes

    def site_forces(self, matrices: np.ndarray) -> np.ndarray:
        return self._neighbours.forces({atom: self.block(atom, matrices).sum(axis=0) for atom in self.atoms})

    @cached_property
    def _neighbours(self) -> NeighbourIons:
        return NeighbourIons(self.ions)
