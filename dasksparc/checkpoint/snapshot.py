"""What a store holds at one moment, and whether that is a given calculation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np

from dasksparc.checkpoint import packing
from dasksparc.checkpoint.files import DamageError
from dasksparc.checkpoint.lock import live_writer
from dasksparc.checkpoint.nodes import plain
from dasksparc.checkpoint.orbitals import StoredOrbitals, absent_orbitals
from dasksparc.checkpoint.store import MOST_READS, Store, StorePath
from dasksparc.errors import InputError
from dasksparc.physics.model.problem import Problem
from dasksparc.result import Result
from dasksparc.result.from_scf import describe
from dasksparc.scf.extrapolation import PastGeometry
from dasksparc.scf.loop import State
from dasksparc.scf.solver import Progress
from dasksparc.tasks.catalogue import task_named

Status = Literal["running", "converged", "not converged", "stopped", "failed", "killed", "unsaved"]

# These say only when to stop, so a run that changes them is still the same calculation.
SCF_LIMITS, MOTION_LIMITS = ("tolerance", "max_iterations", "min_iterations"), ("steps", "fmax")
# These are compared through what they led to: the potentials' bytes and the grid.
RESOLVED = "pseudo", "accuracy", "spacing", "vacuum", "cell", "intervals"
SAME_PLACE = 1e-9  # Bohr


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    path: Path
    number: int  # of the checkpoint
    written: datetime
    written_by: str  # the release
    problem: Problem  # at the present geometry
    initial_positions: np.ndarray
    state: State  # before the first iteration its density, levels and energies may be None
    trail: tuple[PastGeometry, ...]
    progress: Progress
    iterations: int  # over all geometries and resumes
    warnings: list[str]
    status: Status  # "killed" if the run left no word and no writer lives
    ending: str | None  # how an "unsaved" run ended, which could not write its last checkpoint
    writer: str | None  # the process that is writing
    stored_orbitals: StoredOrbitals | None
    orbitals_lag: bool  # the orbitals are from an earlier iteration than the levels and the density
    damage: list[str]  # what was passed over to get here
    journal_length: int

    @property
    def live(self) -> bool:
        return self.writer is not None

    @property
    def orbitals(self) -> da.Array | None:
        """Lazy, of shape (spins, states, nx, ny, nz). A live writer removes them two checkpoints later."""
        return self.stored_orbitals.to_dask() if self.stored_orbitals else None

    def result(self) -> Result:
        """Once there are forces: `state.forces is not None`."""
        if self.state.forces is None:
            raise InputError(f"{self.path} holds no forces yet, as its SCF is unfinished. "
                             f"{'Wait for the run' if self.live else 'Finish it with `dasksparc resume`'}.")
        current = None if self.orbitals_lag else self.stored_orbitals
        orbitals = final_orbitals(self.path, self.problem, self.state, current)
        return describe(self.problem, self.state, orbitals, 0, {}, self.warnings)

    def calculation(self, **limits: Any) -> tuple[Problem, Progress]:
        """The calculation as it began, with those limits changed that are not None."""
        changed = {name: value for name, value in limits.items() if value is not None}
        scf = {name: changed.pop(name) for name in SCF_LIMITS if name in changed}
        for name, value in changed.items():
            if name not in MOTION_LIMITS or name not in self.progress.options:
                raise InputError(f"{self.path} holds a '{self.progress.task}', which has no {name}. Leave that out.")
            changed[name] = getattr(task_named(self.progress.task).options.of(**{name: value}), name)
        problem = replace(self.problem, positions=self.initial_positions, settings=self.problem.settings.replace(**scf))
        return problem, Progress(self.progress.task, self.progress.options | changed)

    def differences(self, problem: Problem, progress: Progress) -> Iterator[str]:
        """What makes a calculation, given at its initial geometry, another than the stored one."""
        stored = self.problem
        if progress.task != self.progress.task:
            yield f"the task ({self.progress.task} there, {progress.task} here)"
        else:
            yield from _changes(self.progress.options, plain(progress.options), MOTION_LIMITS)
        if problem.symbols != stored.symbols:
            yield f"the atoms ({stored.formula} there, {problem.formula} here)"
            return
        if not _close(problem.positions, self.initial_positions):
            yield "the positions"
        if not _close(problem.moments, stored.moments):
            yield "the initial moments"
        if [p.checksum for p in problem.potentials] != [p.checksum for p in stored.potentials]:
            yield "the potentials"
        here, there = ([*grid.shape, *grid.spacing, *grid.origin] for grid in (problem.grid, stored.grid))
        if not _close(here, there):
            yield "the grid"
        yield from _changes(stored.settings.model_dump(), problem.settings.model_dump(), SCF_LIMITS + RESOLVED)

    def __repr__(self) -> str:
        return (f"<Snapshot {self.problem.formula}: {self.progress.task}, {self.status}, "
                f"{self.iterations} iterations, checkpoint {self.number} of {self.path}>")


def read_store(path: StorePath) -> Snapshot:
    """The newest sound checkpoint of a store. Raises InputError if there is none."""
    store = Store(path)
    for _ in range(MOST_READS):
        writer = live_writer(store.path)  # asked first: one that ends now has written its last word before it goes
        checkpoint, orbitals = store.read(), None
        if checkpoint.attributes["task"] == "list":
            raise InputError(f"{store.name} holds a list of calculations, whose store keeps rows and no fields. Run "
                             "one structure alone, with a store of its own.")
        try:
            if name := checkpoint.attributes["orbitals"]:
                orbitals = StoredOrbitals.open(store, name)
        except DamageError as error:
            if checkpoint.number not in store.numbers():
                continue
            checkpoint.damage.append(str(error))
        break
    writer = writer or live_writer(store.path)
    attributes, arrays = checkpoint.attributes, checkpoint.arrays
    problem = packing.unpack_problem(attributes, arrays)
    lag = "levels" in arrays and (orbitals is None or attributes["orbitals_lag"])
    ending = None if writer else store.unsaved_ending(checkpoint.number)
    status: Status = "unsaved" if ending else attributes["status"]
    return Snapshot(
        path=store.path,
        number=checkpoint.number,
        written=datetime.fromisoformat(attributes["written"]),
        written_by=attributes["written_by"],
        problem=problem,
        initial_positions=arrays["initial_positions"],
        state=packing.unpack_state(attributes, arrays, problem.spins, settled=not lag),
        trail=packing.unpack_trail(arrays),
        progress=packing.unpack_progress(attributes, arrays),
        iterations=attributes["iterations"],
        warnings=attributes["warnings"],
        status="running" if writer else "killed" if status == "running" else status,
        ending=ending,
        writer=str(writer) if writer else None,
        stored_orbitals=orbitals,
        orbitals_lag=lag,
        damage=checkpoint.damage,
        journal_length=attributes["journal_length"],
    )


def final_orbitals(path: Path, problem: Problem, state: State, stored: StoredOrbitals | None) -> da.Array:
    """For a result that comes from a store."""
    if stored:
        return stored.to_dask()
    held = state.subspace.orbitals
    return absent_orbitals(
        (held.spins, held.count, *problem.grid.shape), held.dtype,
        f"{path} does not hold the orbitals of the last iteration. To make them, resume with a tolerance below "
        f"{state.residual:.1e}, on workers that share the store's file system.",
    )


def _close(here: Any, there: Any) -> bool:
    return np.allclose(here, there, rtol=0, atol=SAME_PLACE)


def _changes(there: dict[str, Any], here: dict[str, Any], free: tuple[str, ...]) -> Iterator[str]:
    for name in there | here:
        if name not in free and there.get(name) != here.get(name):
            yield f"{name} ({there.get(name)!r:.40} there, {here.get(name)!r:.40} here)"
