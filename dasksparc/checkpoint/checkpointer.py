"""Keeps a run's checkpoints: when to save, what to do when saving fails, and what a resume gets back."""

import shlex
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import dask.array as da
import numpy as np

from dasksparc.checkpoint.journal import JournalWriter
from dasksparc.checkpoint.lock import Lock
from dasksparc.checkpoint.nodes import plain
from dasksparc.checkpoint.orbitals import StoredOrbitals, UnseenError
from dasksparc.checkpoint.packing import pack
from dasksparc.checkpoint.snapshot import Snapshot, final_orbitals, read_store
from dasksparc.checkpoint.store import Store, StorePath
from dasksparc.checkpoint.walltime import WallTime
from dasksparc.cluster.pool import WorkersLostError
from dasksparc.errors import CheckpointError, ClusterError, InputError
from dasksparc.events import Detail, Event, Notice
from dasksparc.graphs.engine import Engine
from dasksparc.graphs.orbitals import Orbitals
from dasksparc.physics.model.problem import Problem
from dasksparc.scf.eigensolver import first_subspace
from dasksparc.scf.extrapolation import PastGeometry
from dasksparc.scf.loop import State
from dasksparc.scf.solver import MAY_POLARISE, Progress, Solver
from dasksparc.tasks.catalogue import task_named
from dasksparc.version import __version__

WORK_PER_SAVE = 50  # seconds for each second of saving: 2%, which leaves room for the first and the last save
SHORTEST_INTERVAL = 10.0  # seconds
ASSUMED_RATE = 200e6  # bytes a second, until a save has been timed


