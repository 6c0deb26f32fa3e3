"""One pseudopotential in the paper's discretisation: its tables as they are, and the cube that holds its charge."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dasksparc.physics.grid.mesh import Grid, grown
from dasksparc.physics.grid.radial import Multiplet, Radial
from dasksparc.physics.ions.species import Species, shared_tables
from dasksparc.pseudo.potential import Pseudopotential

LARGEST_PSEUDOCHARGE = 12.0  # Bohr


@dataclass(frozen=True, eq=False)
class PaperSpecies(Species):
    local: Radial  # V_J
    reference: Radial  # Ṽ_J, whose charges do not overlap
    charge_radius: float  # half the side of the cube that holds b_J and b̃_J


@lru_cache(maxsize=64)
def paper_species(potential: Pseudopotential, grid: Grid, tolerance: float, reference_radius: float) -> PaperSpecies:
    step = potential.step
    local = Radial.through(potential.local, step, -potential.valence)
    reference = reference_potential(potential.valence, reference_radius)
    return PaperSpecies(
        **shared_tables(potential, 1e-13),
        projectors=tuple((p.energy, Multiplet.through(p.l, p.values[: round(p.radius / step) + 2], step))
                         for p in potential.projectors),
        multipoles=None,
        local=local,
        reference=reference,
        charge_radius=max(pseudocharge_radius(v, grid, tolerance) for v in (local, reference)),
    )


def reference_potential(valence: float, radius: float) -> Radial:
    """The potential of a smooth charge within `radius`: a polynomial that joins -Z/r with four derivatives."""
    u = np.linspace(0, 1, 501)
    inside = (9 * u**7 - 30 * u**6 + 28 * u**5 - 14 * u**2 + 12) / 5
    return Radial.through(-valence / radius * inside, radius / 500, -valence)


def pseudocharge_radius(potential: Radial, grid: Grid, tolerance: float) -> float:
    """The half-side beyond which every cube holds the ion's charge to a relative tolerance (paper, §3.2)."""
    probe = Grid((0.0, 0.0, 0.0), grid.spacing, grid.shape, grid.order)
    largest = min(potential.radius + (grid.halo + 8) * max(grid.spacing), LARGEST_PSEUDOCHARGE)
    octant = tuple(range(nodes.stop) for nodes in probe.cube(np.zeros(3), largest))
    haloed = tuple(grown(nodes, grid.halo) for nodes in octant)
    charge = probe.laplacian(potential.on(probe.offsets(haloed, np.zeros(3))), haloed, octant)
    for axis in range(3):  # the other seven octants are mirror images
        charge = 2 * charge.cumsum(axis) - charge.take([0], axis)
    radii = np.arange(largest, 0, -min(grid.spacing))[::-1]
    enclosed = charge[tuple(np.floor(radii / h).astype(int).clip(max=n - 1)
                            for h, n in zip(grid.spacing, charge.shape, strict=True))]
    error = abs(enclosed * grid.node_volume / (-4 * np.pi * potential.tail) - 1)
    return float(radii[min(np.flatnonzero(error > tolerance).max(initial=0) + 2, len(radii) - 1)])
