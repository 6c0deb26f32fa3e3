"""The calculations that Python users call."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

from ase import Atoms
from ase.units import Bohr
from distributed import Client

from dasksparc.drivers.outcome import result_of
from dasksparc.drivers.solver import WORKER_TIMEOUT, Progress, Solver
from dasksparc.errors import DaskSparcWarning, InputError
from dasksparc.events import Event, Finished, Listener, Notice
from dasksparc.inputs import check_atoms, stored_charge_and_spin
from dasksparc.parallel.connection import active_client, local_client, local_shape
from dasksparc.parallel.memory import check_fits
from dasksparc.physics.defaults import resolve
from dasksparc.physics.problem import Problem
from dasksparc.result import Result
from dasksparc.settings import Settings
from dasksparc.views.address import listening_address
from dasksparc.views.publisher import Publisher

if TYPE_CHECKING:
    from dasksparc.drivers.keeping import StoreKeeper
    from dasksparc.drivers.snapshot import Snapshot

StorePath = str | os.PathLike[str]
logger = logging.getLogger("dasksparc")


class Workers(NamedTuple):
    """A cluster that is started only if there is work for it, and only after all that can be refused."""

    check: Callable[[], None]
    start: Callable[[], AbstractContextManager[Client]]


def ground_state(
    atoms: Atoms,
    *,
    client: Client | None = None,
    callback: Listener | None = None,
    checkpoint: StorePath | None = None,
    checkpoint_every: float | None = None,
    worker_timeout: float = WORKER_TIMEOUT,
    **settings: Any,
) -> Result:
    """The electronic ground state and the forces of an isolated molecule or cluster.

    `settings` are those of docs/settings.md, in atomic units. Without `client`, the active Dask client does the work,
    or else the threads of this process. `callback` gets each event of `dasksparc.events`, and stops the run by
    returning True. `checkpoint` names a store, which is saved every `checkpoint_every` seconds (0: each iteration;
    default: as often as costs under 5% of the run). If it holds this same calculation, the run goes on from there.
    """
    problem, doubts = prepare(atoms, settings)
    listeners: list[Listener] = [warn] if callback is None else [warn, callback]
    with running(problem, doubts, client, listeners, worker_timeout, checkpoint, checkpoint_every) as solver:
        return carry_out(solver)


def resume(
    store: StorePath,
    *,
    client: Client | None = None,
    callback: Listener | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    steps: int | None = None,
    fmax: float | None = None,
    checkpoint: StorePath | None = None,
    checkpoint_every: float | None = None,
    worker_timeout: float = WORKER_TIMEOUT,
) -> Any:
    """Goes on with the calculation in a store, and returns what the call that began it would have.

    A finished one returns at once, unless `tolerance`, `max_iterations`, `steps` or `fmax` ask for more. With
    `checkpoint`, the run goes on in that new store and leaves `store` as it is. The rest is as for `ground_state`.
    """
    from dasksparc.drivers.keeping import reopen

    listeners: list[Listener] = [warn] if callback is None else [warn, callback]
    problem, progress, path, found = reopen(store, checkpoint, partial(_say, listeners), tolerance=tolerance,
                                            max_iterations=max_iterations, steps=steps, fmax=fmax)
    with running(problem, [], client, listeners, worker_timeout, path, checkpoint_every, progress, found) as solver:
        return carry_out(solver)


def carry_out(solver: Solver) -> Any:
    """Takes the solver's task to its end, and returns the result."""
    if solver.progress.task == "run":
        solver.solve()
        return result_of(solver)
    from dasksparc.motion import continue_task

    return continue_task(solver)


def prepare(atoms: Atoms, settings: dict[str, Any], title: str = "") -> tuple[Problem, list[str]]:
    """The calculation that a structure and settings describe, and the doubts about the structure."""
    doubts = check_atoms(atoms)
    given = {name: value for name, value in settings.items() if value is not None or name not in Settings.model_fields}
    chosen = Settings.of(**stored_charge_and_spin(atoms) | given)
    moments = atoms.get_initial_magnetic_moments()
    return resolve(atoms.get_chemical_symbols(), atoms.positions / Bohr, moments, chosen, title), doubts


