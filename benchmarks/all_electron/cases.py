"""The molecules and reactions. Lengths are in Å. The reactions' geometries are rough, and the same in both programs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

REFERENCES = Path(__file__).with_name("references.json")
KCAL_MOL = 627.5095  # in a Hartree


class Species(NamedTuple):
    name: str
    atoms: Atoms
    spin: int = 0  # unpaired electrons
    charge: int = 0


Reaction = list[tuple[float, Species]]  # products count positive


def molecule(name: str, centre: str, *ligands: tuple[str, float], angle: float = 180, spin: int = 0,
             charge: int = 0) -> Species:
    """Up to three ligands with one angle between all their bonds, or four at the corners of a tetrahedron."""
    count = len(ligands)
    if count in (2, 3):
        turns = 2 * np.pi * np.arange(count) / count
        radius = min(1, np.sin(np.radians(angle) / 2) / np.sin(np.pi / count))
        directions = [(radius * np.cos(turn), radius * np.sin(turn), np.sqrt(1 - radius**2)) for turn in turns]
    else:
        directions = list(np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / np.sqrt(3))
    atoms = Atoms(centre)
    for (symbol, length), direction in zip(ligands, directions, strict=False):
        atoms += Atoms(symbol, [length * np.array(direction)])
    return Species(name, atoms, spin, charge)


def binary(centre: str, ligand: str, count: int, length: float, angle: float = 180, spin: int = 0) -> Species:
    name = f"{centre}2" if centre == ligand else f"{centre}{ligand}{count if count > 1 else ''}"
    return molecule(name, centre, *[(ligand, length)] * count, angle=angle, spin=spin)


def stretched(diatomic: Species, change: float) -> Species:
    atoms = diatomic.atoms.copy()
    atoms.set_distance(0, 1, change, fix=0, add=True)
    return diatomic._replace(name=f"{diatomic.name}{change:+.3f}", atoms=atoms)


H2, HF, H2O = binary("H", "H", 1, 0.75), binary("H", "F", 1, 0.93), binary("O", "H", 2, 0.97, 104)
O2, F2, CO = binary("O", "O", 1, 1.22, spin=2), binary("F", "F", 1, 1.41), binary("C", "O", 1, 1.135)

BONDS = {species.name: species for species in (
    H2, binary("N", "N", 1, 1.10), CO, HF, F2, O2, binary("Li", "F", 1, 1.575), binary("H", "Cl", 1, 1.29),
    binary("P", "P", 1, 1.905), binary("Si", "O", 1, 1.525),
)}


def _metals() -> dict[str, Reaction]:
    """Only S and Σ states, and closed shells: no hole has a choice of orbital."""
    h, cu, zn, cr, mn = (molecule(symbol, symbol, spin=spin)
                         for symbol, spin in (("H", 1), ("Cu", 1), ("Zn", 0), ("Cr", 6), ("Mn", 5)))
    mnh = binary("Mn", "H", 1, 1.72, spin=6)
    return {
        "MnH septet -> quintet": [(-1, mnh), (1, molecule("MnH-quintet", "Mn", ("H", 1.60), spin=4))],
        "CrH -> Cr + H": [(-1, binary("Cr", "H", 1, 1.655, spin=5)), (1, cr), (1, h)],
        "MnH -> Mn + H": [(-1, mnh), (1, mn), (1, h)],
        "CuH -> Cu + H": [(-1, binary("Cu", "H", 1, 1.46)), (1, cu), (1, h)],
        "ZnH -> Zn + H": [(-1, binary("Zn", "H", 1, 1.60, spin=1)), (1, zn), (1, h)],
        "Cu2 -> 2 Cu": [(-1, binary("Cu", "Cu", 1, 2.22)), (2, cu)],
        "CuF -> Cu + 1/2 F2": [(-1, binary("Cu", "F", 1, 1.745)), (1, cu), (0.5, F2)],
        "MnO -> Mn + 1/2 O2": [(-1, binary("Mn", "O", 1, 1.63, spin=5)), (1, mn), (0.5, O2)],
        "MnF2 -> Mn + F2": [(-1, binary("Mn", "F", 2, 1.79, spin=5)), (1, mn), (1, F2)],
        "CrO3 -> Cr + 3/2 O2": [(-1, binary("Cr", "O", 3, 1.58, 114)), (1, cr), (1.5, O2)],
    }


# MHn + n HF -> MFn + n H2, by n and the angle between bonds. Each element has the lengths of M-H and M-F.
_FLUORIDES = {
    (1, 180): {"Li": (1.60, 1.57), "Na": (1.89, 1.94), "K": (2.24, 2.17), "Rb": (2.37, 2.28), "Cs": (2.49, 2.35),
               "B": (1.25, 1.27), "Al": (1.67, 1.68), "Ga": (1.69, 1.80), "In": (1.86, 2.01), "Tl": (1.90, 2.11),
               "Cl": (1.29, 1.65), "Br": (1.43, 1.78), "I": (1.62, 1.93), "At": (1.72, 2.03),
               "Sc": (1.77, 1.79), "Y": (1.92, 1.93), "La": (2.03, 2.03), "Lu": (1.91, 1.92),
               "Cu": (1.46, 1.75), "Ag": (1.62, 1.99), "Au": (1.53, 1.93)},
    (2, 180): {"Be": (1.33, 1.38), "Mg": (1.71, 1.75), "Zn": (1.53, 1.72), "Cd": (1.68, 1.92), "Hg": (1.64, 1.92)},
    (2, 130): {"Ca": (2.02, 1.99), "Sr": (2.17, 2.12), "Ba": (2.28, 2.23), "Yb": (2.06, 2.02)},
    (2, 96): {"O": (0.97, 1.41), "S": (1.35, 1.61), "Se": (1.47, 1.75), "Te": (1.66, 1.91), "Po": (1.75, 2.01)},
    (3, 96): {"N": (1.02, 1.38), "P": (1.43, 1.59), "As": (1.53, 1.73), "Sb": (1.71, 1.90), "Bi": (1.79, 2.00)},
}
# MH2n + n H2O -> MOn + 2n H2, by n. The lengths are of M-H and M-O.
_OXIDES = {
    1: {"C": (1.12, 1.135), "Si": (1.53, 1.525), "Ge": (1.60, 1.64), "Sn": (1.79, 1.85), "Pb": (1.85, 1.93)},
    2: {"Ti": (1.70, 1.64), "Zr": (1.86, 1.78), "Hf": (1.84, 1.78)},
}
# MO2H2 + H2O -> MO3 + 2 H2, with the same lengths.
_TRIOXIDES = {"Cr": (1.57, 1.58), "Mo": (1.69, 1.71), "W": (1.70, 1.72)}
# MO3H + HF -> MO3F + H2, with the lengths of M-O, M-H and M-F.
_OXYFLUORIDES = {"Mn": (1.57, 1.57, 1.72), "Tc": (1.69, 1.66, 1.86), "Re": (1.70, 1.68, 1.86)}
_PROTONATED = {"He": 0.79, "Ne": 1.01, "Ar": 1.30}  # M + H3+ -> MH+ + H2
_DIFLUORIDES = {"Kr": 1.90, "Xe": 2.01, "Rn": 2.09}  # M + 2 HF -> MF2 + H2


def _elements() -> dict[str, Reaction]:
    """One reaction of closed shells for each element, lightest first."""
    found: dict[str, Reaction] = {}
    for (n, angle), table in _FLUORIDES.items():
        for m, (to_h, to_f) in table.items():
            found[m] = [(-1, binary(m, "H", n, to_h, angle)), (-n, HF), (1, binary(m, "F", n, to_f, angle)), (n, H2)]
    found["O"][0] = (-1, H2O)
    for n, table in _OXIDES.items():
        for m, (to_h, to_o) in table.items():
            found[m] = [(-1, binary(m, "H", 2 * n, to_h, 92)), (-n, H2O), (1, binary(m, "O", n, to_o, 110)),
                        (2 * n, H2)]
    for m, (to_h, to_o) in _TRIOXIDES.items():
        hydride = molecule(f"{m}O2H2", m, *[("O", to_o), ("H", to_h)] * 2)
        found[m] = [(-1, hydride), (-1, H2O), (1, binary(m, "O", 3, to_o, 110)), (2, H2)]
    for m, (to_o, to_h, to_f) in _OXYFLUORIDES.items():
        hydride, fluoride = (molecule(f"{m}O3{x}", m, *[("O", to_o)] * 3, (x, to_x))
                             for x, to_x in (("H", to_h), ("F", to_f)))
        found[m] = [(-1, hydride), (-1, HF), (1, fluoride), (1, H2)]
    h3 = molecule("H3+", "H", ("H", 0.89), ("H", 0.89), angle=60, charge=1)
    for m, length in _PROTONATED.items():
        found[m] = [(-1, molecule(m, m)), (-1, h3), (1, molecule(f"{m}H+", m, ("H", length), charge=1)), (1, H2)]
    for m, length in _DIFLUORIDES.items():
        found[m] = [(-1, molecule(m, m)), (-2, HF), (1, binary(m, "F", 2, length)), (1, H2)]
    found["F"] = [(-1, F2), (-1, H2), (2, HF)]
    found["Pd"] = [(-1, molecule("Pd", "Pd")), (-1, CO), (1, molecule("PdCO", "C", ("Pd", 1.84), ("O", 1.155)))]
    found["Pt"] = [(-1, binary("Pt", "H", 2, 1.52, 85)), (-1, CO),
                   (1, molecule("PtCO", "C", ("Pt", 1.76), ("O", 1.155))), (1, H2)]
    return {m: found[m] for m in sorted(found, key=atomic_numbers.__getitem__)}


REACTIONS = {"metals": _metals(), "elements": _elements()}
