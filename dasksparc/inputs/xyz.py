"""Plain and extended XYZ. ASE's reader is slow to import, and stops without a word at a blank line."""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_names, covalent_radii
from ase.units import Bohr

from dasksparc.inputs.fixed import hold_fixed
from dasksparc.inputs.job import CAUTIONS, TITLE, Caution
from dasksparc.inputs.lines import Frames, Line, about_last_number, ghosts_left_out, is_ghost, is_number, shown
from dasksparc.inputs.xyz_frames import Place, content, frame_at, places_of_frames, words_of
from dasksparc.neighbours import nearest
from dasksparc.text import number

_PAIR = re.compile(
    r"""(?<![^\s,;(\#]) "? ([A-Za-z_][\w.-]*) "? \s*=\s* (
        "(?:[^"\\]|\\.)*" | '[^']*' | \{[^}]*\} | \[[^=]*\]     # quoted, or a list
        | [TF]\s[TF]\s[TF](?!\S)                              # flags that have lost their quotes
        | [^\s=]+? (?= [,;]\w+= | \s | $)                     # a word, which never swallows the next pair
    )""",
    re.VERBOSE,
)
_PROPERTIES = re.compile(r"[^:\s]+:[SRIL]:[1-9][0-9]{0,3}(:[^:\s]+:[SRIL]:[1-9][0-9]{0,3})*", re.IGNORECASE)
_TRUTH = {"t": True, "true": True, ".true.": True, "1": True, "f": False, "false": False, ".false.": False, "0": False}
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_PLAIN = {"species": slice(0, 1), "pos": slice(1, 4)}


def xyz_frames(text: str, file: str) -> Frames:
    places, same_titles = places_of_frames(text, file)
    return Frames(len(places), lambda index: _read_frame(text, file, places[index], same_titles))


def _read_frame(text: str, file: str, place: Place, same_titles: bool) -> tuple[Atoms, list[str]]:
    assert (found := frame_at(text, file, place))
    title, listed = found[0]
    rows = [row for row in listed if not is_ghost("".join(words_of(row)[:1]))]
    if not rows:
        raise title.error("the frame has only ghost atoms. Give it some with a nucleus.")
    notes = [ghosts_left_out(file, len(listed) - len(rows))] if len(rows) < len(listed) else []
    header = _header(title)
    header.pop(CAUTIONS, None)  # they were about another file
    table = AtomColumns(title, rows, header.pop("properties", None))
    atoms = _atoms(table)
    notes += about_last_number(text, table.rows)
    _set_cell(atoms, title, header.pop("lattice", None), header.pop("pbc", None))
    unit = header.pop("units", header.pop("unit", "")).lower().rstrip(",;")
    if unit in ("bohr", "bohrs", "au", "a.u."):
        atoms.positions *= Bohr
        atoms.cell *= Bohr
        notes.append(f"{file} says units={unit}, so its coordinates are read as Bohr.")
    elif re.search(r"\bbohrs?\b", _PAIR.sub("", title.text), re.IGNORECASE):
        notes.append(Caution(f"The title of {file} mentions Bohr, but coordinates are read as Å. If in Bohr, add "
                             "units=bohr."))
    if stray := re.search(r"\b(charge|multiplicity|mult|spin)[\s:]+[-+]?\d+", _PAIR.sub("", title.text), re.IGNORECASE):
        unread = f"{shown(stray[0])} in the title of {file} is not read. Write it as {stray[1].lower()}=VALUE."
        notes.append(unread if re.fullmatch(r"(charge|spin)\W+0|mult\w*\W+1", stray[0].lower()) else Caution(unread))
    if column := table.find("velocities", "velo", "vel", widths=(1, 3)):
        notes.append(f"The {column} column of {file} has no agreed unit and is not read. Give momenta, as ASE does.")
    if "magmom" in header and not atoms.has("initial_magmoms"):  # the total of an earlier calculation
        atoms.set_initial_magnetic_moments(np.full(len(atoms), title.number(header["magmom"], "magmom") / len(atoms)))
    atoms.info.update({key: _value(value) for key, value in header.items()})
    if name := header.get("title") or header.get("name") or " ".join(_PAIR.sub("", title.text).split()):
        atoms.info[TITLE] = name.strip("\"'")
    return atoms, notes + _two_numbers(atoms, title, same_titles) + _misleading_names(atoms, table)


