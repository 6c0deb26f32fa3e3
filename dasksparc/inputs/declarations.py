"""What a file declares and ASE's reader passes over: its charge, its unit, and how long it should be."""

import re
from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.units import Bohr

from dasksparc.errors import InputError

# ASE's own formats store all of an Atoms object, and the others here have no place for a charge.
_NOTHING_LOST = {"traj", "json", "db", "cube", "xsf", "cif", "vasp"}


def complete(atoms: Atoms, kind: str, text: str, file: str) -> list[str]:
    """Check `atoms` against the text that ASE read it from, add what was left out, and return notes."""
    if kind in _READERS:
        return _READERS[kind](atoms, text, file)
    if kind in _NOTHING_LOST:
        return []
    return [f"Only the atoms are read from {file}. Give any charge or spin with --charge and --spin."]


def _cut_short(file: str, sign: str) -> InputError:
    return InputError(f"{file} looks cut short: {sign}. Restore the file.")


def _molfile(atoms: Atoms, text: str, file: str) -> list[str]:
    lines = text.split("\n")
    _check_count(atoms, lines[3][:3], file)
    if not re.search(r"^M\s+END", text, re.MULTILINE):
        raise _cut_short(file, "it has no 'M  END' line")

    def listed(name: str) -> dict[int, int]:
        rows = re.findall(rf"^M  {name} +\d+(.*)", text, re.MULTILINE)
        return {int(atom): int(value) for row in rows for atom, value in re.findall(r"(\d+) +([-+]?\d+)", row)}

    charges, radicals = listed("CHG"), listed("RAD")
    if not (charges or radicals):  # either list overrides the older column, whose codes 1 to 7 mean +3 to -3
        codes = [line.split()[5:6] for line in lines[4 : 4 + len(atoms)]]
        charges = {i: 4 - int(code[0]) for i, code in enumerate(codes) if code and code[0] in list("1234567")}
    if charges:
        atoms.info["charge"] = sum(charges.values())
    if radicals:  # multiplicities, by atom from 1
        atoms.set_initial_magnetic_moments([max(radicals.get(i + 1, 1) - 1, 0) for i in range(len(atoms))])
    if lines[1][20:22] == "2D":
        return [f"{file} is a 2D drawing: its bond lengths are not real, and it may leave out hydrogens."]
    return []


def _pdb(atoms: Atoms, text: str, file: str) -> list[str]:
    # CRYST1 comes once, and ASE gives it to the first model only. Edges of 1 Å stand for "no cell".
    edge = re.search(r"^CRYST1\s*(\d+\.?\d{0,3})", text, re.MULTILINE)
    atoms.pbc = edge is not None and float(edge[1]) > 1
    atoms.cell = None
    rows = [line for line in text.split("\n") if line.startswith(("ATOM", "HETATM"))]
    if len({row[16:17] for row in rows} - {" ", ""}) > 1 and (atoms.arrays.get("occupancy", np.ones(1)) < 1).any():
        raise InputError(f"{file} gives some atoms alternate locations (column 17). Keep one location for each.")
    if charges := [row[79] + row[78] for row in rows[: len(atoms)] if re.fullmatch(r"[1-9][-+]", row[78:80])]:
        atoms.info["charge"] = sum(map(int, charges))
    if not re.search(r"^END", text[text.rindex(rows[-1]) :], re.MULTILINE):
        return [f"{file} has no END line. Check that its {len(atoms)} atoms are all that there should be."]
    return []


def _gaussian_input(atoms: Atoms, text: str, file: str) -> list[str]:
    # The line that opens a section and has atoms right below it; a title is followed by a blank line.
    if match := re.search(r"\n[ \t]*\n[ \t]*([-+]?\d+)[ \t,]+(\d+)[-\d \t,]*(?:!.*)?\n[ \t]*\S", text):
        atoms.info.update(charge=int(match[1]), multiplicity=int(match[2]))
    if re.search(r"^\s*#(?:.+\n)*?.*\bunits?\s*[=(][^\s]*\b(au|bohrs?)\b", text, re.IGNORECASE | re.MULTILINE):
        atoms.positions *= Bohr
    return []


def _gaussian_output(atoms: Atoms, text: str, file: str) -> list[str]:
    if found := re.findall(r"^ Charge = *(-?\d+) Multiplicity = *(\d+) *(?:in supermolecule)?$", text, re.MULTILINE):
        atoms.info.update(charge=int(found[-1][0]), multiplicity=int(found[-1][1]))
    return []


def _turbomole(atoms: Atoms, text: str, file: str) -> list[str]:
    if "$end" not in text:
        raise _cut_short(file, "it has no $end line")
    return []


def _gen(atoms: Atoms, text: str, file: str) -> list[str]:
    _check_count(atoms, next(line for line in text.split("\n") if not line.lstrip().startswith("#")), file)
    return []


def _gromacs(atoms: Atoms, text: str, file: str) -> list[str]:
    _check_count(atoms, text.split("\n")[1], file)
    return []


def _check_count(atoms: Atoms, line: str, file: str) -> None:
    if (match := re.match(r"\s*(\d+)", line)) and int(match[1]) != len(atoms):
        raise InputError(f"{file} announces {match[1]} atoms but holds {len(atoms)}. Restore it, or correct the count.")


_READERS: dict[str, Callable[[Atoms, str, str], list[str]]] = {
    "mol": _molfile,
    "sdf": _molfile,
    "proteindatabank": _pdb,
    "gaussian-in": _gaussian_input,
    "gaussian-out": _gaussian_output,
    "turbomole": _turbomole,
    "gen": _gen,
    "gromacs": _gromacs,
}
