"""Exchange and correlation of the valence and core densities together.

    E_xc = ∫ e(n, ∇n)        V_xc = ∂e/∂n - ∇·∂e/∂∇n        f_J = ∫ V_xc ∇ρ_core,J

The paper sums e over the nodes. The smooth discretisation gives the nodes a share w of it, which vanishes near each
nucleus, and sums (1 - w) e on the finer grid of `spheres`. Either way, V_xc is the exact derivative of the sum.
"""

from operator import attrgetter

import numpy as np

from dasksparc.grid.mesh import grown, overlap, within
from dasksparc.grid.refinement import REACH, FinePoints, Nodes
from dasksparc.ions.placement import Ions
from dasksparc.terms.functionals import integrand, needs_gradient
from dasksparc.terms.interface import Contribution, DensityTerm, Slab
from dasksparc.terms.spheres import MODEL, sphere_points

CORE, FINE_DENSITY, LOG_SHARE = map(attrgetter, ("core_density", "fine_density", "log_coarse_share"))
NEGLIGIBLE_SHARE = 1e-9


class ExchangeCorrelation(DensityTerm):
    discretisation = "paper"

    @property
    def halo(self) -> int:
        return self.grid.halo if needs_gradient(self.settings.xc) else 0

    def place(self, planes: range) -> np.ndarray:
        return self.ions.total(CORE, self.grid.slab(planes))

    def potential(self, slab: Slab) -> Contribution:
        xc, nodes = self.settings.xc, Nodes(self.grid, self.grid.slab(slab.planes), self.grid.slab(slab.haloed))
        e, derivatives = integrand(xc, nodes.sample(slab.density + slab.fields / len(slab.density), needs_gradient(xc)))
        energy = e.sum() * self.grid.node_volume
        return Contribution(slab.haloed, nodes.spread(derivatives), {"exchange_correlation": energy})

    def forces(self, slab: Slab) -> np.ndarray:
        """With the grid's own gradient."""
        ions, grid, box = self.ions, self.grid, self.grid.slab(slab.haloed)
        potential, forces = self.potential(slab).potential.mean(axis=0), np.zeros_like(ions.positions)
        for atom, core in enumerate(map(CORE, ions.species)):
            if core and (nodes := ions.patch(atom, core.radius + grid.halo * max(grid.spacing), box)):
                haloed = overlap(tuple(grown(line, grid.halo) for line in nodes), grid.box)
                slopes = grid.gradient(core.on(grid.offsets(haloed, ions.positions[atom])), haloed, nodes)
                forces[atom] = np.einsum("axyz,xyz->a", slopes, potential[within(nodes, box)])
        return forces * grid.node_volume


class RefinedExchangeCorrelation(DensityTerm):
    discretisation = "smooth"

    @property
    def halo(self) -> int:
        return max(self.grid.halo, REACH)

    def place(self, planes: range) -> np.ndarray:
        return self.ions.total(MODEL, self.grid.slab(planes))

    def potential(self, slab: Slab) -> Contribution:
        return self._integrate(slab, None)

    def forces(self, slab: Slab) -> np.ndarray:
        forces = np.zeros_like(self.ions.positions)
        self._integrate(slab, forces)
        return forces

    def _integrate(self, slab: Slab, forces: np.ndarray | None) -> Contribution:
        """Adds to the forces too, if there are any."""
        grid, haloed = self.grid, self.grid.slab(slab.haloed)
        smoother, potential, energy = slab.density - slab.fields / len(slab.density), np.zeros_like(slab.density), 0.0
        for points, ions in sphere_points(self.ions, slab.planes):
            nodes = within(points.nodes, haloed)
            share, derivative = self._share(points, ions, smoother[nodes], forces)
            potential[nodes] += derivative * (points.grid.node_volume / grid.node_volume)
            energy += share
        if forces is not None:
            forces -= self.ions.forces(MODEL, haloed, potential.mean(axis=0, keepdims=True))
        share, derivative = self._share(Nodes(grid, grid.slab(slab.planes), haloed), self.ions, slab.density, forces)
        potential += derivative
        return Contribution(slab.haloed, potential, {"exchange_correlation": energy + share})

    def _share(
        self, points: Nodes | FinePoints, ions: Ions, field: np.ndarray, forces: np.ndarray | None
    ) -> tuple[float, np.ndarray]:
        """Some points' share of the energy, and its integrand's derivative by the field."""
        xc, box, fine = self.settings.xc, points.box, isinstance(points, FinePoints)
        background, gradient = FINE_DENSITY if fine else CORE, needs_gradient(xc)
        coarse = np.exp(ions.total(LOG_SHARE, box)[0])
        share = 1 - coarse if fine else coarse
        density = points.sample(field, gradient)
        atoms = ions.total(background, box, gradient)[:, None]
        density += atoms if len(field) == 1 else atoms / 2
        density[0] *= share > NEGLIGIBLE_SHARE  # an empty point costs nothing
        e, derivatives = integrand(xc, density)
        derivatives *= share
        if forces is not None:
            forces += ions.forces(background, box, derivatives.mean(axis=1))
            forces += ions.forces(LOG_SHARE, box, (e * coarse)[None]) * (-1 if fine else 1)
        return np.vdot(e, share) * points.grid.node_volume, points.spread(derivatives)
