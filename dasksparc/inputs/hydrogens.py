"""Crystallography does not see hydrogens, and drawings imply them. A structure without them is another molecule."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from dasksparc.neighbours import close_pairs

EXPECTED = "hydrogens_expected"  # in atoms.info: how many the bonds of a MOL file call for
RESIDUES = "residuenames"  # in atoms.arrays, from biomolecular formats; ASE's name

_BONDED = 1.2  # times the sum of covalent radii
_NON_METALS = [1, 5, 6, 7, 8, 9, 14, 15, 16, 17, 34, 35, 53]
# The longest bond, in those units, that leaves a terminal atom no room for a hydrogen: C≡N, C=O, C=S.
# Between two other elements, as in ozone, it is 1.
_MULTIPLE = {6: 0.865, 7: 0.865, 8: 0.93, 16: 0.97}
_REMEDY = "Add them (with `obabel -h`, say), unless radicals or ions are meant."


def warnings_about_hydrogens(atoms: Atoms) -> list[str]:
    present, elements = int((atoms.numbers == 1).sum()), set(atoms.numbers)
    if isinstance(expected := atoms.info.get(EXPECTED), int) and expected > present:
        return [f"The structure has {present} of the {expected} hydrogen atoms that its bonds call for. {_REMEDY}"]
    # Elsewhere bare atoms are mostly meant: carbon clusters, radicals, oxides.
    biomolecular = atoms.has(RESIDUES)
    if not biomolecular and (present or 6 not in elements or not elements & {7, 8}):
        return []
    bare = _unsaturated(atoms)
    if present:  # force fields with united atoms keep only the polar ones; one bare carbon may be a radical
        bare = [atom for atom in bare if atoms.numbers[atom] == 6]
    if len(bare) < (1 if biomolecular and not present else 2):
        return []
    named = ", ".join(f"{atom} ({atoms.symbols[atom]})" for atom in bare[:4]) + ", ..." * (len(bare) > 4)
    lacks = "seems to lack hydrogen atoms" if present else "has no hydrogen atoms"
    plural = "s" * (len(bare) > 1)
    return [f"The structure {lacks}, and the bonds of atom{plural} {named} leave room for some. {_REMEDY}"]


def _unsaturated(atoms: Atoms) -> list[int]:
    """Atoms of C, N, O and S with too few neighbours for the lengths and angles of their bonds."""
    radii = covalent_radii[atoms.numbers]
    neighbours: list[list[int]] = [[] for _ in atoms]
    for first, second, distance in close_pairs(atoms.positions, 2 * _BONDED * radii.max()):
        bonded = distance < _BONDED * (radii[first] + radii[second])
        for i, j in zip(first[bonded], second[bonded], strict=True):
            neighbours[i].append(j)

    bare = []
    for atom, (number, near) in enumerate(zip(atoms.numbers, neighbours, strict=True)):
        if number not in _MULTIPLE or len(near) > 3 or not np.isin(atoms.numbers[near], _NON_METALS).all():
            continue
        bonds = atoms.positions[near] - atoms.positions[atom]
        lengths = np.linalg.norm(bonds, axis=1)
        stretch = lengths / (radii[atom] + radii[near])
        cosines = ((bonds @ bonds.T) / np.outer(lengths, lengths))[np.triu_indices(len(near), 1)]
        angles = np.degrees(np.arccos(cosines.clip(-1, 1))).sum()
        if len(near) < 2:
            lacking = not near or stretch[0] > (_MULTIPLE[number] if 6 in atoms.numbers[[atom, *near]] else 1.0)
        else:  # a carbon with two neighbours is straight, and one with three is flat or has a double bond
            lacking = number == 6 and (angles < 150 if len(near) == 2 else angles < 345 and stretch.min() > 0.96)
        if lacking:
            bare.append(atom)
    return bare
