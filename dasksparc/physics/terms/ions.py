"""The ions' repulsion Σ Z Z'/R, less what the electrostatic term counts of it.

In the smooth discretisation that term has Gaussian charges of width a, so the rest is an exact sum:

    E_self = Σ Z² / (√(2π) a)          E_c = Σ Z Z' erfc(R / √2 a) / R

In the paper's (§3.2, §3.6 and appendix A) it is an integral. The pseudocharges b_J repel themselves, and where
they overlap they do not repel as points. Reference charges b̃_J, which do not overlap, correct that:

    E_self = ½ Σ ∫ b_J V_J          V_c = Σ (Ṽ_J - V_J)          E_c = ½ ∫ (b̃ + b) V_c + E_self - ½ Σ ∫ b̃_J Ṽ_J
    f_J = -½ ∫ (b_J + b̃_J) ∇V_c + (Ṽ_J - V_J) ∇(b + b̃)

The grid's gradient is antisymmetric, so it moves from each atom's functions onto the shared fields, and an atom's
force on itself drops out.
"""

import numpy as np

from dasksparc.physics.grid.mesh import common, grown, overlap, within
from dasksparc.physics.grid.special import erfc
from dasksparc.physics.terms.interface import Energies, PositionTerm


class PseudochargeRepulsion(PositionTerm):
    discretisation = "paper"
    by_slab = True

    def evaluate(self, planes: range) -> tuple[Energies, np.ndarray]:
        ions, grid = self.ions, self.grid
        box, haloed = grid.slab(planes), grid.slab(common(grown(planes, grid.halo), grid.box[0]))
        fields, own, atoms = np.zeros((2, *map(len, haloed))), np.zeros(2), []  # b + b̃ and V_c
        for atom, kind in enumerate(ions.species):
            for nodes, charges, potentials in ions.pseudocharges(atom, (kind.local, kind.reference), haloed):
                pair = np.stack([charges[0] + charges[1], potentials[1] - potentials[0]])
                fields[within(nodes, haloed)] += pair
                if all(inner := overlap(nodes, box)):
                    part = within(inner, nodes)
                    own += np.einsum("nxyz,nxyz->n", charges[part], potentials[part])
                    atoms.append((atom, within(inner, box), pair[part]))
        slopes, forces = np.stack(grid.gradient(fields, haloed, box))[:, ::-1], np.zeros_like(ions.positions)
        for atom, place, pair in atoms:
            forces[atom] -= np.einsum("anxyz,nxyz->a", slopes[place], pair)
        mixed, half = np.vdot(*fields[within(box, haloed)]), grid.node_volume / 2
        return {"self": -half * own[0], "overlap_correction": half * (mixed + own[0] - own[1])}, half * forces


class GaussianRepulsion(PositionTerm):
    discretisation = "smooth"

    def evaluate(self, planes: range) -> tuple[Energies, np.ndarray]:
        positions, valences = self.ions.positions, np.array([kind.valence for kind in self.ions.species])
        width = np.sqrt(2) * self.ions.species[0].width
        energy, forces = 0.0, np.zeros_like(positions)
        for atom, place in enumerate(positions):
            distances = np.linalg.norm(place - positions[:atom], axis=1)
            near = np.flatnonzero(distances < 6 * width)
            r, products = distances[near], valences[atom] * valences[near]
            pairs = products * erfc(r / width) / r
            slopes = pairs + products * 2 / (np.sqrt(np.pi) * width) * np.exp(-((r / width) ** 2))
            pushes = (slopes / r**2)[:, None] * (place - positions[near])
            energy += pairs.sum()
            forces[atom] += pushes.sum(axis=0)
            forces[near] -= pushes
        return {"self": -valences @ valences / (np.sqrt(np.pi) * width), "overlap_correction": energy}, forces
