"""The choices behind each element's data set."""

from dataclasses import dataclass
from typing import TypeVar

from ase.data import atomic_numbers, chemical_symbols

from dasksparc.pseudo.configuration import LETTERS, Configuration, ground_configuration, period

Value = TypeVar("Value")
ELEMENTS = tuple(chemical_symbols[1:87])
LAST_NON_RELATIVISTIC = "Ar"  # so that light elements give what programs with Gaussian bases give

# From each element on: its innermost shells outside the frozen core. All shells above them are outside too.
VALENCE = {
    "H": "1s", "B": "2s", "Al": "3s", "Ga": "3d", "Se": "4s", "In": "4d", "Xe": "5s", "La": "4f", "Hf": "5s",
    "Tl": "5d", "At": "6s",
}
# From each element on: the radius of its sphere in Bohr. Two spheres barely overlap in the shortest bonds.
RADII = {
    "H": 0.75, "He": 1.2, "Li": 1.4, "Be": 1.3, "B": 1.25, "C": 1.15, "N": 1.15, "O": 1.2, "F": 1.25, "Ne": 1.4,
    "Na": 1.6, "Al": 1.7, "Si": 1.6, "P": 1.55, "S": 1.5, "Ar": 1.7, "K": 2.0, "Ca": 1.9, "Sc": 1.7, "Ga": 1.8,
    "Rb": 2.1, "Y": 1.9, "In": 2.15, "I": 2.0, "Xe": 2.1, "Cs": 2.05, "Ba": 2.2, "La": 2.0, "Tl": 2.2,
}


@dataclass(frozen=True)
class WaveChoice:
    """The partial waves of one l. The valence shells come first."""

    count: int
    spread: float = 1.6  # Ha Bohr²: over the radius squared, the step from one wave's energy to the next
    first_level: float = 0.0  # Ha, where no shell is bound


@dataclass(frozen=True)
class Recipe:
    element: str
    innermost: tuple[int, int]  # n and l of the first shell outside the frozen core
    radius: float
    relativistic: bool
    channels: tuple[WaveChoice, ...]  # for each l
    wavenumber: float = 0.0  # 1/Bohr, which the smooth waves avoid
    deepening: float = 0.0  # of the smooth potential at the nucleus, as a share of its plain continuation there

    @property
    def valence(self) -> Configuration:
        return {shell: count for shell, count in ground_configuration(self.element).items() if shell >= self.innermost}


def recipe_of(element: str) -> Recipe:
    number, row = atomic_numbers[element], period(element)
    first = _entry(VALENCE, number)
    counts = {1: (2, 1), 2: (2, 2, 1), 3: (2, 2, 2)}.get(row, (2, 2, 2, 2 if first == "4f" else 1))
    return Recipe(element, (int(first[0]), LETTERS.index(first[1])), _entry(RADII, number),
                  number > atomic_numbers[LAST_NON_RELATIVISTIC], tuple(map(WaveChoice, counts)))


def _entry(table: dict[str, Value], number: int) -> Value:
    return next(value for start, value in reversed(table.items()) if atomic_numbers[start] <= number)
