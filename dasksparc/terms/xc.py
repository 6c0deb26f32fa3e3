"""Exchange and correlation of the valence and core densities together.

    E_xc = ∫ e(n, σ)        V_xc = ∂e/∂n - ∇·(2 ∂e/∂σ ∇n)        f_J = ∫ V_xc ∇ρ_core,J

Both derivatives are the grid's, so V_xc is the exact derivative of the discrete energy.
"""

import numpy as np

from dasksparc.grid.mesh import Grid, common, grown, overlap, part_of, within
from dasksparc.kernels import functionals
from dasksparc.terms.interface import Contribution, DensityTerm, Slab

KINDS = {"lda": functionals.PW92, "lda_pz": functionals.PZ81, "pbe": functionals.PBE}


class ExchangeCorrelation(DensityTerm):
    @property
    def halo(self) -> int:
        """A gradient and then a divergence, behind one halo."""
        return 2 * self.grid.halo if self.settings.xc == "pbe" else 0

    def place(self, planes: range) -> np.ndarray:
        box = self.grid.slab(planes)
        core = np.zeros((1, *map(len, box)))
        for atom, kind in enumerate(self.ions.species):
            for place, density in self.ions.spread(atom, kind.core_density, box):
                core[place] += density
        return core

    def potential(self, slab: Slab) -> Contribution:
        density = slab.density + slab.fields / len(slab.density)
        potential, energy = exchange_correlation(self.settings.xc, self.grid, slab.planes, slab.haloed, density)
        return Contribution(slab.planes, potential, {"exchange_correlation": energy})

    def forces(self, slab: Slab) -> np.ndarray:
        ions, grid, box = self.ions, self.grid, self.grid.slab(slab.planes)
        potential, forces = self.potential(slab).potential.mean(axis=0), np.zeros_like(ions.positions)
        for atom, kind in enumerate(ions.species):
            if (core := kind.core_density) and (nodes := ions.patch(atom, core.radius + self._reach, box)):
                haloed = overlap(tuple(grown(line, grid.halo) for line in nodes), grid.box)
                slopes = grid.gradient(core.on(grid.offsets(haloed, ions.positions[atom])), haloed, nodes)
                forces[atom] = np.einsum("axyz,xyz->a", slopes, potential[within(nodes, box)])
        return forces * grid.node_volume

    @property
    def _reach(self) -> float:
        return self.grid.halo * max(self.grid.spacing)


def pointwise(xc: str, density: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """e, ∂e/∂n and ∂e/∂σ. `density` has a row per spin; `sigma` has |∇n|², after |∇n↑|² and |∇n↓|² if there are two."""
    e, by_n, by_sigma = np.zeros(density.shape[1:]), np.zeros(density.shape), np.zeros(sigma.shape)
    n, s, dn, ds = (np.ascontiguousarray(a).reshape(len(a), -1) for a in (density, sigma, by_n, by_sigma))
    evaluate = functionals.unpolarised if len(density) == 1 else functionals.polarised
    evaluate(KINDS[xc], n, s, e.reshape(-1), dn, ds)
    return e, by_n, by_sigma


def exchange_correlation(
    xc: str, grid: Grid, planes: range, haloed: range, density: np.ndarray
) -> tuple[np.ndarray, float]:
    """V_xc for each spin on a slab, and the slab's share of E_xc, from the density with its halo."""
    spins = len(density)
    if xc != "pbe":
        e, potential, _ = pointwise(xc, density, np.zeros((2 * spins - 1, *density.shape[1:])))
        return potential, e.sum() * grid.node_volume

    middle = common(grown(planes, grid.halo), haloed)
    slopes = grid.gradient(density, grid.slab(haloed), grid.slab(middle))
    if spins == 2:
        slopes = [np.concatenate([slope, slope.sum(axis=0, keepdims=True)]) for slope in slopes]
    sigma = slopes[0] ** 2 + slopes[1] ** 2 + slopes[2] ** 2
    e, by_n, by_sigma = pointwise(xc, density[:, part_of(middle, haloed)], sigma)

    own = part_of(planes, middle)
    potential = by_n[:, own].copy()
    by_sigma *= 2
    for axis, flux in enumerate(slopes):
        flux *= by_sigma
        flux = flux if spins == 1 else flux[:2] + flux[2]
        have, want = (middle, planes) if axis == 0 else (grid.box[axis],) * 2
        potential -= grid.derivative(flux if axis == 0 else flux[:, own], axis, have, want)
    return potential, e[own].sum() * grid.node_volume
