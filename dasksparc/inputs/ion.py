"""SPARC's .ion file: the atoms, in a block for each type."""

import os
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.inputs import keywords
from dasksparc.inputs.entries import Entry, parse_entries
from dasksparc.inputs.fixed import hold_fixed
from dasksparc.inputs.job import MAX_ATOMS
from dasksparc.inputs.lines import about_last_number, is_number, shown
from dasksparc.text import read_text

Block = dict[str, Entry]

# Harmless while HUBBARD_FLAG is 0, and that flag is refused otherwise.
_HUBBARD = ("HUBBARD", "U_ATOM_TYPE", "U_VAL")


def read_ion(path: Path, lattice: np.ndarray) -> tuple[Atoms, np.ndarray, dict[str, str], list[str]]:
    """The atoms, which of them lack SPIN, the `pseudo` setting and notes. `lattice` has the cell's edges in Bohr."""
    text = read_text(path)
    entries = parse_entries(text, str(path), keywords.ION)
    notes = []
    if any(entry.key in _HUBBARD for entry in entries):
        notes.append(f"The HUBBARD block of {path} is ignored, since HUBBARD_FLAG is not set.")
    atoms = Atoms()
    movable = []
    spinless: list[bool] = []
    files: list[str | None] = []
    for block in _blocks([entry for entry in entries if entry.key not in _HUBBARD] or entries):
        part = _atoms(block, lattice, notes)
        atoms += part
        movable.append(_movable(block, len(part)))
        spinless += ["SPIN" not in block] * len(part)
        files += [_potential(block, path, notes)] * len(part)
    if entries[-1].key.startswith("COORD"):
        for doubt in about_last_number(text, [(row, row.text.split()) for row in entries[-1].rows]):
            raise InputError(f"{doubt} If it is complete, end its last line.")  # whole blocks of atoms may be missing
    hold_fixed(atoms, np.concatenate(movable))
    return atoms, np.array(spinless), _pseudo_setting(atoms, files), notes


def _blocks(entries: list[Entry]) -> list[Block]:
    blocks: list[Block] = []
    for entry in entries:
        if entry.key == "ATOM_TYPE":
            blocks.append({})
        if not blocks:
            raise entry.error(f"{entry.key} comes before any ATOM_TYPE. Start each type's block with ATOM_TYPE.")
        if entry.key in blocks[-1]:
            raise entry.error(f"{entry.key} is given twice for one ATOM_TYPE. Remove one, or start a new ATOM_TYPE.")
        blocks[-1][entry.key] = entry
    return blocks


def _atoms(block: Block, lattice: np.ndarray, notes: list[str]) -> Atoms:
    kind = block["ATOM_TYPE"]
    words = [word for row in kind.rows for word in row.text.split()]
    # Early versions wrote the valence charge after the symbol.
    label = words[0] if len(words) == 2 and is_number(words[1]) else kind.words(1)[0]
    element, mass = kind.line.nuclide(label.strip("\"'"))
    mass = block["ATOMIC_MASS"].positive() if "ATOMIC_MASS" in block else mass
    if "N_TYPE_ATOM" not in block:
        raise kind.error(f"{kind} has no N_TYPE_ATOM. Add it, or restore the file if it was cut short.")
    count = block["N_TYPE_ATOM"].at_least(1)
    if count > MAX_ATOMS:
        raise block["N_TYPE_ATOM"].error(f"{count:,} atoms are over the limit of {MAX_ATOMS:,}. Use fewer.")
    if ("COORD" in block) == ("COORD_FRAC" in block):
        raise kind.error(f"{kind} needs either COORD or COORD_FRAC. Give exactly one.")

    entry = block.get("COORD") or block["COORD_FRAC"]
    positions = _table(entry, count, widths=(3,), ignore_extra=True)
    if wide := next((row for row in entry.rows if any(map(is_number, row.text.split()[3:4]))), None):
        notes.append(f"{wide.file}, line {wide.row}: only the first three columns of {entry.key} are read.")
    if entry.key == "COORD_FRAC":
        positions = positions @ lattice
    return Atoms(
        numbers=[element] * count,
        positions=positions * Bohr,
        magmoms=_moments(block["SPIN"], count) if "SPIN" in block else None,
        masses=[mass] * count if mass else None,
    )


def _table(entry: Entry, count: int, widths: tuple[int, ...], ignore_extra: bool = False) -> np.ndarray:
    """A row for each atom, (count, widest); narrower rows are padded with zeros on the left."""
    if len(entry.rows) != count:
        raise entry.error(
            f"N_TYPE_ATOM is {count}, but {entry.key} has {len(entry.rows)} rows. Give one row for each atom."
        )
    table = np.zeros((count, max(widths)))
    for values, row in zip(table, entry.rows, strict=True):
        words = row.text.split()[: max(widths) if ignore_extra else None]
        if len(words) not in widths:
            need = " or ".join(map(str, widths))
            raise row.error(f"a row of {entry.key} takes {need} numbers, not {shown(row.text)}. Correct it.")
        values[-len(words) :] = [row.number(word, entry.key) for word in words]
        if abs(values).max() > 1e30:
            raise row.error(f"{shown(row.text)} is far outside any usable range. Correct it.")
    return table


def _moments(entry: Entry, count: int) -> np.ndarray:
    vectors = _table(entry, count, widths=(1, 3))
    if (tilted := vectors[:, :2].any(axis=1)).any():
        raise entry.rows[tilted.argmax()].error(
            "this SPIN is non-collinear, which dasksparc lacks. Give one signed number for each atom."
        )
    return vectors[:, 2]


def _movable(block: Block, count: int) -> np.ndarray:
    if "RELAX" not in block:
        return np.ones((count, 3), dtype=bool)
    flags = _table(block["RELAX"], count, widths=(3,))
    if (wrong := ~np.isin(flags, (0, 1)).all(axis=1)).any():
        raise block["RELAX"].rows[wrong.argmax()].error("RELAX takes 1 (free) or 0 (fixed). Correct it.")
    return flags == 1


def _potential(block: Block, ion: Path, notes: list[str]) -> str | None:
    if "PSEUDO_POT" not in block:
        notes.append(f"{block['ATOM_TYPE']} in {ion} has no PSEUDO_POT; the default potential is used.")
        return None
    entry = block["PSEUDO_POT"]
    name = entry.rows[0].text.strip("\"'") if len(entry.rows) == 1 else ""
    if not name.strip() or "\0" in name:
        raise entry.error("PSEUDO_POT takes one path. Give it, or remove the line to use the default potential.")
    spellings = (name, name.replace("\\", "/"), name.split()[0])  # as written; from Windows; before a remark
    paths = [os.path.realpath(ion.parent / os.path.expanduser(spelling)) for spelling in spellings]
    found = next(filter(os.path.isfile, paths), None)
    if found is None:  # not an error yet: the user may be about to override it
        notes.append(f"{ion}, line {entry.line.row}: there is no file {paths[0]}. Correct it, or use --pseudo.")
    return found or paths[0]


def _pseudo_setting(atoms: Atoms, files: list[str | None]) -> dict[str, str]:
    """Files by element where all its atoms share one, and otherwise by atom index."""
    symbols = atoms.get_chemical_symbols()
    used: dict[str, set[str | None]] = {}
    for symbol, file in zip(symbols, files, strict=True):
        used.setdefault(symbol, set()).add(file)
    return {
        symbol if len(used[symbol]) == 1 else str(index): file
        for index, (symbol, file) in enumerate(zip(symbols, files, strict=True))
        if file
    }
