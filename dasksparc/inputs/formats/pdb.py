"""The Protein Data Bank's format, and its relatives with partial charges: PQR and AutoDock's PDBQT."""

import re

from ase import Atoms

from dasksparc.inputs.formats.names import Named, is_symbol, named_atoms, net_charge
from dasksparc.inputs.formats.source import Source, position
from dasksparc.inputs.lines import Line, is_number

_AUTODOCK = {"A": "C", "NA": "N", "NS": "N", "OA": "O", "OS": "O", "SA": "S", "HD": "H", "HS": "H"}
_OFTEN_CHARGED = {"ARG", "LYS", "ASP", "GLU", "HIP", "HSP", "SO4", "PO4", "NH4"}


def read(source: Source) -> Atoms:
    rows = _model(source)
    formal = [match for row in rows if (match := re.fullmatch(r"([1-9]?)([-+])([1-9]?)", row.text[78:80].strip()))]
    charge = sum(int(match[2] + (match[1] or match[3] or "1")) for match in formal) if formal else None
    records = [_record(row, row.text[76:78].strip().capitalize()) for row in rows]
    atoms = _finish(source, named_atoms(source, records, charge))
    ions = {record.residue for record in records if record.residue in _OFTEN_CHARGED or
            (record.residue == record.name and len(record.name) > 1)}
    if ions and charge is None:
        source.warn(f"{source.path} states no formal charges, though it has {', '.join(sorted(ions))}. "
                    "Give the net charge with --charge.")
    if not any(line.text.upper().startswith("END") for line in source.lines[rows[-1].row :]):
        source.note(f"{source.path} has no END line. Check that its {len(atoms)} atoms are all that there should be.")
    return atoms


def read_pdbqt(source: Source) -> Atoms:
    rows = _model(source)
    types = [row.text[77:79].strip() for row in rows]
    records = [_record(row, _AUTODOCK.get(kind, kind.capitalize())) for row, kind in zip(rows, types, strict=True)]
    charges = [row.number(row.text[68:76].strip(), "a partial charge") for row in rows]
    return _finish(source, named_atoms(source, records, net_charge(source, charges)))


def read_pqr(source: Source) -> Atoms:
    """Its fields are words, which end with x, y, z, the charge and the radius."""
    records, charges = [], []
    for row in _model(source, columns=False):
        words = re.sub(r"(?<=\d)-", " -", row.text[6:]).split()
        element = words.pop().capitalize() if words and not is_number(words[-1]) else ""
        if len(words) not in (9, 10) or not (re.search(r"\d", words[-6]) and is_number(words[-1])):
            raise row.error("expected an atom's number, name, residue, x, y, z, charge and radius. Correct the line.")
        records.append(Named(row, words[1], words[2], position(row, words[-5:]), element * is_symbol(element)))
        charges.append(row.number(words[-2], "a partial charge"))
    return _finish(source, named_atoms(source, records, net_charge(source, charges)))


def _models(source: Source) -> list[list[Line]]:
    models: list[list[Line]] = [[]]
    for line in source.lines:
        if re.match(r"(?i)\s*(ATOM[\s\d]|HETATM)", line.text):
            models[-1].append(line._replace(text=line.text.lstrip()))
        elif re.match(r"(?i)\s*(END|ENDMDL|MODEL)\b", line.text):
            models.append([])
        elif re.match(r"(?!REMARK|SIGATM|TER|USER|#).{30}( *-?\d+\.\d{3}){3} +-?\d\.\d\d ", line.text):
            raise line.error("this looks like an atom, but starts with neither ATOM nor HETATM. Correct or remove it.")
    return [model for model in models if model]


def _model(source: Source, columns: bool = True) -> list[Line]:
    rows = source.choose(_models)
    places: dict[str, str] = {}
    for row in rows if columns else ():
        place = row.text[16:17]
        if place.strip() and places.setdefault(row.text[12:16] + row.text[21:27], place) != place:
            raise row.error("this atom has alternate locations (column 17). Keep one location for each.")
    return rows


def _record(row: Line, element: str) -> Named:
    name, fields = row.text[12:16], [row.text[start : start + 8].strip() for start in (30, 38, 46)]
    if len(row.text) < 54 or "\t" in row.text[:54] or not all(is_number(f) and "." in f for f in fields):
        raise row.error("expected x, y and z in columns 31 to 54. Restore the line's spacing, or the file.")
    two_letters = None if name[3] != " " else name[0].isalpha()
    return Named(row, name.strip(), row.text[17:21].strip(), position(row, fields), element * is_symbol(element),
                 two_letters)


def _finish(source: Source, atoms: Atoms) -> Atoms:
    edge = re.search(r"(?im)^\s*CRYST1\s*(\d+\.?\d{0,3})", source.text)
    atoms.pbc = edge is not None and float(edge[1]) > 1  # edges of 1 Å stand for "no cell"
    return atoms