class StoreCheckpointer:
    """The Checkpointer of a store. It only reads until `begin`, so a finished run needs no right to write."""

    def __init__(
        self, path: StorePath, every: float | None, problem: Problem, progress: Progress, found: Snapshot | None = None
    ) -> None:
        """`problem` and `progress` are the calculation at its start. `found` spares reading the store again."""
        self.store, self.every, self.start = Store(path), every, problem.positions.copy()
        self.store.check_ours()
        self._newest = self.store.newest()
        self.found = found = found or (read_store(path) if self._newest else None)
        self.problem, self.progress, self.state = problem, progress, State(first_subspace(problem))
        self.trail: tuple[PastGeometry, ...] = ()
        self.warnings: list[str] = []
        self.wall_time = WallTime()
        self._single_scf = task_named(progress.task).single_scf
        self._iterations = 0  # before this process
        self._orbitals: StoredOrbitals | None = None  # the newest that were written
        self._levels: np.ndarray | None = None  # those of the stored orbitals; every sweep makes a new array
        self._kept: list[tuple[int, StoredOrbitals | None]] = []  # sound checkpoints, newest last
        self._lock: Lock | None = None
        self._journal: JournalWriter | None = None
        self._tell: Callable[[Event], object] = lambda event: None
        self._unsaved: str | None = None  # how the run ended, if its last save failed
        self._told: set[str] = set()
        self._saved: tuple = ()  # the last checkpoint's state (weakly: it holds orbitals), progress and outcome
        self._last, self._cost, self._timed = time.monotonic(), 0.0, False
        self._conditions = progress.values.get("conditions")
        if found:
            if found.problem.spins == 2 and MAY_POLARISE in progress.values.keys() & found.progress.values:
                problem = problem.unrestricted()
            _check_same(self.store, found, problem, progress)
            self.problem = replace(problem, positions=found.problem.positions)
            self.progress = replace(found.progress, options=progress.options)
            self.state, self.trail, self.warnings = found.state, found.trail, found.warnings
            self._iterations, self._orbitals = found.iterations, found.stored_orbitals
            self._levels = None if found.orbitals_lag else found.state.subspace.levels
            self._kept = [(found.number, self._orbitals)]

    @property
    def finished(self) -> bool:
        """Whether the store already holds the answer."""
        found = self.found
        if found is None or found.live:
            return False
        if self._single_scf:
            return self.state.forces is not None and self.state.finished(self.problem)
        return found.status in ("converged", "not converged") and not self._limits_changed(found)

    @property
    def outdated(self) -> bool:
        """Whether the answer that it holds is now judged by other limits, or taken to other conditions."""
        if not (found := self.found):
            return False
        return self._limits_changed(found) or self._conditions not in (None, found.progress.values.get("conditions"))

    def _limits_changed(self, found: Snapshot) -> bool:
        return self.problem.settings != found.problem.settings or plain(self.progress.options) != found.progress.options

    @property
    def advice(self) -> str | None:
        """For whoever sees the run end early."""
        if not (self._lock and self._lock.held and self._kept):
            return None
        return f"To go on from the last checkpoint: dasksparc resume {shlex.quote(self.store.name)}"

    def begin(self, say: Callable[[str], None]) -> None:
        """Becomes the store's writer. From here on, `resume` works, even if no worker ever comes."""
        self._lock, found = self.store.claim(say), self.found
        if self.store.newest() != self._newest:
            raise InputError(f"Another run wrote to {self.store.name} just now. Give the command again.")
        self.store.tidy()
        self._journal = JournalWriter(self.store.journal)
        if found:
            self._journal.rewind(found.journal_length)
        started = time.monotonic()
        if found is None or found.status != "killed" or self._limits_changed(found):
            try:
                self._commit(self.problem, self.state, self.trail, self.progress, self.warnings, 0, "running")
            except OSError as error:
                if found is None:  # a store that has work in it is worth resuming even on a full disk
                    raise self.store.unwritable(error) from None
        self._saved = weakref.ref(self.state), self.progress, None
        self._last, self._cost = time.monotonic(), time.monotonic() - started

    def hand_over(self, solver: Solver) -> None:
        """Gives a new solver what the store has, and listens to it."""
        solver.state, solver.trail, solver.progress = self.state, self.trail, self.progress
        solver.listeners.insert(0, self._record)  # first, so that a listener that raises leaves no gap
        solver.pages.append(self._record)
        self._tell = solver.tell

    def announce(self, solver: Solver) -> None:
        if found := self.found:
            for fault in found.damage:
                self._warn(f"{self.store.name} is damaged: {fault}. Going on from what is sound in it.")
            verb = "holds the finished run:" if self.finished else "resumes after"
            self._tell(Notice("checkpoint", f"{self.store.name} {verb} {found.iterations} iteration(s)."))
            solver.warn(found.warnings)
        if not self.finished:  # the solver has them now, and would otherwise never free them
            self.found, self.state, self.trail = None, State(self.state.subspace), ()

    def close(self) -> None:
        if self._lock:
            if self._unsaved:
                self.store.leave_word(self._unsaved, self._lock)
            self._lock.release()
        self._lock = self._journal = None

    def offer(self, solver: Solver) -> None:
        if self._lock:
            with suppress(OSError):  # the next save reports that
                self._lock.check()
        leaving = self.wall_time.warned and solver.iterations > 0
        if leaving or time.monotonic() - self._last >= self.interval(solver):
            started = time.monotonic()
            self.store_orbitals(solver)
            self._save(solver, started)
            self._last, self._cost, self._timed = time.monotonic(), time.monotonic() - started, True
        only_forces_left = self._single_scf and solver.state.finished(solver.problem)
        if leaving and not only_forces_left:
            self.wall_time.leave()

    def interval(self, solver: Solver) -> float:
        """Seconds of work between two saves."""
        if self.every is not None:
            return self.every
        cost, problem, orbitals = self._cost, solver.problem, solver.state.subspace.orbitals
        if not self._timed:
            fields = 4 + (problem.settings.mixing_history or 0) + len(solver.trail)
            per_node = orbitals.count * orbitals.dtype.itemsize + 8 * fields
            cost += per_node * problem.spins * problem.grid.size / ASSUMED_RATE
        return max(WORK_PER_SAVE * cost, SHORTEST_INTERVAL)

    def save(self, solver: Solver) -> None:
        if solver.outcome:
            self.wall_time.disarm()
        now = weakref.ref(solver.state), solver.progress, solver.outcome
        if now != self._saved:
            self._save(solver, time.monotonic())

    def store_orbitals(self, solver: Solver) -> None:
        """Has the workers write theirs, if they still have them all. The next save then refers to those."""
        subspace, grid = solver.state.subspace, solver.problem.grid
        orbitals = subspace.orbitals
        if not self._lock or subspace.levels is self._levels or orbitals.missing or not subspace.settled:
            return
        try:
            self._lock.check()
            if engine := solver.engine_with_orbitals():
                shape = orbitals.spins, orbitals.count, *grid.shape
                visit_all = partial(engine.visit_orbitals, orbitals)
                self._orbitals = StoredOrbitals.write(self.store, grid, shape, orbitals.dtype, visit_all)
                self._levels = subspace.levels
        except (WorkersLostError, ClusterError, ConnectionError):
            pass  # the solver's next step meets the same loss, and deals with it
        except UnseenError:
            self._warn(f"Some workers cannot see {self.store.path}, so checkpoints go without orbitals and a resume "
                       "must make them anew. To keep them, put the store on a file system that the workers share.")
        except OSError as error:
            self._warn(f"The orbitals could not be written to {self.store.name}: {error.strerror or error}. "
                       "Checkpoints go without new orbitals until that is put right.")

    def restore_orbitals(self, engine: Engine, orbitals: Orbitals) -> Orbitals:
        if self._orbitals is None:
            return orbitals
        try:
            return engine.load_orbitals(orbitals, self._orbitals.read, self._orbitals.shape[1])
        except CheckpointError as error:
            self._warn(f"{error} They are made anew.")
            self._levels = None
            return orbitals

    def stored_orbitals(self, solver: Solver) -> da.Array:
        current = self._orbitals if solver.state.subspace.levels is self._levels else None
        return final_orbitals(self.store.path, solver.problem, solver.state, current)

    def spare_orbitals(self, solver: Solver) -> Callable[[], da.Array | None]:
        return partial(_orbitals_of, self.store.path, solver.state.subspace.levels)

    def _save(self, solver: Solver, started: float) -> None:
        if not self._lock:
            return
        state, progress, status = solver.state, solver.progress, solver.outcome or "running"
        try:
            self._lock.check()
            self._commit(solver.problem, state, solver.trail, progress, solver.warnings, solver.iterations, status)
        except OSError as error:
            if self._orbitals is not self._kept[-1][1]:
                self._orbitals, self._levels = self._kept[-1][1], None  # their room may let the next save through
                if self._lock.held:
                    self.store.tidy()
            self._unsaved = solver.outcome
            sequel = "Nothing stored is lost and the run goes on. Once the store has room, saving will go on too."
            if solver.outcome:
                sequel = "It was the run's last, so the store keeps an earlier one, from which a resume would go on."
            self._warn(f"A checkpoint could not be written to {self.store.name}: {error.strerror or error}. {sequel}")
            return
        self._saved = weakref.ref(state), progress, solver.outcome
        WallTime.advanced |= solver.iterations > 0
        self._tell(Notice("checkpoint", f"Saved {self.store.name} after {self._iterations + solver.iterations} "
                                        f"iteration(s), in {time.monotonic() - started:.2f} s."))

    def _commit(
        self, problem: Problem, state: State, trail: tuple[PastGeometry, ...], progress: Progress, warnings: list[str],
        iterations: int, status: str,
    ) -> None:
        assert self._lock and self._journal
        attributes, variables = pack(problem, self.start, state, trail, progress)
        about = {
            "written": datetime.now(UTC).isoformat(timespec="seconds"),
            "written_by": __version__,
            "status": status,
            "iterations": self._iterations + iterations,
            "warnings": warnings,
            "orbitals": self._orbitals.name if self._orbitals else None,
            "orbitals_lag": state.subspace.levels is not self._levels,
            "journal_length": self._journal.commit(),
        }
        number = self.store.commit(about | attributes, variables, self._lock)
        self._kept = [*self._kept[-1:], (number, self._orbitals)]
        self.store.prune(dict(self._kept), [orbitals.name for _, orbitals in self._kept if orbitals])

    def _record(self, event: Event | Detail) -> None:
        if self._journal and self._lock and self._lock.held:
            self._journal.add(event)

    def _warn(self, text: str) -> None:
        """Once. These are about this process's disk and workers, so they are not stored with the answer's warnings."""
        if text not in self._told:
            self._told.add(text)
            self._tell(Notice("warning", text))


