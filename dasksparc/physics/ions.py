"""The ions as smooth charges: pseudocharges, self energy and overlap correction, with their forces.

    b_J = -∇²V_J / 4π                      E_self = ½ Σ ∫ b_J V_J
    V_c = Σ (Ṽ_J - V_J)                    E_c = ½ ∫ (b̃ + b) V_c + E_self - ½ Σ ∫ b̃_J Ṽ_J

Paper, §3.2, §3.6 and appendix A. Every function works on one slab, and visits only the atoms that reach it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dasksparc.physics.grid import Box, Grid, grown, overlap, within
from dasksparc.physics.radial import Radial
from dasksparc.physics.species import Species

PSEUDOCHARGE, REFERENCE_CHARGE, CORRECTION_POTENTIAL, CORE_DENSITY = range(4)  # the rows of `ionic_fields`


@dataclass(frozen=True, eq=False)
class Ions:
    grid: Grid
    positions: np.ndarray
    species: tuple[Species, ...]  # one per atom

    def patch(self, atom: int, radius: float, box: Box) -> Box | None:
        """The nodes of a box that lie in the cube around an atom."""
        nodes = overlap(self.grid.cube(self.positions[atom], radius), box)
        return nodes if all(nodes) else None

    def spread(self, atom: int, function: Radial | None, box: Box) -> Iterator[tuple[tuple, np.ndarray]]:
        """Where in a box a function around an atom lies, and its values there; nothing if it misses the box."""
        if function and (nodes := self.patch(atom, function.radius, box)):
            yield within(nodes, box), function.on(self.grid.offsets(nodes, self.positions[atom]))

    def charges(self, box: Box) -> Iterator[tuple[int, tuple, np.ndarray, np.ndarray]]:
        """For each atom that reaches a box: its index, its place in the box, (b_J, b̃_J) and (V_J, Ṽ_J)."""
        for atom, kind in enumerate(self.species):
            if nodes := self.patch(atom, kind.charge_radius, box):
                haloed = tuple(grown(line, self.grid.halo) for line in nodes)
                offsets = self.grid.offsets(haloed, self.positions[atom])
                potentials = np.stack([kind.local.on(offsets), kind.reference.on(offsets)])
                charges = self.grid.laplacian(potentials, haloed, nodes)
                charges /= -4 * np.pi
                yield atom, within(nodes, box), charges, potentials[within(nodes, haloed)]


def ionic_fields(ions: Ions, planes: range) -> tuple[np.ndarray, dict[str, float]]:
    """b, b̃, V_c and the core density on a slab, and the slab's share of the ions' own energies."""
    box = ions.grid.slab(planes)
    fields = np.zeros((4, *map(len, box)))
    own = np.zeros(2)
    for _, place, charges, potentials in ions.charges(box):
        fields[:2][place] += charges
        fields[CORRECTION_POTENTIAL][place] += potentials[1] - potentials[0]
        own += np.einsum("nxyz,nxyz->n", charges, potentials)
    for atom, kind in enumerate(ions.species):
        for place, density in ions.spread(atom, kind.core_density, box):
            fields[CORE_DENSITY][place] += density
    mixed = np.vdot(fields[PSEUDOCHARGE] + fields[REFERENCE_CHARGE], fields[CORRECTION_POTENTIAL])
    half = ions.grid.node_volume / 2
    return fields, {"self": -half * own[0], "overlap_correction": half * (mixed + own[0] - own[1])}


def local_forces(
    ions: Ions, planes: range, haloed: range, fields: np.ndarray, electrostatic: np.ndarray, xc_potential: np.ndarray
) -> np.ndarray:
    """A slab's share of the local force, the overlap correction and the core correction, from fields with a halo.

    The grid's gradient is antisymmetric, so it moves from each atom's functions onto the shared fields, and an atom's
    force on itself drops out:  f_J = -∫ b_J ∇φ + ½ (b_J + b̃_J) ∇V_c + ½ (Ṽ_J - V_J) ∇(b + b̃) + ρ_core,J ∇V_xc.
    """
    grid, box = ions.grid, ions.grid.slab(planes)
    half_correction = fields[CORRECTION_POTENTIAL] / 2
    shared = [electrostatic[0] + half_correction, half_correction, fields[:2].mean(axis=0), xc_potential.mean(axis=0)]
    slopes = np.stack(grid.gradient(np.stack(shared), grid.slab(haloed), box), axis=1)
    forces = np.zeros_like(ions.positions)
    for atom, place, charges, potentials in ions.charges(box):
        for slope, weight in zip(slopes, (*charges, potentials[1] - potentials[0]), strict=False):
            forces[atom] -= np.einsum("axyz,xyz->a", slope[place], weight)
    for atom, kind in enumerate(ions.species):
        for place, density in ions.spread(atom, kind.core_density, box):
            forces[atom] -= np.einsum("axyz,xyz->a", slopes[3][place], density)
    return forces * grid.node_volume
