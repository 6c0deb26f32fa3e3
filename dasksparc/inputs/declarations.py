"""What a file declares and ASE's reader passes over: its charge, its disorder, and how long it should be."""

import json
import re
from collections.abc import Callable

from ase import Atoms

from dasksparc.errors import InputError

# ASE's own formats store all of an Atoms object, and the others here have no place for a charge.
_NOTHING_LOST = {"traj", "json", "db", "xsf", "vasp"}


def complete(atoms: Atoms, kind: str, text: str, file: str) -> list[str]:
    """Check `atoms` against the text that ASE read it from, add what was left out, and return notes."""
    if kind in _READERS:
        return _READERS[kind](atoms, text, file)
    return [] if kind in _NOTHING_LOST else _only_atoms(file)


def _gen(atoms: Atoms, text: str, file: str) -> list[str]:
    _check_count(atoms, next(line for line in text.split("\n") if not line.lstrip().startswith("#")), file)
    return _only_atoms(file)


def _cif(atoms: Atoms, text: str, file: str) -> list[str]:
    notes = []
    if any(share < 0.999 for site in atoms.info.get("occupancy", {}).values() for share in site.values()):
        notes.append(f"{file} has partly occupied sites. Each is filled with its likeliest element.")
    if re.search(r"^\s*(\S+\s+)?D\d*\s+.*\d\.\d", text, re.MULTILINE):
        notes.append(f"The deuterium in {file} gets the mass of hydrogen.")
    return notes


def _cube(atoms: Atoms, text: str, file: str) -> list[str]:
    atoms.pbc = False  # its box is only the extent of a plotted field
    return []


def _chemical_json(atoms: Atoms, text: str, file: str) -> list[str]:
    document = json.loads(text)
    stated = {"charge": "totalCharge", "multiplicity": "totalSpinMultiplicity"}
    if isinstance(properties := document.get("properties"), dict):
        atoms.info.update({name: properties[key] for name, key in stated.items() if key in properties})
    if "charge" not in atoms.info and isinstance(formal := document["atoms"].get("formalCharges"), list):
        atoms.info["charge"] = sum(formal)
    atoms.pbc = bool(atoms.cell.any())
    return []


def _lammps(atoms: Atoms, text: str, file: str) -> list[str]:
    if not re.search(r"^\s*Masses|^ITEM: ATOMS.*\b(element|mass)\b", text, re.MULTILINE):
        raise InputError(f"{file} numbers its atoms' types, and names no elements or masses. Convert it to XYZ.")
    return _only_atoms(file)


def _gamess_punch(atoms: Atoms, text: str, file: str) -> list[str]:
    if not re.search(r"\$DATA.*\n.*\n\s*C1\b", text, re.IGNORECASE):
        raise InputError(f"{file} lists only the atoms that its symmetry leaves unique. Give GAMESS's output instead.")
    return _only_atoms(file)


def _only_atoms(file: str) -> list[str]:
    return [f"Only the atoms are read from {file}. Give any charge or spin with --charge and --spin."]


def _check_count(atoms: Atoms, line: str, file: str) -> None:
    if (match := re.match(r"\s*(\d+)", line)) and int(match[1]) != len(atoms):
        raise InputError(f"{file} announces {match[1]} atoms but holds {len(atoms)}. Restore it, or correct the count.")


_READERS: dict[str, Callable[[Atoms, str, str], list[str]]] = {
    "gen": _gen,
    "cif": _cif,
    "cube": _cube,
    "cjson": _chemical_json,
    "gamess-us-punch": _gamess_punch,
    "lammps-data": _lammps,
    "lammps-dump-text": _lammps,
}
