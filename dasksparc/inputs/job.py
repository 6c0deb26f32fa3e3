"""What an input file asks for."""

from dataclasses import dataclass, field
from typing import Any

from ase import Atoms

MAX_ATOMS = 20_000


@dataclass(frozen=True)
class Job:
    """A structure and the choices that came with it. Flags and keyword arguments override the choices."""

    atoms: Atoms  # Å, in the file's order, never periodic
    settings: dict[str, Any] = field(default_factory=dict)  # keyword arguments of Settings
    task: str = "run"
    task_options: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