def _two_numbers(atoms: Atoms, title: Line, same_titles: bool) -> list[str]:
    """Psi4 and many benchmark sets give the charge and multiplicity as the title. Others count frames there."""
    if not (match := re.fullmatch(r"([-+]?[0-9]{1,9})[\s,;]+([0-9]{1,9})", content(title))):
        return []
    charge, multiplicity = int(match[1]), int(match[2])
    paired = atoms.numbers.sum() - charge - (multiplicity - 1)
    possible = abs(charge) <= 4 and 1 <= multiplicity <= 11 and paired >= 0 and paired % 2 == 0
    if possible and (charge, multiplicity) == (0, 1):  # as it would be anyway
        return []
    if possible and same_titles:
        atoms.info.update(charge=charge, multiplicity=multiplicity)
        return [f"The title of {title.file}, {shown(title.text)}, is read as its charge and multiplicity."]
    return [f"The title of {title.file}, {shown(title.text)}, is not read as a charge and a multiplicity. If it is "
            f"that, write charge={charge} multiplicity={multiplicity}."]


def _misleading_names(atoms: Atoms, table: "AtomColumns") -> list[str]:
    """A protein's CA is carbon. In XYZ it is calcium, however near its neighbours are."""
    named = [i for i, (_, words) in enumerate(table.rows) if re.match(r"[HCNOSP][A-Z]", words[0])
             and len(atoms.symbols[i]) == 2]
    if named:
        partners, distances = nearest(atoms.positions, reach=2.0)
        radii = covalent_radii[atoms.numbers]
        for i in named:
            row, (label, *_) = table.rows[i]
            if distances[i] < 0.75 * (radii[i] + radii[partners[i]]):
                return [Caution(f"{row.file}, line {row.row}: {label} is read as "
                                f"{atomic_names[atoms.numbers[i]].lower()}, though another atom is {distances[i]:.2f} "
                                f"Å away. If it is an atom's name, write {label[0]}.")]
    return []


def _header(title: Line) -> dict[str, str]:
    """The title's key=value pairs, with keys in lower case."""
    pairs: dict[str, str] = {}
    for key, value in _PAIR.findall(title.text.translate(_STRAIGHT_QUOTES)):
        key, value = key.lower(), value.strip("\"'{}").strip()
        if pairs.setdefault(key, value) != value:
            raise title.error(f"{key} is given twice, as {shown(pairs[key])} and {shown(value)}. Keep one.")
    return pairs


def _value(text: str) -> Any:
    word = text.rstrip(",;)")
    return number(word) if is_number(word) else text


