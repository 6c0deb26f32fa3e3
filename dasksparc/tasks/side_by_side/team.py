"""The part of a cluster that one calculation among many has to itself."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from dask.system import CPU_COUNT
from distributed import Client, get_worker

from dasksparc.cluster.connection import local_client
from dasksparc.cluster.embedded import embedded_shape, shared_client
from dasksparc.cluster.internals import current_task
from dasksparc.cluster.pool import Check, WorkerPool
from dasksparc.errors import InputError
from dasksparc.events import Event, Iteration, Step
from dasksparc.physics.model.problem import Problem
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.scf.solver import Solver
from dasksparc.views.underway import step_progress

REPORT_SECONDS = 2.0

_potentials: dict[tuple[str, str], Pseudopotential] = {}
_under_way: set[Any] = set()  # the keys of this process's tasks


class TeamLostError(Exception):
    """Too few of a team's workers are left. The calculation needs another team."""


@dataclass(frozen=True, eq=False)
class Team:
    client: Client
    workers: tuple[str, ...] | None  # None for all that the client has
    threads: int  # of each
    memory: int  # bytes of each
    unwanted: Callable[[], bool]
    report: Callable[[str], None] = lambda standing: None  # of how far its calculation has come

    def adopt(self, solver: Solver) -> None:
        """Keeps a solver to these workers, and stops it once nobody waits for its result."""
        solver.pool = TeamPool(self, solver.pool)
        stepping = False

        def listen(event: Event) -> bool:
            nonlocal stepping
            if isinstance(event, Step):
                stepping = True
                self.report(f"step {event.number}, force {event.largest_force:.1e}{step_progress(event)}")
            elif isinstance(event, Iteration) and not stepping:
                self.report(f"iteration {event.number}, residual {event.residual:.1e}")
            return self.unwanted()

        solver.listeners.append(listen)


class TeamPool(WorkerPool):
    def __init__(self, team: Team, whole: WorkerPool) -> None:
        super().__init__(team.client, whole.tell, whole.patience)
        self.team = team

    def want(self, threads: int) -> None:
        """Whoever hands out the teams speaks for all of them."""

    def wait_for_workers(self, check: Check, before_waiting: Callable[[], None]) -> dict[str, int]:
        """It never waits, since no worker will join."""
        if not (threads := self._running()):
            raise TeamLostError
        if self._threads and len(threads) < len(self._threads):
            try:
                check(len(threads), *self.room[1:])
            except InputError:
                raise TeamLostError from None
        return super().wait_for_workers(check, before_waiting)

    def _workers(self) -> dict[str, dict]:
        return {address: worker | {"memory_limit": self.team.memory} for address, worker in super()._workers().items()}

    def _running(self) -> dict[str, int]:
        return {worker: min(count, self.team.threads) for worker, count in super()._running().items()
                if self.team.workers is None or worker in self.team.workers}


def with_cached_potentials(problem: Problem) -> Problem:
    """With the very potentials that this process has met before, and so with the tables that it has made of them."""
    return replace(problem, potentials=tuple(_potentials.setdefault((potential.checksum, potential.name), potential)
                                             for potential in problem.potentials))


def run_on_worker(
    function: Callable, threads: int, memory: int, topic: tuple[str, int], shared: Any, arguments: tuple
) -> Any:
    """A whole calculation as one Dask task, on a cluster inside the worker. The scheduler sees none of its steps.

    Now and then it tells a topic of Dask's events how far it is, under its index."""
    (key, cancelled), worker, due = current_task(), get_worker(), time.monotonic() + REPORT_SECONDS

    def report(standing: str) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + REPORT_SECONDS
            worker.log_event(topic[0], [topic[1], standing])

    _under_way.add(key)
    try:
        with shared_client(lambda: local_client(threads=min(embedded_shape()[1], CPU_COUNT))) as client:
            return function(Team(client, None, threads, memory, cancelled, report), shared, *arguments)
    finally:
        _under_way.discard(key)


async def until_ended(key: Any) -> None:
    """On a worker. Dask forgets a cancelled task at once, though it has yet to end its iteration and to save."""
    while key in _under_way:
        await asyncio.sleep(0.02)
