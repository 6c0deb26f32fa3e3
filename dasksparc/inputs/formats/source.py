"""What every reader is given, and the atoms that it collects."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_masses_common

from dasksparc.errors import InputError
from dasksparc.inputs.fixed import hold_fixed
from dasksparc.inputs.job import HOLD, MAX_ATOMS, Caution
from dasksparc.inputs.lines import Frames, Line, ghosts_left_out, shown
from dasksparc.inputs.xyz import xyz_frames
from dasksparc.text import read_text

T = TypeVar("T")
S = TypeVar("S", bound="Site")


@dataclass
class Site:
    number: int  # 0 for a dummy or ghost atom
    position: Sequence[float] | np.ndarray  # Å
    mass: float | None = None  # amu, if the file names an isotope
    moment: float = 0.0
    fixed: str = ""  # the axes along which it is held


@dataclass
class Source:
    path: Path
    text: str
    frame: int = -1
    notes: list[str] = field(default_factory=list)
    stated: dict[str, Any] = field(default_factory=dict)  # for the atoms' info
    _structures: Sequence[Any] | None = None
    _notes_on_all: tuple[str, ...] = ()

    @cached_property
    def lines(self) -> list[Line]:
        """With their columns in place."""
        return [Line(str(self.path), row, text.rstrip()) for row, text in enumerate(self.text.split("\n"), start=1)]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Of what changes the answer."""
        self.note(Caution(text))

    def leave_out(self, what: str) -> None:
        if what.startswith("a solvent") and (liquid := named_solvent(self.text)):
            self.stated["solvent"] = liquid
            if not re.search(r"(?i)\bsmd|do_cosmo_smd", self.text):
                self.warn(f"{self.path} asks for a solvent by another model than SMD, which this run has in its place.")
            return
        self.warn(f"{self.path} asks for {what}, which this run leaves out.")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path} {message}")

    def cut_short(self, sign: str) -> InputError:
        return self.error(f"looks cut short: {sign}. Restore the file.")

    def choose(self, split: Callable[["Source"], Sequence[T]]) -> T:
        """The present frame, among those into which `split` divides the file. It is called once."""
        if self._structures is None:
            structures = split(self)
            if not structures:
                raise self.error("holds no atoms. Check that it is complete, or convert it to XYZ.")
            self._structures, self._notes_on_all = structures, tuple(self.notes)
        return self._structures[self.frame]

    def frames(self, reader: Callable[["Source"], Atoms]) -> Frames:
        """A reader that never calls `choose` has one."""

        def read(index: int) -> tuple[Atoms, list[str]]:
            self.frame, self.notes, self.stated = index, list(self._notes_on_all), {}
            atoms = reader(self)
            atoms.info |= self.stated
            return atoms, self.notes

        try:
            reader(self)
        except InputError:
            if self._structures is None:
                raise
        return Frames(len(self._structures or [self]), read)

    def frame_of_xyz(self, index: int = -1) -> Atoms:
        frames = xyz_frames(self.text, str(self.path))
        if index >= frames.total:
            raise self.error(f"has only {frames.total} frame(s). Ask for one of those.")
        atoms, notes = frames.read(index)
        self.notes += [note for note in notes if "charge" not in note]  # the input that names this file decides that
        return atoms

    def companion(self, line: Line, name: str) -> "Source":
        """The file that this line takes its coordinates from."""
        path = self.path.parent / name.strip("\"'")
        try:
            return Source(path, read_text(path), notes=self.notes)
        except InputError as error:
            raise line.error(f"the coordinates are in another file. {error}") from None

    def note_method_unread(self, text: str, surroundings: Mapping[str, str]) -> None:
        """`surroundings` describes what else changes the answer, by the pattern that shows it in `text`."""
        self.note(f"The method, basis set and task in {self.path} are not read; choose them with the command's flags.")
        for pattern, what in surroundings.items():
            if re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
                self.leave_out(what)

    def hold(self, line: Line, atoms: Sequence["Site"], sites: Sequence["Site"], value: str = "") -> None:
        """A bond, an angle or a dihedral, at a value in Å or degrees or else as it is."""
        places = {id(site): place for place, site in enumerate(site for site in sites if site.number)}
        if not all(site.number for site in atoms):
            return self.note_constraint(line)
        text = ",".join(str(places[id(site)]) for site in atoms) + (f"={line.number(value, 'it')}" if value else "")
        self.stated[HOLD] = f"{self.stated.get(HOLD, '')} {text}".strip()
        return self.note(f"{self.path} has the constraint {text}, counting from 0, which relax, saddle and scan hold.")

    def note_constraint(self, line: Line) -> None:
        if not any("is not honoured" in note for note in self.notes):
            self.warn(f"{line.file}, line {line.row}: the constraint or scan {shown(line.text.strip())} is not "
                      "honoured, nor is any other of its kind. Give it with --hold, or as `dasksparc scan`.")

    def atoms(self, sites: Sequence[Site], charge: float | None = None, multiplicity: float | None = None) -> Atoms:
        real = [site for site in sites if site.number]
        if not real:
            raise self.error("holds no atoms. Check that it is complete, or convert it to XYZ.")
        if len(real) > MAX_ATOMS:
            raise self.error(f"has {len(real):,} atoms; the limit is {MAX_ATOMS:,}. Use a smaller structure.")
        if left_out := len(sites) - len(real):
            self.note(ghosts_left_out(self.path, left_out))
        atoms = Atoms([site.number for site in real], [site.position for site in real])
        if any(site.mass is not None for site in real):
            atoms.set_masses([site.mass for site in real])
        if any(site.moment for site in real):
            atoms.set_initial_magnetic_moments([site.moment for site in real])
        hold_fixed(atoms, np.array([[axis not in site.fixed for axis in "xyz"] for site in real]))
        stated = {"charge": charge, "multiplicity": multiplicity}
        atoms.info.update({name: value for name, value in stated.items() if value is not None})
        return atoms


