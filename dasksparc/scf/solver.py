"""Runs the SCF at one geometry after another, outlives its workers, and tells listeners what happens."""

import gc
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from types import TracebackType
from typing import Any, Literal, Protocol, Self, TypeVar

import dask.array as da
import numpy as np
from distributed import Client

from dasksparc import events
from dasksparc.cluster.internals import one_span
from dasksparc.cluster.pool import WorkerPool, WorkersLostError
from dasksparc.cluster.timing import one_blas_thread
from dasksparc.errors import ClusterError
from dasksparc.graphs.engine import Engine
from dasksparc.graphs.layout import Layout
from dasksparc.graphs.memory import check_fits
from dasksparc.graphs.orbitals import Orbitals
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.scf import closed_shell, diagnosis, loop, start, warm_up
from dasksparc.scf.eigensolver import first_subspace
from dasksparc.scf.extrapolation import MEMORY, PastGeometry, extrapolated
from dasksparc.scf.orbital_mixing import PastOrbitals

T = TypeVar("T")
WORKER_TIMEOUT = 86400.0  # seconds; a queue can be long
MOST_LOSSES = 4  # in a row, within one step
MAY_POLARISE = "may_polarise"  # among a Progress's values: what its task gives to `Solver.solve`


@dataclass(frozen=True, eq=False)
class Progress:
    """Where the driver around the SCF stands. Checkpoints store it with the SCF, and a resume hands it back."""

    task: str = "run"
    options: dict[str, Any] = field(default_factory=dict)  # JSON; they tell one calculation from another
    values: dict[str, Any] = field(default_factory=dict)  # JSON
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


class Checkpointer(Protocol):
    """What a solver asks of whoever writes its checkpoints."""

    def offer(self, solver: "Solver") -> None:
        """After each iteration: save if it is time."""

    def save(self, solver: "Solver") -> None:
        """Save now, without waiting for workers: the run is ending, or has none."""

    def restore_orbitals(self, engine: Engine, orbitals: Orbitals) -> Orbitals:
        """Fill in what missing orbitals the store has."""

    def stored_orbitals(self, solver: "Solver") -> da.Array:
        """For the result of a run that was finished when it was read."""

    def spare_orbitals(self, solver: "Solver") -> Callable[[], da.Array | None]:
        """A function for later, which gives the present orbitals if they have been stored by then."""


