"""What the grid needs to know of one pseudopotential: its tables, ready to interpolate."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dasksparc.grid.mesh import Grid, grown
from dasksparc.grid.radial import Multiplet, Radial, nodes_needed
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import PseudoAtom, Shell, pseudo_atom

LARGEST_PSEUDOCHARGE = 12.0  # Bohr


@dataclass(frozen=True, eq=False)
class Species:
    valence: float
    local: Radial  # V_J
    reference: Radial  # Ṽ_J, whose charges do not overlap
    charge_radius: float  # half the side of the cube that holds b_J and b̃_J
    core_density: Radial | None
    atom_density: Radial
    open_shell: Radial  # the density of one unpaired electron
    projectors: tuple[tuple[float, Multiplet], ...]  # with γ
    orbitals: tuple[tuple[float, Multiplet], ...]  # with the atom's level


@lru_cache(maxsize=64)
def species(potential: Pseudopotential, grid: Grid, charge_tolerance: float, reference_radius: float) -> Species:
    step, atom = potential.step, pseudo_atom(potential)
    local = Radial.through(potential.local, step, -potential.valence)
    reference = reference_potential(potential.valence, reference_radius)
    core = potential.core_density
    return Species(
        valence=potential.valence,
        local=local,
        reference=reference,
        charge_radius=max(pseudocharge_radius(v, grid, charge_tolerance) for v in (local, reference)),
        core_density=None if core is None else Radial.through(core[: nodes_needed(core, 1e-13)], step),
        atom_density=Radial.through(atom.density[: nodes_needed(atom.density, 1e-8)], atom.step),
        open_shell=_open_shell(atom),
        projectors=tuple(
            (p.energy, Multiplet.through(p.l, p.values[: round(p.radius / step) + 2], step))
            for p in potential.projectors
        ),
        orbitals=tuple((shell.level, _confined(shell, atom)) for shell in atom.shells),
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


def _open_shell(atom: PseudoAtom) -> Radial:
    """Each shell counts as far as Hund's rule would polarise it; in a closed-shell atom, the highest one does."""
    shells = [shell for shell in atom.shells if shell.occupation]
    weights = np.array([min(shell.occupation, 4 * shell.l + 2 - shell.occupation) for shell in shells], float)
    weights[-1] += 0.01
    density = weights @ np.square([shell.values for shell in shells]) / (4 * np.pi * weights.sum())
    return Radial.through(density[: nodes_needed(density, 1e-8)], atom.step)


def _confined(shell: Shell, atom: PseudoAtom) -> Multiplet:
    """An atomic orbital for the first guess, brought smoothly to zero where a thousandth of its weight remains."""
    r = atom.step * np.arange(len(shell.values))
    weight = np.cumsum((r * shell.values) ** 2)
    end = min(np.searchsorted(weight, 0.999 * weight[-1]) + round(1.5 / atom.step), round(9 / atom.step), len(r) - 1)
    taper = np.sin(np.pi / 2 * np.minimum((r[end] - r[: end + 1]) / 2, 1)) ** 2
    return Multiplet.through(shell.l, shell.values[: end + 1] * taper, atom.step)
