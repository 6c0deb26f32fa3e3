"""What a file declares and ASE's reader passes over: its charge, its disorder, and how long it should be."""

import json
import re

from ase import Atoms

from dasksparc.errors import InputError
from dasksparc.inputs.job import Caution

_LAMMPS_ELEMENTS = r"^\s*Masses|^ITEM: ATOMS.*\b(element|mass)\b"


def complete(atoms: Atoms, kind: str, text: str, file: str) -> list[str]:
    """Check `atoms` against the text that ASE read it from, add what was left out, and return notes."""
    match kind:
        case "traj" | "json" | "db" | "xsf" | "vasp":  # they store all of an Atoms object, or have no place for more
            return []
        case "cif":
            return _cif(atoms, text, file)
        case "cube":
            atoms.pbc = False  # its box is only the extent of a plotted field
            return []
        case "cjson":
            _chemical_json(atoms, text)
            return []
        case "gen":
            _check_count(atoms, next(line for line in text.split("\n") if not line.lstrip().startswith("#")), file)
        case "lammps-data" | "lammps-dump-text" if not re.search(_LAMMPS_ELEMENTS, text, re.MULTILINE):
            raise InputError(f"{file} numbers its atoms' types, and names no elements or masses. Convert it to XYZ.")
        case "gamess-us-punch" if not re.search(r"\$DATA.*\n.*\n\s*C1\b", text, re.IGNORECASE):
            raise InputError(f"{file} lists only the atoms that its symmetry leaves unique. Give GAMESS's output "
                             "instead.")
    return [f"Only the atoms are read from {file}. Give any charge or spin with --charge and --spin."]


def _cif(atoms: Atoms, text: str, file: str) -> list[str]:
    notes: list[str] = []
    if any(share < 0.999 for site in atoms.info.get("occupancy", {}).values() for share in site.values()):
        notes.append(Caution(f"{file} has partly occupied sites. Each is filled with its likeliest element."))
    if re.search(r"^\s*(\S+\s+)?D\d*\s+.*\d\.\d", text, re.MULTILINE):
        notes.append(Caution(f"The deuterium in {file} gets the mass of hydrogen."))
    return notes


def _chemical_json(atoms: Atoms, text: str) -> None:
    document = json.loads(text)
    stated = {"charge": "totalCharge", "multiplicity": "totalSpinMultiplicity"}
    if isinstance(properties := document.get("properties"), dict):
        atoms.info.update({name: properties[key] for name, key in stated.items() if key in properties})
    if "charge" not in atoms.info and isinstance(formal := document["atoms"].get("formalCharges"), list):
        atoms.info["charge"] = sum(formal)
    atoms.pbc = bool(atoms.cell.any())


def _check_count(atoms: Atoms, line: str, file: str) -> None:
    if (match := re.match(r"\s*(\d+)", line)) and int(match[1]) != len(atoms):
        raise InputError(f"{file} announces {match[1]} atoms but holds {len(atoms)}. Restore it, or correct the count.")
