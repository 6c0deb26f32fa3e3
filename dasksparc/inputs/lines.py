"""A line of a file that knows where it is, so that every complaint can say so."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ase import Atoms
from ase.data import atomic_names, atomic_numbers, chemical_symbols

from dasksparc.errors import InputError
from dasksparc.text import number

_BY_NAME = {name.lower(): z for z, name in enumerate(atomic_names) if name}
_BY_NAME |= {"aluminum": 13, "sulphur": 16, "cesium": 55}
_HYDROGENS = {"d": 2, "deuterium": 2, "t": 3, "tritium": 3}
_LABEL = re.compile(r"([A-Za-z]+)(?:[-_(]?[0-9]+[A-Za-z]?\)?|_[A-Za-z0-9]+)?['*]*")


class Line(NamedTuple):
    file: str
    row: int  # from 1
    text: str

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file}, line {self.row}: {message}")

    def number(self, word: str, what: str) -> float:
        try:
            return number(word)
        except ValueError:
            remedy = "Use a decimal point, and spaces between numbers." if "," in word else "Correct it."
            raise self.error(f"{what} must be a finite number, not {shown(word)}. {remedy}") from None

    def integer(self, word: str, what: str) -> int:
        value = self.number(word, what)
        if not value.is_integer() or abs(value) > 1e15:
            raise self.error(f"{what} must be a whole number, not {shown(word)}. Correct it.")
        return int(value)

    def element(self, label: str) -> int:
        """The atomic number that a symbol in any case, a label such as C1, a name or a number stands for."""
        if re.fullmatch(r"[0-9]{1,3}(\.0*)?", label) and 0 < int(float(label)) < len(chemical_symbols):
            return int(float(label))
        letters = match[1] if (match := _LABEL.fullmatch(label)) else ""
        if z := atomic_numbers.get(letters.capitalize()) or _BY_NAME.get(letters.lower()):
            return z
        if letters.capitalize() in ("X", "Xx", "Bq", "Gh") or label == "0":
            raise self.error(f"{shown(label)} is a dummy atom, with no nucleus or electrons. Remove it.")
        raise self.error(f"{shown(label)} is not an element. Write a symbol (C), a label (C1) or an atomic number.")

    def nuclide(self, label: str) -> tuple[int, float | None]:
        """The atomic number, and the mass if the label names an isotope: D, T or 13C."""
        if (match := _LABEL.fullmatch(label)) and match[1].lower() in _HYDROGENS:
            return 1, self.isotope(1, _HYDROGENS[match[1].lower()])
        if match := re.fullmatch(r"([0-9]{1,3})([A-Za-z]{1,2})", label):
            z = self.element(match[2])
            return z, self.isotope(z, int(match[1]))
        return self.element(label), None

    def isotope(self, z: int, nucleons: int) -> float:
        """Its mass in amu."""
        from periodictable import elements  # slow to import

        if not z or nucleons not in elements[z].isotopes:
            raise self.error(f"{chemical_symbols[z]} has no isotope of mass number {nucleons}. Correct it.")
        return float(elements[z][nucleons].mass)


def split_lines(text: str, file: str) -> list[Line]:
    # Not splitlines: it also breaks at form feeds and U+0085, which an editor does not count.
    return [Line(file, row, line.strip()) for row, line in enumerate(text.split("\n"), start=1)]


def is_number(word: str) -> bool:
    try:
        number(word)
    except ValueError:
        return False
    return True


def shown(text: str) -> str:
    """Quoted, with control characters escaped, and short enough for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def check_last_number(text: str, rows: list[tuple[Line, list[str]]]) -> None:
    """Refuse a table of uniform numbers whose last is short and ends the text: the file was cut inside it."""
    line, last = rows[-1][0], rows[-1][1][-1]
    if line.row != text.count("\n") + 1 or not text.endswith(last):
        return
    *others, final = [len(word.partition(".")[2]) for _, words in rows for word in words[-3:]]
    if len(others) >= 5 and len(set(others)) == 1 and final < others[0]:
        raise line.error(
            f"the file ends in {shown(last)}, with fewer digits than the numbers before it, so it looks cut short. "
            "Restore it, or end the line with a newline if it is complete."
        )


class Frames(NamedTuple):
    """A file that has been split into its structures, each of which is read when it is asked for."""

    total: int
    read: Callable[[int], tuple[Atoms, list[str]]]  # the atoms and notes of one


def choose_frame(count: int, frame: int | None, file: str) -> tuple[int, list[str]]:
    """The index of the wanted frame (counted as Python does; the last by default), and a note that says which."""
    if frame is not None and not -count <= frame < count:
        have = "only frame 0" if count == 1 else f"frames 0 to {count - 1}"
        raise InputError(f"{file} has {have}, so there is no frame {frame}. Change or drop --frame.")
    index = count - 1 if frame is None else frame % count
    if count == 1:
        return index, []
    if frame is None:
        return index, [f"{file} has {count} frames; using the last, frame {index}. Choose another with --frame."]
    return index, [f"{file} has {count} frames; using frame {index} (the first is 0)."]
