"""Timed iterations of the SCF, emulated and real."""

import statistics
import time
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from distributed.protocol.serialize import ToPickle

import dasksparc
from benchmarks.emulation.clock import Clock
from benchmarks.emulation.cluster import Shape, emulated_client, read_ledger, stretch_client
from benchmarks.emulation.silicon import silicon_levels, silicon_plan
from dasksparc.cluster.connection import local_client
from dasksparc.cluster.internals import one_span
from dasksparc.cluster.pool import WorkerPool
from dasksparc.cluster.timing import one_blas_thread
from dasksparc.events import Iteration
from dasksparc.graphs.arithmetic import pair_tolerance
from dasksparc.graphs.engine import Engine
from dasksparc.graphs.layout import Layout
from dasksparc.graphs.orbitals import Orbitals
from dasksparc.inputs import read_input
from dasksparc.physics.grid.stencils import narrowed
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.orbitals.hamiltonian import ROUGH_HALO, kinetic_ceiling
from dasksparc.physics.terms.interface import PairTerm
from dasksparc.physics.terms.variables import Variables
from dasksparc.scf import loop, strategy
from dasksparc.scf.eigensolver import Subspace

HISTORY = 5  # iterations that the mixer remembers, as in the middle of an SCF
MEMORY = 2**36  # bytes of a worker
REALLY_RUN = "whole_potential", "with_halo", "solve", "localising", "compress"  # the tasks that one thread needs too


def midway(engine: Engine, levels: np.ndarray) -> loop.State:
    """A state like one in the middle of an SCF."""
    problem, density = engine.problem, engine.atomic_density()
    orbitals = engine.load_orbitals(Orbitals(*levels.shape, np.dtype(np.float32)), int, problem.states)
    stencil = problem.grid.kinetic_stencil
    bounds = (1.02 * kinetic_ceiling(problem.grid, own) for own in (stencil, narrowed(stencil, ROUGH_HALO)))
    subspace = Subspace(orbitals, levels, problem.smearing.fill(levels), *bounds)
    if term := next((term for term in engine.terms.terms if isinstance(term, PairTerm)), None):
        plan = silicon_plan(problem, term.budget(pair_tolerance(problem.settings, problem.states), True))
        subspace = replace(subspace, pair_plans=(plan,) * problem.spins)
    given = Variables(density, engine.terms.first_matrices(problem.moments)).flat
    history, records = None, tuple(strategy.IterationRecord(0.0, 0.1 / 3**step) for step in range(HISTORY))
    for step in range(HISTORY):
        history = strategy.mixer_of(problem).remember(history, given * 0.99**step, 1e-2 * np.roll(given, step))
    return loop.State(subspace, density, given, history, records=records)


def emulate(
    path: Path, settings: dict, shape: Shape, clock_of: tuple, iterations: int, levels: np.ndarray | None
) -> dict[str, Any]:
    """The iteration with the median time. One before them measures the costs, and opens the connections."""
    job, clock = read_input(path), Clock(*clock_of)
    problem, _ = prepare(job.atoms, job.settings | settings)
    levels = silicon_levels(problem) if levels is None else levels
    pay, found = stretch_client(clock), []
    with emulated_client(shape, clock, levels) as client, one_blas_thread(), one_span():
        pool = WorkerPool(client, print, 3600)
        threads = pool.wait_for_workers(lambda *_: None, lambda: None)
        pool.room = shape.workers, shape.threads, MEMORY
        engine = Engine(pool, problem, Layout(problem.grid, tuple(threads.items())))
        state = midway(engine, levels)
        for _ in range(1 + iterations):
            client.run(read_ledger, workers=[*threads][:1])
            pay()
            start = time.monotonic()
            state = replace(state, subspace=loop.iterate(engine, state).subspace)
            pay()
            end, clock.running.value = time.monotonic(), True
            [(tasks, moved, needed)] = client.run(read_ledger, workers=[*threads][:1]).values()
            found.append(_summary(tasks, start, end, clock.stretch) | {"bytes": moved, "needed": needed})
    return sorted(found[1:], key=lambda summary: summary["seconds"])[(iterations - 1) // 2] | {
        "all": [summary["seconds"] for summary in found[1:]]}


def _summary(tasks: list[tuple], start: float, end: float, stretch: float) -> dict[str, Any]:
    spans: dict[str, list[float]] = {}
    work: Counter = Counter()
    for _, name, began, ended, seconds in tasks:
        span = spans.setdefault(name, [np.inf, 0.0, 0])
        span[:] = min(span[0], (began - start) / stretch), max(span[1], (ended - start) / stretch), span[2] + 1
        work[name] += seconds
    return {"seconds": (end - start) / stretch, "spans": spans, "work": work, "tasks": len(tasks)}


def serial_seconds(summary: dict[str, Any]) -> float:
    """On one thread, but for mixing."""
    return summary["needed"] + sum(summary["work"][name] for name in REALLY_RUN)


def really(path: Path, settings: dict, workers: int | None, iterations: int) -> tuple[float, np.ndarray]:
    """The median seconds of an iteration after the second, and the levels."""
    job, seen = read_input(path), []
    warnings.filterwarnings("ignore", ".*NOT CONVERGED")
    with local_client(workers, 1 if workers else None) as client:
        dasksparc.ground_state(job.atoms, client=client, callback=seen.append,
                               **job.settings | settings | {"max_iterations": 2 + iterations})
    seen = [event for event in seen if isinstance(event, Iteration)][2:]
    return statistics.median(event.seconds for event in seen), seen[-1].levels


def transfer_costs() -> tuple[float, float]:
    """Between two real workers: the bytes for a second of CPU time, and the CPU seconds of an empty message."""
    with local_client(2, 1) as client:
        asker, other = client.nthreads()
        costs = []
        for size, count in (0, 10), (0, 500), (2**22, 100):
            before = sum(client.run(time.process_time).values())
            client.run(_ask, other, size, count, workers=[asker])
            costs.append((sum(client.run(time.process_time).values()) - before) / count)
    return 2 * size / (costs[2] - costs[1]), costs[1]


async def _ask(address: str, size: int, count: int, dask_worker: Any) -> None:
    for _ in range(count):
        await dask_worker.rpc(address).echo(data={"shard": ToPickle(np.zeros(size, np.uint8))})
