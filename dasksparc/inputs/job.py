"""What an input file asks for."""

from dataclasses import dataclass, field
from typing import Any

from ase import Atoms

MAX_ATOMS = 20_000
CAUTIONS = "input_warnings"  # in atoms.info, so that they reach whatever calculation is made of the atoms
BETWEEN = " | "
# Also there: the internal coordinates to hold, with spaces between; the model that the structure comes from; and a
# store whose orbitals may start the next calculation.
HOLD, LEVEL, ORBITALS = "hold", "level", "orbitals_from"
TITLE = "record_title"  # there too: what the file calls this structure


class Caution(str):
    """A note of something that changes the answer."""


@dataclass(frozen=True)
class Job:
    """A structure and the choices that came with it. Flags and keyword arguments override the choices."""

    atoms: Atoms  # Å, in the file's order, never periodic
    settings: dict[str, Any] = field(default_factory=dict)  # keyword arguments of Settings
    task: str = "run"
    task_options: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.warnings:
            self.atoms.info[CAUTIONS] = BETWEEN.join(self.warnings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the notes that every result will repeat."""
        return tuple(str(note) for note in self.notes if isinstance(note, Caution))

    @property
    def remarks(self) -> tuple[str, ...]:
        """The other notes."""
        return tuple(note for note in self.notes if not isinstance(note, Caution))
