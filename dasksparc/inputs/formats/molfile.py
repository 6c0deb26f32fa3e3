"""MDL's MOL and SD files, V2000 and V3000."""

import re
from dataclasses import dataclass

from ase import Atoms
from ase.data import atomic_masses

from dasksparc.inputs.formats.source import Site, Source, position, site_at
from dasksparc.inputs.hydrogens import EXPECTED
from dasksparc.inputs.job import TITLE
from dasksparc.inputs.lines import Line, is_number, shown
from dasksparc.inputs.smiles import raised

# Valence electrons of the elements whose hydrogens these files may leave out.
_ELECTRONS = {5: 3, 6: 4, 7: 5, 8: 6, 9: 7, 14: 4, 15: 5, 16: 6, 17: 7, 33: 5, 34: 6, 35: 7, 53: 7}
_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, 4: 1.5, 9: 0.0, 10: 0.0}  # 4 is aromatic, 9 dative, 10 a hydrogen bond
_FILLED = re.compile(r"\S")
_FIELDS = {"charge": "total_charge", "total_charge": "total_charge", "net_charge": "total_charge",
           "multiplicity": "multiplicity", "spin_multiplicity": "multiplicity", "mult": "multiplicity"}


@dataclass
class _Atom(Site):
    charge: int = 0
    radical: int = 0  # its multiplicity
    valence: int | None = None  # if the file states it
    bonds: float = 0.0  # the sum of their orders

    def implied_hydrogens(self) -> int:
        if self.valence is not None:
            return max(int(self.valence - self.bonds), 0)
        if self.number not in _ELECTRONS:
            return 0
        electrons = _ELECTRONS[self.number] - self.charge
        unbonded = {1: 2, 2: 1, 3: 2}.get(self.radical, 0)
        return max(int(min(electrons, 8 - electrons) - unbonded - self.bonds), 0)


def read(source: Source) -> Atoms:
    first, last, row = source.choose(_records)
    lines = [Line(str(source.path), number, text.rstrip())
             for number, text in enumerate(source.text[first:last].split("\n"), row)]
    end = next((i for i, line in enumerate(lines) if re.match(r"(?i)\s*M\s+END", line.text)), None)
    start = next((i for i, line in enumerate(lines[:end]) if re.search(r"(?i)\d\s*V[23]000$", line.text)), 3)
    if end is None or end <= start:
        raise source.cut_short("it has no atoms that end in an 'M  END' line")
    table = lines[start:end]
    sites = _v3000(source, table) if table[0].text.upper().endswith("V3000") else _v2000(source, table)
    for site in sites:
        site.moment = max(site.radical - 1, 0)

    charges = [site.charge for site in sites]
    atoms = source.atoms(sites, sum(charges) if any(charges) else None)
    if start >= 3 and (title := lines[start - 3].text.strip()):
        atoms.info[TITLE] = title
    for name, value in zip(lines[end:], lines[end + 1 :], strict=False):
        if (field := re.match(r">.*<(\w+)>", name.text.lower())) and field[1] in _FIELDS and is_number(value.text):
            atoms.info[_FIELDS[field[1]]] = value.number(value.text, field[1])
    unpaired = 0 if atoms.has("initial_magmoms") else atoms.info.get("multiplicity", 1) - 1
    unplaced = 0 if any(charges) else abs(atoms.info.get("total_charge", 0))
    bonds_listed = any(site.bonds for site in sites) or 1 not in atoms.numbers  # some converters list none
    if bonds_listed and (implied := sum(site.implied_hydrogens() for site in sites)) > unpaired + unplaced:
        atoms.info[EXPECTED] = implied + sum(site.number == 1 for site in sites)
    if start >= 2 and lines[start - 2].text[20:22].upper() == "2D" and not atoms.positions[:, 2].any():
        if (positions := raised("\n".join(line.text for line in lines))) is not None and len(positions) == len(atoms):
            atoms.positions = positions
            source.warn(f"{source.path} is a 2D drawing, so RDKit made a rough 3D structure of it. Relax that.")
        else:
            source.warn(f"{source.path} is a 2D drawing: its bond lengths and angles are not real. With the package "
                        "rdkit installed, most drawings get their third dimension.")
    return atoms


def _records(source: Source) -> list[tuple[int, int, int]]:
    """Where each begins and ends in the text, and its first row."""
    text, records, start, row = source.text, [], 0, 1
    for divider in re.finditer(r"(?m)^[ \t]*\$\$\$\$.*\n?|\Z", text):
        if _FILLED.search(text, start, divider.start()):
            records.append((start, divider.start(), row))
        start, row = divider.end(), row + text.count("\n", start, divider.end())
    return records


def _atom(line: Line, label: str, coordinates: list[str]) -> _Atom:
    where = position(line, coordinates)
    if re.fullmatch(r"[*AQLR]|R[#\d]+|\[.*", label):
        raise line.error(f"{shown(label)} stands for a choice of atoms or groups. Put real atoms in its place.")
    number, mass = (0, None) if label.upper() == "LP" else line.nuclide(label)
    return _Atom(number, where, mass)


