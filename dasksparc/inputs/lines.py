"""A line of a file that knows where it is, so that every complaint can say so."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ase import Atoms
from ase.data import atomic_names, atomic_numbers, chemical_symbols

from dasksparc.errors import InputError
from dasksparc.inputs.job import Caution
from dasksparc.text import number

_BY_NAME = {name.lower(): z for z, name in enumerate(atomic_names) if name}
_BY_NAME |= {"aluminum": 13, "sulphur": 16, "cesium": 55}
_HYDROGENS = {"d": 2, "deuterium": 2, "t": 3, "tritium": 3}
_GHOST = re.compile(r"(?i)[a-z]{1,2}\d*([-_:]?(ghost|bq)\d*|[-_:]gh\d*|:)|(ghost[-_:]?|(gh|bq|x)[-_:]|@)[a-z]{1,2}\d*"
                    r"|(gh|ghost)\([a-z]{1,2}\d*\)")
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
        """The atomic number, and the mass if the label names an isotope: D, T or 13C. A ghost's number is 0."""
        if is_ghost(label):
            return 0, None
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


def lines_from(text: str, file: str, start: int = 0, row: int = 1) -> Iterator[tuple[int, Line]]:
    """As `split_lines`, but one at a time, each with the place in the text at which it begins."""
    while start <= len(text):
        end = found if (found := text.find("\n", start)) >= 0 else len(text)
        yield start, Line(file, row, text[start:end].strip())
        start, row = end + 1, row + 1


def is_ghost(label: str) -> bool:
    """As in H_ghost, ghost-H, Gh(H), @H, H: and H-Bq."""
    return bool(_GHOST.fullmatch(label))


def ghosts_left_out(file: object, count: int) -> str:
    return (f"{file} has {count} dummy or ghost atom{'s' * (count > 1)}, with no nucleus. The run leaves such atoms "
            "out, and counts the others from 0.")


def is_number(word: str) -> bool:
    try:
        number(word)
    except ValueError:
        return False
    return True


def shown(text: str) -> str:
    """Quoted, with control characters escaped, and short enough for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def about_last_number(text: str, rows: list[tuple[Line, list[str]]]) -> list[str]:
    """If the last of a table of uniform numbers is short and ends the text, the file may have been cut inside it."""
    line, last = rows[-1][0], rows[-1][1][-1]
    if not text.endswith(line.text) or not text.endswith(last) or line.row != text.count("\n") + 1:
        return []
    *others, final = [len(word.partition(".")[2]) for _, words in rows for word in words[-3:]]
    if len(others) < 5 or len(set(others)) > 1 or final >= others[0]:
        return []
    return [Caution(f"{line.file} ends in {shown(last)}, with fewer digits than the numbers before it and no newline, "
                    "so it may be cut short. Check it.")]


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
