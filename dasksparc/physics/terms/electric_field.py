"""A uniform electric field F, which acts on the dipole about the origin of the coordinates.

    E = -F · (Σ Z_J R_J - ∫ ρ x)          V = F · (x - c)          f_J = Z_J F

The potential is zero at the box's centre c, so that the levels do not depend on how far the origin is.
"""

from typing import Self

import numpy as np

from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.interface import Contribution, DensityTerm, Slab


class ElectricField(DensityTerm):
    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        return super().of(problem) if problem.settings.field else None

    def potential(self, slab: Slab) -> Contribution:
        grid, field = self.grid, np.array(self.settings.field)
        x, y, z = (line * part for line, part in zip(grid.offsets(grid.slab(slab.planes), grid.centre), field,
                                                     strict=True))
        values = x[:, None, None] + y[:, None] + z
        electrons = np.vdot(values + field @ grid.centre, slab.density.sum(axis=0)) * grid.node_volume
        return Contribution(slab.planes, values[None], {"field": electrons - np.vdot(self.forces(slab),
                                                                                     self.ions.positions)})

    def kernel(self, slab: Slab, channels: np.ndarray) -> None:
        """The energy is linear in the density."""

    def forces(self, slab: Slab) -> np.ndarray:
        """The first slab answers for the ions."""
        valences = [kind.valence * (slab.planes.start == 0) for kind in self.ions.species]
        return np.outer(valences, np.array(self.settings.field))
