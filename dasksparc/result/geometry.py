"""A structure as chemists read it: coordinates and bond lengths in Å, and angles in degrees."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from dasksparc.neighbours import close_pairs

BONDED = 1.22  # times the sum of two covalent radii
MOST_LISTED = 120  # of each: atoms, bonds and angles
LINE = 100  # characters


def geometry_lines(atoms: Atoms, remarks: Sequence[str]) -> list[str]:
    """Each atom has a remark, which may be empty."""
    names = [f"{symbol}{atom}" for atom, symbol in enumerate(atoms.symbols)]
    lines = [f"{atom:5d} {atoms.symbols[atom]:2} {x:12.6f} {y:12.6f} {z:12.6f}   {remarks[atom]}".rstrip()
             for atom, (x, y, z) in enumerate(atoms.positions[:MOST_LISTED])]
    if len(atoms) > MOST_LISTED:
        return [*lines, f"  and {len(atoms) - MOST_LISTED} more atoms; the trajectory has them all"]
    partners = _partners(atoms)
    bonds = [f"{names[i]}-{names[j]} {atoms.get_distance(i, j):.4f}" for i, own in enumerate(partners)
             for j in own if i < j]
    angles = [f"{names[i]}-{names[j]}-{names[k]} {atoms.get_angle(i, j, k):6.2f}"
              for j, own in enumerate(partners) for i, k in combinations(own, 2)]
    return [*lines, *_in_columns("Bonds (Å)", bonds), *_in_columns("Angles (degrees)", angles)]


def _partners(atoms: Atoms) -> list[list[int]]:
    radii, partners = BONDED * covalent_radii[atoms.numbers], [list[int]() for _ in atoms]
    for i, j, distances in close_pairs(atoms.positions, 2 * radii.max()):
        for first, second in np.column_stack([i, j])[distances < radii[i] + radii[j]].tolist():
            partners[first].append(second)
    return list(map(sorted, partners))


def _in_columns(title: str, entries: list[str]) -> list[str]:
    if not entries:
        return []
    shown, width = entries[:MOST_LISTED], max(map(len, entries)) + 4
    lines = ["".join(entry.rjust(width) for entry in shown[first : first + LINE // width])
             for first in range(0, len(shown), LINE // width)]
    return [f"\n{title}", *lines, *[f"  and {len(entries) - len(shown)} more"] * (len(entries) > len(shown))]