def named_solvent(text: str) -> str | float | None:
    """A name or a permittivity, as Gaussian, ORCA, Q-Chem, NWChem and Turbomole write them."""
    name = r"[\"']?((?:[\w-]|(?<=[\dn]),(?=[\dn]))+)"
    for pattern in (rf"\bsolvent\s*[=(:]\s*{name}", rf"\b(?:c-?pcmc?|smd|cosmo|alpb)\s*\(\s*{name}\s*\)",
                    rf"(?:\bsmdsolvent|^\s*solvent(?:name)?)[ \t]+{name}"):
        if match := re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
            return None if match[1].lower() == "generic" else match[1]
    if match := re.search(r"(?i)\b(?:eps(?:ilon)?|dielec(?:tric)?)\s*[=\s]\s*(\d+\.?\d*)", text):
        return float(match[1])
    return "water" if re.search(r"(?im)\bscrf\b|^\s*cosmo\b", text) else None  # Gaussian's and NWChem's default


def position(line: Line, words: Sequence[str], unit: float = 1.0) -> np.ndarray:
    if len(words) < 3:
        raise line.error(f"expected an atom with x, y and z, not {shown(line.text.strip())}. Complete the line.")
    values = np.array([line.number(word, "a coordinate") for word in words[:3]])
    if abs(values).max() > 1e30:
        raise line.error(f"{shown(line.text.strip())} is far outside any usable range. Correct it.")
    return unit * values


def uncommented(lines: Iterable[Line], comment: str) -> list[Line]:
    return [line._replace(text=re.sub(comment, " ", line.text).strip()) for line in lines]


def site_at(sites: Sequence[S], line: Line, word: str, first: int = 1) -> S:
    """The one that a line refers to, in a format that counts from `first`."""
    index = line.integer(word, "an atom's number") - first
    if not 0 <= index < len(sites):
        raise line.error(f"there is no atom {word} to refer to here. Correct it.")
    return sites[index]


def sites_in(sites: Sequence[Site], line: Line, ranges: str, first: int = 1) -> list[Site]:
    """Those in a list such as `1 3:5` or `1,3-5`."""
    chosen: list[Site] = []
    for low, high in re.findall(r"(\d+)(?:\s*[-:]\s*(\d+))?", ranges):
        site_at(sites, line, low, first)
        site_at(sites, line, high or low, first)
        chosen += sites[int(low) - first : int(high or low) - first + 1]
    return chosen


def unusual_mass(number: int, mass: float) -> float | None:
    """Outputs list a mass for every atom. Only one that was chosen differs from both usual defaults."""
    usual = min(abs(mass - atomic_masses[number]), abs(mass - atomic_masses_common[number])) < 0.02
    return None if usual or mass <= 0 else mass


def spread_moment(sites: Sequence[Site], moment: float) -> None:
    """A fragment's unpaired electrons start on its d and f metals, or else on its atoms other than hydrogen."""
    real = [site for site in sites if site.number]
    metals = [site for site in real if any(a <= site.number <= b for a, b in ((21, 29), (39, 47), (57, 79), (89, 103)))]
    carriers = metals or [site for site in real if site.number > 1] or real
    for site in carriers:
        site.moment = moment / len(carriers)