def _columns(line: Line, count: int) -> list[str]:
    """Fields three wide, which touch from 100 on; or else words, where an editor has moved them."""
    fields = [line.text[i : i + 3] for i in range(0, 3 * count, 3)]
    aligned = all(re.fullmatch(r" *\d+", field) for field in fields)
    return fields if aligned else [*line.text.split(), "", "", ""][:count]


def _bond(line: Line, ends: list[_Atom], order: str) -> None:
    for atom in ends:
        atom.bonds += _ORDERS.get(line.integer(order, "a bond's type"), 1.0) * all(end.number for end in ends)


def _v2000(source: Source, table: list[Line]) -> list[_Atom]:
    head, *rows = (line for line in table if line.text or line is table[0])
    count, bonds = (head.integer(word.strip(), "the count of atoms or bonds") for word in _columns(head, 2))
    if min(count, bonds) < 0 or sum(not re.match(r"\s*M\s", row.text) for row in rows) < count + bonds:
        raise head.error(f"{count} atoms and {bonds} bonds are announced, but fewer follow. Restore the file.")
    sites = []
    for row in rows[:count]:
        words = re.sub(r"(?<=\.\d{4})(?=-|\d+\.)", " ", row.text).split()
        site = _atom(row, "".join(words[3:4]), words)
        shift, code, *_, valence = (row.integer(word, "an atom's field") for word in [*words[4:], *"000000"][:6])
        if shift:
            site.mass = row.isotope(site.number, round(atomic_masses[site.number]) + shift)
        site.charge, site.radical = 4 - code if 0 < code < 8 else 0, 2 * (code == 4)
        site.valence = valence % 15 if valence else None
        sites.append(site)
    for row in rows[count : count + bonds]:
        *ends, order = _columns(row, 3)
        _bond(row, [site_at(sites, row, end.strip()) for end in ends], order)

    listed = [(row, row.text.upper().split()) for row in rows[count + bonds :]]
    if listed and len(listed[0][1]) > 3 and "." in listed[0][1][0]:
        raise listed[0][0].error(f"there are more atoms than the {count} announced. Correct the count.")
    if any(words[:2] in (["M", "CHG"], ["M", "RAD"]) for _, words in listed):  # either overrides the older column
        for site in sites:
            site.charge = site.radical = 0
    for row, words in listed:
        if words[:1] == ["A"]:
            source.warn(f"{row.file}, line {row.row}: an atom's alias is not expanded into the group that it names.")
        if words[:2] in (["M", "CHG"], ["M", "RAD"], ["M", "ISO"]):
            if len(words) % 2 == 0:
                raise row.error(f"M  {words[1]} takes a count, and then pairs of an atom and a value. Correct it.")
            for index, value in zip(words[3::2], words[4::2], strict=True):
                _set(row, site_at(sites, row, index), words[1], value)
    return sites


def _set(line: Line, atom: _Atom, key: str, word: str) -> None:
    value = line.number(word, key)
    if key == "CHG":
        atom.charge = line.integer(word, key)
    elif key == "RAD":
        atom.radical = line.integer(word, key)
    elif key == "VAL":
        atom.valence = max(int(value), 0) if value else None
    elif value:
        atom.mass = line.isotope(atom.number, int(value)) if value.is_integer() else value


def _v3000(source: Source, table: list[Line]) -> list[_Atom]:
    sites: dict[str, _Atom] = {}
    block, carried, announced = "", "", None
    for line in table[1:]:
        text, carried = carried + re.sub(r"(?i)^\s*M\s+V30\s?", "", line.text), ""
        words = text.upper().split()
        if text.endswith("-"):
            carried = text[:-1]
        elif words[:2] == ["END", "CTAB"]:
            break
        elif words[:1] in (["BEGIN"], ["END"]):
            block = "".join(words[1:2]) if words[0] == "BEGIN" else ""
        elif words[:1] == ["COUNTS"]:
            announced = line.integer("".join(words[1:2]), "the count of atoms")
        elif block == "ATOM" and words:
            sites[words[0]] = _atom(line, "".join(words[1:2]), words[2:])
            for key, value in re.findall(r"\b(CHG|RAD|MASS|VAL)\s*=\s*(\S+)", text.upper()):
                _set(line, sites[words[0]], key, value)
        elif block == "BOND" and words:
            if len(words) < 4 or not set(words[2:4]) <= set(sites):
                raise line.error("expected a bond's number, its type and two of the atoms. Correct it.")
            _bond(line, [sites[end] for end in words[2:4]], words[1])
    if announced != len(sites):
        raise source.error(f"announces {announced or 'no'} atoms but holds {len(sites)}. Restore the file.")
    return list(sites.values())