def _orbitals_of(path: StorePath, levels: np.ndarray | None) -> da.Array | None:
    """The stored orbitals, if they are those with these very levels."""
    with suppress(InputError):
        found = read_store(path)
        if not found.orbitals_lag and np.array_equal(np.asarray(found.state.subspace.levels), np.asarray(levels)):
            return found.orbitals
    return None


def branch(source: Snapshot, path: StorePath, say: Callable[[str], None]) -> Snapshot:
    """A store that goes on from another and leaves it as it is. One that already does so is taken as it stands."""
    store = Store(path)
    store.check_ours()
    if not store.newest():
        held = store.claim(say)
        try:
            if not store.newest():
                orbitals = source.stored_orbitals.name if source.stored_orbitals else None
                store.adopt(Store(source.path), source.number, orbitals, held)
        except FileNotFoundError:
            raise InputError(f"{source.path} moved on while it was being copied. Give the command again.") from None
        except OSError as error:
            raise store.unwritable(error) from None
        finally:
            held.release()
    found = read_store(path)
    _check_same(store, found, *source.calculation())
    return found


def _check_same(store: Store, found: Snapshot, problem: Problem, progress: Progress) -> None:
    if differences := list(found.differences(problem, progress)):
        raise InputError(f"{store.name} holds another calculation, which differs in {', '.join(differences)}. Name "
                         "another store, or delete that one; `dasksparc resume` goes on with it as it was.")