@contextmanager
def running(
    problem: Problem,
    doubts: list[str],
    client: Client | Workers | None,
    listeners: Sequence[Listener],
    worker_timeout: float,
    checkpoint: StorePath | None = None,
    checkpoint_every: float | None = None,
    progress: Progress | None = None,
    found: "Snapshot | None" = None,
) -> Iterator[Solver]:
    """A solver for the calculation that `problem` and `progress` begin, as far on as the store has it.

    `found` is the store's content, if the caller has read it already.
    """
    workers, progress, keeper = _workers(problem, client), progress or Progress(), None
    _check_seconds(checkpoint, checkpoint_every, worker_timeout)
    if checkpoint is not None:
        from dasksparc.drivers.keeping import StoreKeeper

        keeper = StoreKeeper(checkpoint, checkpoint_every, problem, progress, found)
        problem = keeper.problem
    finished = keeper is not None and keeper.finished

    def connect() -> Client:
        workers.check()
        if keeper:
            keeper.begin(partial(_say, listeners))
        return cluster.enter_context(workers.start())

    # The advice comes before the cluster closes, which a batch system may not wait for.
    with _holding(keeper), ExitStack() as cluster, _advising(keeper):
        solver = Solver(problem, connect if finished else connect(), listeners, keeper, worker_timeout)
        solver.progress = progress
        cluster.callback(solver.release)
        publisher = None if finished else Publisher(solver.crew.client)
        if publisher:
            solver.listeners.insert(0, publisher)
        if keeper:
            keeper.hand_over(solver)
        with solver:
            if publisher:
                publisher.announce(listeners)
            solver.warn(doubts)
            if keeper:
                keeper.announce(solver)
            yield solver
            if keeper:
                keeper.store_orbitals(solver)  # only here: an interrupt or a fault must not wait for workers


def _workers(problem: Problem, client: Client | Workers | None) -> Workers:
    if isinstance(client, Workers):
        return client
    if given := client or active_client():
        return Workers(lambda: None, lambda: nullcontext(given))
    return Workers(lambda: check_fits(problem, *local_shape(), with_client=True),
                   lambda: local_client(dashboard_address=listening_address()))


def _check_seconds(checkpoint: StorePath | None, every: float | None, worker_timeout: float) -> None:
    if not (isinstance(worker_timeout, Real) and float(worker_timeout) >= 0):
        raise InputError(f"A run cannot wait {worker_timeout!r} seconds for workers. Give a timeout of 0 or more.")
    if every is not None and checkpoint is None:
        raise InputError("An interval between checkpoints needs a store. Give --checkpoint STORE too.")
    if every is not None and not (isinstance(every, Real) and float(every) >= 0):
        raise InputError(f"Checkpoints cannot be {every!r} seconds apart. Give 0 for each iteration, or more.")


@contextmanager
def _holding(keeper: "StoreKeeper | None") -> Iterator[None]:
    """Frees the store at the end. Till then, a signal that would end the process on the spot raises SystemExit."""
    trap = keeper and threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if trap and hasattr(signal, name)]
    unhandled = [number for number in numbers if signal.getsignal(number) is signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        if keeper:
            keeper.close()
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _advising(keeper: "StoreKeeper | None") -> Iterator[None]:
    try:
        yield
    except BaseException:
        if keeper and keeper.advice:
            with suppress(OSError):
                print(keeper.advice, file=sys.stderr, flush=True)
        raise


def _say(listeners: Sequence[Listener], text: str) -> None:
    """Before there is a solver to tell."""
    for listener in listeners:
        listener(Notice("waiting", text))


def warn(event: Event) -> None:
    """Only doubts are Python warnings. Waiting is normal on a cluster, and must not fail under `-W error`."""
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
