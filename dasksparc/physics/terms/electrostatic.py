"""The Coulomb energy of the electrons and the ions' smooth charges b together (paper, §3.2, §3.3 and §3.6).

    E = ½ ∫ (ρ + b) φ          -∇²φ = 4π (ρ + b)          f_J = -∫ b_J ∇φ = ∫ φ ∇b_J

The paper's b_J is -∇²V_J / 4π. The smooth discretisation's is a Gaussian, and `short_range` has the rest of V_J.
"""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.grid.mesh import Box, Grid, within
from dasksparc.physics.grid.poisson import electrostatic_potential
from dasksparc.physics.terms.interface import Contribution, DensityTerm, Kernel, Slab, on_charge
from dasksparc.settings import Settings

CHARGE = attrgetter("charge")
POISSON_ORDER = 24  # the density has shorter waves than the orbitals, and the direct solver takes any order alike


class PseudochargeElectrostatics(DensityTerm):
    discretisation = "paper"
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
        return _coulomb(self.grid, self.settings, slab)

    def kernel(self, slab: Slab, channels: np.ndarray) -> Kernel | None:
        return on_charge(channels, Interaction(self.grid).potential)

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


class GaussianElectrostatics(DensityTerm):
    discretisation = "smooth"
    whole_grid = True

    def place(self, planes: range) -> np.ndarray:
        return self.ions.total(CHARGE, self.grid.slab(planes))

    def potential(self, slab: Slab) -> Contribution:
        return _coulomb(self._poisson_grid, self.settings, slab)

    def kernel(self, slab: Slab, channels: np.ndarray) -> Kernel | None:
        return on_charge(channels, Interaction(self._poisson_grid).potential)

    @property
    def _poisson_grid(self) -> Grid:
        return replace(self.grid, order=max(self.grid.order, POISSON_ORDER))

    def forces(self, slab: Slab) -> np.ndarray:
        assert slab.potential is not None
        return self.ions.forces(CHARGE, self.grid.slab(slab.planes), slab.potential)


def _coulomb(grid: Grid, settings: Settings, slab: Slab) -> Contribution:
    assert settings.boundary
    charge = slab.density.sum(axis=0) + slab.fields[0]
    phi = electrostatic_potential(grid, charge, settings.boundary)
    return Contribution(slab.planes, phi[None], {"electrostatic": np.vdot(phi, charge) * grid.node_volume / 2})
