"""Tripos MOL2, with SYBYL's atom types or a force field's."""

import re

from ase import Atoms

from dasksparc.inputs.formats.names import Named, is_symbol, named_atoms, net_charge
from dasksparc.inputs.formats.source import Source, position
from dasksparc.inputs.job import TITLE
from dasksparc.inputs.lines import Line, shown

_TYPE_CHARGES = {"n.4": 1.0, "c.cat": 1.0, "o.co2": -0.5}
Sections = dict[str, list[Line]]


def read(source: Source) -> Atoms:
    sections = source.choose(_molecules)
    rows = [row for row in sections["ATOM"] if row.text]
    _check_count(source, sections, len(rows))
    table = [row.text.split() for row in rows]
    records = [_record(row, words) for row, words in zip(rows, table, strict=True)]

    formal = [line.integer(line.text.split()[-1], "a formal charge") for line in sections.get("UNITY_ATOM_ATTR", [])
              if line.text.lower().startswith("charge")]
    partial = [row.number(words[8], "a partial charge") for row, words in zip(rows, table, strict=True) if words[8:]]
    charge = sum(formal) if formal else net_charge(source, partial)
    by_types = sum(_TYPE_CHARGES.get(words[5].lower(), 0) for words in table)
    if by_types and not (charge or formal):
        source.warn(f"The atom types in {source.path} are those of an ion, but it states no net charge. "
                    "Give any with --charge.")
    atoms = named_atoms(source, records, charge)
    atoms.pbc = any(line.text for line in sections.get("CRYSIN", []))
    if (title := sections["MOLECULE"][0].text).strip("*"):
        atoms.info[TITLE] = title
    return atoms


def _molecules(source: Source) -> list[Sections]:
    molecules: list[Sections] = [{}]
    section: list[Line] = []
    for line in source.lines:
        text = line.text.strip()
        if heading := re.match(r"@<TRIPOS>(\w+)", text.upper()):
            if heading[1] == "MOLECULE":
                molecules.append({})
            section = molecules[-1].setdefault(heading[1], [])
        elif not text.startswith("#"):
            section.append(line._replace(text=text))
    return [molecule for molecule in molecules if "ATOM" in molecule]


def _check_count(source: Source, sections: Sections, found: int) -> None:
    head = sections.get("MOLECULE", [])
    counts = next((line for line in head[1:] + head[:1] if re.fullmatch(r"\d+(\s+\d+)*", line.text)), None)
    if counts is None:
        raise source.error("has no @<TRIPOS>MOLECULE section with the number of atoms. Restore the file.")
    if (announced := int(counts.text.split()[0])) != found:
        raise source.error(f"announces {announced} atoms but holds {found}. Restore it, or correct the count.")


def _record(row: Line, words: list[str]) -> Named:
    if len(words) < 6:
        raise row.error(f"expected an atom's number, name, x, y, z and type, not {shown(row.text)}. Complete the line.")
    name, kind, residue = words[1], words[5], re.sub(r"(?<=...)\d+$", "", "".join(words[7:8]))
    symbol = kind.partition(".")[0]
    # SYBYL's types begin with an element. A force field's ca, CA or os may be carbon or oxygen, so the name decides.
    element = symbol.capitalize() if "." in kind or len(symbol) == 1 or symbol.istitle() else ""
    if symbol.upper() in ("DU", "LP", "EP"):
        element = "X"
    elif not is_symbol(element):
        element = ""
        name = name if name.lstrip("0123456789")[:1].upper() == kind.lstrip("0123456789")[:1].upper() else kind
    return Named(row, name, residue, position(row, words[2:]), element)
