"""The Coulomb energy of the electrons and the ions' smooth charges b together (paper, §3.2, §3.3 and §3.6).

    E = ½ ∫ (ρ + b) φ          -∇²φ = 4π (ρ + b)          b_J = -∇²V_J / 4π          f_J = -∫ b_J ∇φ
"""

from collections.abc import Iterator

import numpy as np

from dasksparc.grid.mesh import Box, within
from dasksparc.grid.poisson import electrostatic_potential
from dasksparc.terms.interface import Contribution, DensityTerm, Slab


class PseudochargeElectrostatics(DensityTerm):
    whole_grid = True

    @property
    def halo(self) -> int:
        return self.grid.halo

    def place(self, planes: range) -> np.ndarray:
        box = self.grid.slab(planes)
        total = np.zeros((1, *map(len, box)))
        for _, place, charge in self._charges(box):
            total[place] += charge
        return total

    def potential(self, slab: Slab) -> Contribution:
        assert self.settings.boundary
        charge = slab.density.sum(axis=0) + slab.fields[0]
        phi = electrostatic_potential(self.grid, charge, self.settings.boundary)
        return Contribution(slab.planes, phi[None], {"electrostatic": np.vdot(phi, charge) * self.grid.node_volume / 2})

    def forces(self, slab: Slab) -> np.ndarray:
        assert slab.potential is not None
        grid, box = self.grid, self.grid.slab(slab.planes)
        slopes = np.stack(grid.gradient(slab.potential[0], grid.slab(slab.haloed), box))
        forces = np.zeros_like(self.ions.positions)
        for atom, place, charge in self._charges(box):
            forces[atom] -= np.einsum("axyz,xyz->a", slopes[place], charge)
        return forces * grid.node_volume

    def _charges(self, box: Box) -> Iterator[tuple[int, tuple, np.ndarray]]:
        for atom, kind in enumerate(self.ions.species):
            for nodes, charges, _ in self.ions.pseudocharges(atom, (kind.local,), box):
                yield atom, within(nodes, box), charges[0]
