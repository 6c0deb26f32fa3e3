"""The local pseudopotential less that of its Gaussian charge, in the smooth discretisation.

    E = ∫ V_outer ρ + ∫ V_inner (I (ρ - ρ_model) + ρ_model)

The second integral is over the finer grid of `spheres`. E is linear in ρ, so its potential V_outer + Iᵀ V_inner is made
once for each geometry. That is the double grid of Ono and Hirose, Phys. Rev. Lett. 82, 5016.
"""

from operator import attrgetter

import numpy as np

from dasksparc.physics.grid.mesh import common, grown, overlap, within
from dasksparc.physics.grid.refinement import REACH
from dasksparc.physics.terms.interface import Contribution, DensityTerm, Slab
from dasksparc.physics.terms.spheres import MODEL, sphere_points

INNER, OUTER = attrgetter("inner_potential"), attrgetter("outer_potential")


class ShortRange(DensityTerm):
    discretisation = "smooth"
    smooth_density = True

    @property
    def halo(self) -> int:
        return REACH

    def place(self, planes: range) -> np.ndarray:
        """The potential, and the energy of what the nodes miss of the model, shared evenly among them."""
        grid, box = self.grid, self.grid.slab(planes)
        fields = np.zeros((2, *map(len, box)))
        for points, ions in sphere_points(self.ions, common(grown(planes, REACH), grid.box[0])):
            if all(own := overlap(points.nodes, box)):
                inner = ions.total(INNER, points.box) * (points.grid.node_volume / grid.node_volume)
                fields[:1][within(own, box)] += points.spread(inner[None])[within(own, points.nodes)]
        exact = sum(np.vdot(ions.total(INNER, points.box), ions.total(MODEL, points.box)) * points.grid.node_volume
                    for points, ions in sphere_points(self.ions, planes))
        fields[1] = (exact / grid.node_volume - np.vdot(fields[0], self.ions.total(MODEL, box))) / fields[1].size
        fields[:1] += self.ions.total(OUTER, box)
        return fields

    def potential(self, slab: Slab) -> Contribution:
        potential, missed = slab.fields[slab.own]
        energy = np.vdot(potential, slab.density[slab.own].sum(axis=0)) + missed.sum()
        return Contribution(slab.planes, potential[None], {"electrostatic": energy * self.grid.node_volume})

    def kernel(self, slab: Slab, channels: np.ndarray) -> None:
        """The energy is linear in the density."""

    def forces(self, slab: Slab) -> np.ndarray:
        haloed, density = self.grid.slab(slab.haloed), slab.density.sum(axis=0, keepdims=True)
        forces = self.ions.forces(OUTER, self.grid.slab(slab.planes), density[slab.own])
        density -= self.ions.total(MODEL, haloed)
        by_model = np.zeros_like(density)
        for points, ions in sphere_points(self.ions, slab.planes):
            nodes, inner = within(points.nodes, haloed), ions.total(INNER, points.box)
            fine_density = points.sample(density[nodes], gradient=False)[0] + ions.total(MODEL, points.box)
            forces += ions.forces(INNER, points.box, fine_density) + ions.forces(MODEL, points.box, inner)
            by_model[nodes] -= points.spread(inner[None]) * (points.grid.node_volume / self.grid.node_volume)
        return forces + self.ions.forces(MODEL, haloed, by_model)