class AtomColumns:
    """The atom lines of a frame, in the columns that its Properties name."""

    def __init__(self, title: Line, rows: list[Line], properties: str | None) -> None:
        self.title = title
        self.columns = _PLAIN if properties is None else self._columns(properties)
        self.rows = [(row, words_of(row)) for row in rows]
        width = max(span.stop for span in self.columns.values())
        for row, words in self.rows:
            if len(words) < width:
                need = "an element and x, y, z" if properties is None else f"the {width} columns of Properties"
                raise row.error(f"expected {need}, not {shown(row.text)}. Complete the line, or correct the count.")
        if properties is None:
            self._check_x_comes_second()

    def _check_x_comes_second(self) -> None:
        """Some programs put an index or the nuclear charge before x, where it would pass for a coordinate."""
        if not all(len(words) > 4 and is_number(words[1]) and is_number(words[4]) for _, words in self.rows):
            return
        second = [words[1] for _, words in self.rows]
        charges = all(number(words[1]) == row.nuclide(words[0])[0] for row, words in self.rows)
        indices = any(second == [str(first + i) for i in range(len(second))] for first in (0, 1))
        types = all(word.isdigit() for word in second) and all("." in words[2] for _, words in self.rows)
        if charges or (indices and len(second) > 1) or (types and "0" not in second):
            raise self.rows[0][0].error(
                "the second column looks like an index or atomic number, not x. Remove it, or name the columns in "
                "the title, like Properties=species:S:1:id:I:1:pos:R:3."
            )

    def _columns(self, properties: str) -> dict[str, slice]:
        if not _PROPERTIES.fullmatch(properties):
            raise self.title.error(f"cannot read Properties={shown(properties)}. Write it like species:S:1:pos:R:3.")
        fields = properties.lower().split(":")
        columns, start = {}, 0
        for name, width in zip(fields[::3], fields[2::3], strict=True):
            columns[name] = slice(start, start + int(width))
            start += int(width)
        return columns

    def find(self, *names: str, widths: tuple[int, ...], required: bool = False) -> str | None:
        name = next((name for name in names if name in self.columns), None)
        if name is None and required:
            raise self.title.error(f"Properties has no {names[0]} column. Write it like species:S:1:pos:R:3.")
        if name and self.columns[name].stop - self.columns[name].start not in widths:
            raise self.title.error(f"{name} must have {' or '.join(map(str, widths))} columns. Correct Properties.")
        return name

    def numbers(self, *names: str, widths: tuple[int, ...], required: bool = False) -> np.ndarray | None:
        if not (name := self.find(*names, widths=widths, required=required)):
            return None
        what = "a coordinate" if required else name
        table = np.array([[row.number(word, what) for word in words[self.columns[name]]] for row, words in self.rows])
        return table[:, 0] if table.shape[1] == 1 else table


def _atoms(table: AtomColumns) -> Atoms:
    species = table.find("species", "z", "symbols", "element", "numbers", widths=(1,), required=True)
    assert species
    nuclides = [row.nuclide(words[table.columns[species].start]) for row, words in table.rows]
    atoms = Atoms(
        numbers=[number for number, _ in nuclides],
        positions=table.numbers("pos", "positions", widths=(3,), required=True),
        magmoms=table.numbers("initial_magmoms", "magmoms", "magmom", "magnetic_moments", widths=(1, 3)),
        charges=table.numbers("initial_charges", widths=(1,)),
        masses=table.numbers("masses", "mass", widths=(1,)),
        momenta=table.numbers("momenta", widths=(3,)),
    )
    if any(mass for _, mass in nuclides) and not atoms.has("masses"):
        atoms.set_masses([mass for _, mass in nuclides])
    if (charges := table.numbers("charges", "charge", widths=(1,))) is not None:
        atoms.new_array("charges", charges)
    if name := table.find("move_mask", widths=(1, 3)):
        movable = [[_truth(row, word, name) for word in words[table.columns[name]]] for row, words in table.rows]
        hold_fixed(atoms, np.broadcast_to(movable, (len(atoms), 3)))
    return atoms


def _truth(line: Line, word: str, what: str) -> bool:
    if word.lower() not in _TRUTH:
        raise line.error(f"{what} takes T or F, not {shown(word)}. Correct it.")
    return _TRUTH[word.lower()]


def _set_cell(atoms: Atoms, title: Line, lattice: str | None, pbc: str | None) -> None:
    if lattice is not None:
        words = re.findall(r"[^\s,\[\]]+", lattice)
        if len(words) != 9:
            raise title.error(f"Lattice takes nine numbers in quotes, not {shown(lattice)}. Correct or remove it.")
        atoms.cell = np.reshape([title.number(word, "Lattice") for word in words], (3, 3))
        atoms.pbc = bool(atoms.cell.any())  # the format's default
    if pbc is not None:
        flags = [_truth(title, word, "pbc") for word in re.findall(r"[^\s,\[\]]+", pbc)]
        if len(flags) not in (1, 3):
            raise title.error(f'pbc takes three flags, not {shown(pbc)}. Write pbc="F F F".')
        atoms.pbc = np.broadcast_to(flags, 3)