class Solver:
    """A context manager: it announces the run, and on any way out it saves and says how the run ended."""

    def __init__(
        self,
        problem: Problem,
        client: Client | Callable[[], Client],
        listeners: Sequence[events.Listener] = (),
        checkpointer: Checkpointer | None = None,
        worker_timeout: float = WORKER_TIMEOUT,
    ) -> None:
        self.problem, self.listeners, self.checkpointer = problem, list(listeners), checkpointer
        self.state = loop.State(first_subspace(problem))
        self.trail: tuple[PastGeometry, ...] = ()
        self.progress = Progress()
        self._client, self._worker_timeout = client, worker_timeout
        self.iterations = 0  # in this process, over all geometries
        self.seconds: Counter = Counter()
        self.warnings: list[str] = []
        self.stop_requested = False
        self.succeeded: bool | None = None  # a driver's verdict, where that is more than the SCF's
        self.failure: str | None = None  # why the task has not converged
        self.pages: list[Callable[[events.Detail], None]] = []
        self.outcome: Literal["converged", "not converged", "stopped", "failed"] | None = None  # on the way out
        self._engine: Engine | None = None
        self._clock = time.perf_counter()

    def __enter__(self) -> Self:
        problem, grid = self.problem, self.problem.grid
        self.tell(events.Started(
            problem.title or problem.formula, problem.symbols, problem.positions, grid.origin, grid.spacing, grid.shape,
            problem.electrons, problem.spins, problem.states, problem.settings.xc, problem.settings.tolerance,
            problem.settings.charge or 0.0, problem.settings.field, problem.settings.solvent,
        ))
        for text in diagnosis.notes_before(problem):
            self.tell(events.Notice("note", text))
        self.warn(diagnosis.warnings_before(problem))
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        succeeded = self.converged if self.succeeded is None else self.succeeded
        if isinstance(error, Exception):
            self.outcome = "failed"
        elif error or (self.stop_requested and not succeeded):
            self.outcome = "stopped"
        else:
            self.outcome = "converged" if succeeded else "not converged"
        try:
            if error is None:
                self._save()
            else:
                with suppress(Exception):  # the first fault is the one to report
                    self._save()
        finally:
            if "pool" in vars(self):
                self.pool.want(0)
            self.tell(events.Finished(self.outcome, str(error) if isinstance(error, Exception) else self.failure or ""))

    def release(self) -> None:
        """Frees what the workers hold, but for a result's orbitals. The collector may not come by for a long time."""
        subspace = self.state.subspace
        subspace = replace(subspace, orbitals=replace(subspace.orbitals, blocks=()))
        self.state = replace(self.state, subspace=subspace, past=PastOrbitals())
        self._engine = None

    @cached_property
    def pool(self) -> WorkerPool:
        """A client that is given as a function starts here, so a run that was already finished needs none."""
        return WorkerPool(self._client() if callable(self._client) else self._client, self.tell, self._worker_timeout)

    @property
    def converged(self) -> bool:
        return self.state.converged(self.problem)

    def tell(self, event: events.Event) -> None:
        for listener in self.listeners:
            self.stop_requested |= listener(event) is True

    def tell_pages(self, detail: events.Detail) -> None:
        for page in self.pages:
            page(detail)

    def show_underway(self, work: events.Underway | None) -> None:
        for listener in self.listeners:
            if isinstance(listener, events.Watcher):
                listener.show_underway(work)

    def warn(self, cautions: Iterable[str]) -> None:
        for text in cautions:
            if text not in self.warnings:
                self.warnings.append(text)
                self.tell(events.Notice("warning", text))

    def solve(self, may_polarise: bool = False) -> None:
        """Iterates until the SCF converges, runs out of iterations or is stopped; then finds the forces.

        With `may_polarise`, an unstable closed shell gives way to the unrestricted problem.
        """
        with one_blas_thread(), one_span():
            self._warm_up()
            self._iterate()
            if self.state.forces is None:
                self._test_closed_shell(may_polarise)
                self.state = self.on_workers(lambda e: loop.with_forces(e, loop.with_orbitals(e, self.state)))
                self._account(refresh=True)
        self.warn(diagnosis.warnings_after(self.problem, self.state))

    def _iterate(self) -> None:
        while not self.state.finished(self.problem) and not (self.stop_requested and self.state.records):
            with self.pool.meter.iteration(len(self.state.records) + 1):
                self.state = self.on_workers(lambda engine: loop.iterate(engine, self.state))
            self._count_iteration()

    def _count_iteration(self) -> None:
        self.iterations += 1
        self._report()  # first, so that a checkpoint's journal has the iteration that it stores
        if self.checkpointer:
            self.checkpointer.offer(self)

    def _test_closed_shell(self, may_polarise: bool) -> None:
        """At a task's first geometry."""
        if self.trail or not (self.converged and closed_shell.in_doubt(self.problem, self.state)):
            return
        lower = self.on_workers(lambda engine: closed_shell.way_down(engine, loop.with_orbitals(engine, self.state)))
        if lower:
            self.warn([closed_shell.BROKEN if may_polarise else closed_shell.UNSTABLE])
        if lower and may_polarise:
            self.problem, self.state = self.problem.unrestricted(), lower
            self._count_iteration()
            self._iterate()

    def _warm_up(self) -> None:
        """A hybrid or a meta-GGA starts from a few iterations with PBE, which do not count among its own."""
        terms, simpler = terms_of(self.problem), lru_cache(maxsize=1)(start.stand_in)
        while warm_up.is_due(terms, self.state):
            self.state, residual = self.on_workers(
                lambda engine: warm_up.step(engine, simpler(engine), self.state, self.stop_requested))
            self.tell(events.Notice("note", f"Starting from PBE, whose residual is now {residual:.1e}."))
            if self.checkpointer:
                self.checkpointer.offer(self)

    def move(self, positions: np.ndarray) -> None:
        """On to a new geometry on the same grid, with the orbitals as they are and an extrapolated density."""
        moved, state, trail = self.problem.moved(positions), self.state, self.trail
        if state.records and state.density is not None:
            trail = (*trail, self.on_workers(lambda engine: loop.as_past(engine, state)))[-MEMORY:]
        density, matrices = None, state.subspace.matrices
        if trail:
            guess = extrapolated(trail, positions)
            density, matrices = self.on_workers(Engine.atomic_density, moved) + guess.bonding, guess.matrices
        old_history = state.history if self.converged and state.records[-1].treatment == "plain" else None
        # The orbitals lag further than the density does, which a small residual would hide and the forces would show.
        subspace = replace(self.state.subspace, upper_bound=None, settled=not trail, matrices=matrices)
        self.state = loop.State(subspace, density, old_history=old_history, memory=state.memory)
        self.problem, self.trail = moved, trail
        self.warn(diagnosis.warnings_about_positions(moved))

    def on_workers(self, step: Callable[[Engine], T], problem: Problem | None = None) -> T:
        """Takes a step with the workers there are now, and again if it is lost with one."""
        for _ in range(MOST_LOSSES):
            try:
                with one_span():
                    return step(self._ready_engine(problem or self.problem))
            except WorkersLostError as loss:
                self._engine, verdict = None, loss.verdict
                self.tell(events.Notice("recovery", f"{loss.news} Taking the step again from the density."))
            gc.collect()  # Dask's exceptions hold the step's futures in cycles, and those hold the workers' memory
        raise ClusterError(verdict.format(MOST_LOSSES))

    def engine_with_orbitals(self) -> Engine | None:
        """The engine of the last step, if its workers still hold every orbital. It does not wait for any."""
        blocks = [block for _, block in self.state.subspace.orbitals.blocks]
        return self._engine if self._engine and all(self.pool.held(blocks)) else None

    def _ready_engine(self, problem: Problem) -> Engine:
        if self._engine is None:
            self.pool.want(min(problem.states, problem.grid.shape[0]))
            if any(isinstance(listener, events.Watcher) for listener in self.listeners):
                self.pool.meter.show = self.show_underway
        threads = self.pool.wait_for_workers(partial(check_fits, problem), self._save)
        layout = self.layout(problem, threads)
        if self._engine is None or self._engine.layout != layout or self._engine.problem is not problem:
            self._engine = None  # until the orbitals are accounted for
            engine = Engine(self.pool, problem, layout)
            self._recover_orbitals(engine)
            self._engine = engine
        return self._engine

    def _save(self) -> None:
        if self.checkpointer:
            self.checkpointer.save(self)

    def layout(self, problem: Problem, threads: dict[str, int]) -> Layout:
        return Layout(problem.grid, tuple(threads.items()))

    def _recover_orbitals(self, engine: Engine) -> None:
        """Forgets the blocks that went with a worker, and reloads what the checkpoint has of them."""
        subspace = self.state.subspace
        orbitals = subspace.orbitals
        held = self.pool.held([block for _, block in orbitals.blocks])
        orbitals = replace(orbitals, blocks=tuple(b for b, kept in zip(orbitals.blocks, held, strict=True) if kept))
        if subspace.levels is None or not orbitals.missing:
            return
        subspace = replace(subspace, orbitals=orbitals, settled=subspace.settled and all(held))
        self.state, lost = replace(self.state, subspace=subspace), len(orbitals.missing)
        if self.checkpointer:
            orbitals = self.checkpointer.restore_orbitals(engine, orbitals)
        subspace = replace(subspace, orbitals=orbitals, settled=subspace.settled and not orbitals.missing)
        self.state = replace(self.state, subspace=subspace)
        if not subspace.settled and not held:  # nothing was lost: this process has only just taken the run up
            self.tell(events.Notice("note", "Orbitals that the store lacks are made anew from its density."
                                    if orbitals.missing else "The stored orbitals are brought up to date."))
        elif not subspace.settled:
            loaded = lost - len(orbitals.missing)
            self.tell(events.Notice("recovery", f"{lost} of {orbitals.count} orbitals were lost: {loaded} come from "
                                                f"the checkpoint, and {lost - loaded} are made anew."))

    def _account(self, refresh: bool = False) -> tuple[float, dict[str, float]]:
        """The seconds since the last call, and their phases. "other" is Dask, the network, mixing and waiting."""
        now, phases = time.perf_counter(), self.pool.seconds(refresh)
        elapsed, self._clock = now - self._clock, now
        phases["other"] = max(elapsed - math.fsum(phases.values()), 0.0)
        self.seconds.update(phases)
        return elapsed, phases

    def _report(self) -> None:
        state, problem = self.state, self.problem
        levels, filling = state.subspace.levels, state.subspace.filling
        assert levels is not None and filling and state.density is not None
        self.tell(events.Iteration(
            len(state.records), state.records[-1].free_energy, state.residual, self.converged, filling.moment,
            filling.fermi_level, levels, filling.occupations, state.density, problem.positions, *self._account(),
            self.pool.loads,
        ))
