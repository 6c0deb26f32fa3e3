"""What surrounds every calculation: its workers, its store, its listeners and its signals."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from dask.system import CPU_COUNT
from distributed import Client

from dasksparc.api.sources import start_from_store
from dasksparc.checkpoint.store import StorePath
from dasksparc.cluster.connection import local_client
from dasksparc.cluster.embedded import active_client, embedded_shape, host_worker, make_way, shared_client
from dasksparc.cluster.processes import signals_unwind
from dasksparc.errors import DaskSparcWarning, InputError
from dasksparc.events import Event, Finished, Listener, Notice
from dasksparc.graphs.memory import check_fits
from dasksparc.physics.model.problem import Problem
from dasksparc.scf.solver import WORKER_TIMEOUT, Progress, Solver
from dasksparc.tasks.catalogue import task_named
from dasksparc.tasks.interface import Plan
from dasksparc.views.address import listening_address
from dasksparc.views.publisher import Publisher
from dasksparc.views.results import detail_of

if TYPE_CHECKING:
    from dasksparc.checkpoint.checkpointer import StoreCheckpointer
    from dasksparc.checkpoint.lists import ListStore
    from dasksparc.checkpoint.snapshot import Snapshot

    Keeper = StoreCheckpointer | ListStore

logger = logging.getLogger("dasksparc")


class Workers(NamedTuple):
    """A cluster that is started only if there is work for it, and only after all that can be refused."""

    start: Callable[[], AbstractContextManager[Client]]
    check: Callable[[Problem], None] = lambda problem: None  # refuses one that cannot fit


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The keywords that every calculation takes, whatever its task; `functions.SHARED` describes them."""

    client: Client | Workers | None = None
    callback: Listener | None = None
    checkpoint: StorePath | None = None
    checkpoint_every: float | None = None
    worker_timeout: float = WORKER_TIMEOUT

    @classmethod
    def split(cls, keywords: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        """These options, and the keywords that remain."""
        own = {field.name for field in fields(cls)} & keywords.keys()
        return cls(**{name: keywords[name] for name in own}), {k: v for k, v in keywords.items() if k not in own}

    @property
    def listeners(self) -> list[Listener]:
        return [warn] if self.callback is None else [warn, self.callback]

    def check(self) -> None:
        every, timeout = self.checkpoint_every, self.worker_timeout
        if not (isinstance(timeout, Real) and float(timeout) >= 0):
            raise InputError(f"A run cannot wait {timeout!r} seconds for workers. Give a timeout of 0 or more.")
        if every is not None and self.checkpoint is None:
            raise InputError("An interval between checkpoints needs a store. Give --checkpoint STORE too.")
        if every is not None and not (isinstance(every, Real) and float(every) >= 0):
            raise InputError(f"Checkpoints cannot be {every!r} seconds apart. Give 0 for each iteration, or more.")


@contextmanager
def session(
    options: RunOptions, store: "Keeper | None", listeners: Sequence[Listener], finished: bool,
    problem: Problem | None = None,
) -> Iterator[Callable[[], Client]]:
    """Surrounds a lone calculation, which has a `problem`, or a list.

    It gives the function that becomes the store's writer and starts the workers. Work that is finished never calls it,
    and is written only if the store would otherwise tell another story than the result.
    """
    workers = _workers(options.client)

    def connect() -> Client:
        if problem:
            workers.check(problem)
        if store:
            store.begin(partial(say_waiting, listeners))
        return cluster.enter_context(workers.start())

    with ExitStack() as holding:
        if store:  # a signal, or the warning of a wall time, must leave time to save and to free the store
            holding.enter_context(signals_unwind())
            holding.callback(store.close)
            holding.enter_context(store.wall_time.watching())
        if store and finished and store.outdated:
            _revise(store, listeners)
        # The advice comes before the cluster closes, which a batch system may not wait for.
        with ExitStack() as cluster, _advising(store) if store else nullcontext():
            yield connect


def _revise(store: "Keeper", listeners: Sequence[Listener]) -> None:
    """A finished store may be another user's, and still gives its answer."""
    try:
        store.begin(partial(say_waiting, listeners))
    except InputError as error:
        for listener in listeners:
            listener(Notice("warning", f"The store and its report stay as they were. {error}"))


@contextmanager
def running(
    problem: Problem,
    cautions: list[str],
    options: RunOptions,
    progress: Progress | None = None,
    found: "Snapshot | None" = None,
    listeners: Sequence[Listener] | None = None,
) -> Iterator[Solver]:
    """A solver for the calculation that `problem` and `progress` begin, as far on as the store has it.

    `found` is the store's content, if the caller has read it already. `listeners` replace those of the options.
    """
    progress, checkpointer = progress or Progress(), None
    listeners = options.listeners if listeners is None else listeners
    options.check()
    if options.checkpoint is not None:
        from dasksparc.checkpoint.checkpointer import StoreCheckpointer

        checkpointer = StoreCheckpointer(options.checkpoint, options.checkpoint_every, problem, progress, found)
        problem = checkpointer.problem
    finished = checkpointer is not None and checkpointer.finished
    with session(options, checkpointer, listeners, finished, problem) as connect, ExitStack() as stack:
        solver = Solver(problem, connect if finished else connect(), listeners, checkpointer, options.worker_timeout)
        solver.progress = progress
        stack.callback(solver.release)
        publisher = None if finished else Publisher(solver.pool.client)
        if publisher:
            solver.listeners.insert(0, publisher)
            solver.pages.append(publisher)
        if checkpointer:
            checkpointer.hand_over(solver)
        with solver:
            if publisher:
                publisher.announce(listeners)
            solver.warn(cautions)
            if checkpointer:
                checkpointer.announce(solver)
            yield solver
            if checkpointer:
                checkpointer.store_orbitals(solver)  # only here: an interrupt or a fault must not wait for workers


def perform(plan: Plan, options: RunOptions) -> Any:
    with running(plan.problem, plan.cautions, options, plan.progress, plan.found) as solver:
        return carry_out(solver, **plan.overrides)


def carry_out(solver: Solver, **overrides: Any) -> Any:
    """Takes the solver's task to its end, and returns the result."""
    start_from_store(solver)
    result = task_named(solver.progress.task).carry_out(solver, **overrides)
    solver.failure = result.failure
    solver.tell_pages(detail_of(result.to_dict()))
    return result


def _workers(client: Client | Workers | None) -> Workers:
    if isinstance(client, Workers):
        return client
    if given := client or active_client():
        return Workers(lambda: nullcontext(make_way(given)))
    return Workers(embedded_client, lambda problem: check_fits(problem, *embedded_shape(), with_client=True))


def embedded_client() -> AbstractContextManager[Client]:
    """The cluster that calculations without a client share. It stays up for as long as anyone is inside this."""
    threads = min(embedded_shape()[1], CPU_COUNT)
    port = "0" if host_worker() else None  # the usual one is for the cluster that the user watches
    return shared_client(lambda: local_client(threads=threads, dashboard_address=listening_address(port)))


def start_allocation(interface: str | None = None, dashboard_address: str | int | None = None) -> Client:
    """Start a worker for each task of the Slurm job that this process is in, and return their client.

    Threads and memory are the job's. `interface` names the network to use, as ib0. The workers end when the client is
    closed: by `close`, at the end of a `with` block, or when Python exits.
    """
    from dasksparc.cluster.batch.allocation import allocation_client

    wanted = None if dashboard_address is None else str(dashboard_address)
    return allocation_client(interface, listening_address(wanted))


@contextmanager
def _advising(checkpointer: "Keeper") -> Iterator[None]:
    try:
        yield
    except BaseException:
        if checkpointer.advice:
            with suppress(OSError):
                print(checkpointer.advice, file=sys.stderr, flush=True)
        raise
    finally:
        checkpointer.wall_time.disarm()


def say_waiting(listeners: Sequence[Listener], text: str) -> None:
    """Before there is a solver to tell."""
    for listener in listeners:
        listener(Notice("waiting", text))


def warn(event: Event) -> None:
    """Waiting is no Python warning: it is normal on a cluster, and must not fail under `-W error`."""
    match event:
        case Notice(kind="warning"):
            warnings.warn(event.text, DaskSparcWarning, stacklevel=2)
        case Finished(outcome="not converged"):
            warnings.warn("The calculation has NOT CONVERGED, so do not rely on its result. If the SCF failed, raise "
                          "max_iterations or smearing, or lower mixing_weight.", DaskSparcWarning, stacklevel=2)
        case Notice(kind="waiting"):
            logger.warning(event.text)  # the level that shows without any set-up of logging
        case Notice(kind="recovery"):
            logger.info(event.text)
