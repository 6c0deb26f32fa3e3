"""The ions' repulsion, less what the electrostatic term counts of it (paper, §3.2, §3.6 and appendix A).

The pseudocharges b_J repel themselves, and where they overlap they do not repel as points. Reference charges b̃_J,
which do not overlap, correct that:

    E_self = ½ Σ ∫ b_J V_J          V_c = Σ (Ṽ_J - V_J)          E_c = ½ ∫ (b̃ + b) V_c + E_self - ½ Σ ∫ b̃_J Ṽ_J
    f_J = -½ ∫ (b_J + b̃_J) ∇V_c + (Ṽ_J - V_J) ∇(b + b̃)

The grid's gradient is antisymmetric, so it moves from each atom's functions onto the shared fields, and an atom's
force on itself drops out.
"""

import numpy as np

from dasksparc.grid.mesh import common, grown, overlap, within
from dasksparc.terms.interface import Energies, PositionTerm


class PseudochargeRepulsion(PositionTerm):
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
