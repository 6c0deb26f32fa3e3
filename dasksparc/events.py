"""What a run tells its listeners: the terminal, the dashboard and a user's callback. Atomic units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, runtime_checkable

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
    charge: float = 0.0
    field: tuple[float, ...] | None = None
    solvent: str | float | None = None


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
    """After each geometry of a task that has several. In `neb`, after each path, for its highest image."""

    task: str
    number: int  # from 0
    free_energy: float
    largest_force: float
    positions: np.ndarray = field(repr=False)
    scf_iterations: int
    temperature: float | None = None  # K
    total_energy: float | None = None  # with the ions' kinetic energy
    last: int | None = None  # the number of the task's last step, if that is known
    fmax: float | None = None  # else the force at which it ends
    seconds_left: float | None = None  # an estimate
    barrier: float | None = None  # of a band, from its start


@dataclass(frozen=True)
class Finding:
    """What a task has found, under the keys of its JSON. A later one of the same name replaces it."""

    name: str  # such as spectrum, polarizability or band
    values: dict[str, Any] = field(repr=False)


@dataclass(frozen=True)
class ListStarted:
    """In place of Started, for a list of structures. Their iterations and steps are not told."""

    task: str
    names: tuple[str, ...]


@dataclass(frozen=True)
class RowFinished:
    """For each structure of a list, as it ends; first for those that a store already holds."""

    index: int
    cells: dict[str, Any]  # the columns of the CSV file


@dataclass(frozen=True)
class Notice:
    kind: Literal["note", "warning", "checkpoint", "recovery", "waiting"]
    text: str


@dataclass(frozen=True)
class Finished:
    """Once, last, however the run ends."""

    outcome: Literal["converged", "not converged", "stopped", "failed"]
    cause: str = field(default="", compare=False)  # of any other outcome than convergence, if it is known


Event = Started | Iteration | Step | Finding | ListStarted | RowFinished | Notice | Finished
Listener = Callable[[Event], bool | None]  # returning True stops the run after the present iteration


RESULT, SURFACES, ROW = "result", "surfaces", "row"


@dataclass(frozen=True)
class Detail:
    """What only the pages get: a result's forces and charges, its isosurfaces, or a row's whole result."""

    name: str
    values: dict[str, Any] = field(repr=False)


@dataclass(frozen=True)
class Underway:
    """About once a second during long work. It is no Event: neither a callback nor a store's journal gets it."""

    iteration: int | None  # None for other work, such as the forces
    passes: int | None  # in this iteration, with the present one; None between passes
    phase: str
    done: int  # of the `total` tasks in the phase's present stage
    total: int
    seconds: float  # since the iteration, or the other work, began
    left: float | None  # seconds to the end of this pass, or of the other work
    whole: bool  # False while `left` lacks stages that have never been timed
    share: float  # of the time that `left` ends, or else of the stage's tasks
    standing: tuple[str, ...] | None = None  # of each calculation, if they run side by side


@runtime_checkable
class Watcher(Protocol):
    """A listener that also shows work in progress."""

    def show_underway(self, work: Underway | None) -> None:
        """None once it has ended."""
