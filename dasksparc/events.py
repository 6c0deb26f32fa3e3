"""What a run tells its listeners: the terminal, the dashboard and a user's callback. Atomic units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class Started:
    """Once, before the first iteration that this process runs."""

    title: str
    symbols: tuple[str, ...]
    positions: np.ndarray
    origin: tuple[float, ...]  # of the grid
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    electrons: float
    spins: int
    states: int
    xc: str
    tolerance: float


@dataclass(frozen=True)
class WorkerLoad:
    name: str
    threads: int
    memory: int  # bytes in use
    memory_limit: int  # bytes; 0 if there is none


@dataclass(frozen=True, eq=False)
class Iteration:
    """After each SCF iteration. The arrays are the run's own: read them, and copy them to change them."""

    number: int  # from 1 at each geometry, counting those before a resume
    free_energy: float
    residual: float
    converged: bool
    magnetic_moment: float
    fermi_level: float
    levels: np.ndarray = field(repr=False)  # (spins, states)
    occupations: np.ndarray = field(repr=False)  # in electrons
    density: np.ndarray = field(repr=False)  # (spins, nx, ny, nz)
    positions: np.ndarray = field(repr=False)
    seconds: float
    phases: dict[str, float] = field(repr=False)  # this iteration's seconds, by phase
    workers: tuple[WorkerLoad, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Step:
    """After each geometry of a relaxation, of dynamics or of a vibrational analysis."""

    task: Literal["relax", "md", "vibrations"]
    number: int  # from 0
    free_energy: float
    largest_force: float
    positions: np.ndarray = field(repr=False)
    scf_iterations: int
    temperature: float | None = None  # K
    total_energy: float | None = None  # with the ions' kinetic energy


@dataclass(frozen=True)
class Notice:
    kind: Literal["note", "warning", "checkpoint", "recovery", "waiting"]
    text: str


@dataclass(frozen=True)
class Finished:
    """Once, last, however the run ends."""

    outcome: Literal["converged", "not converged", "stopped", "failed"]


Event = Started | Iteration | Step | Notice | Finished
Listener = Callable[[Event], bool | None]  # returning True stops the run after the present iteration
