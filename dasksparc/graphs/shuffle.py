"""Parcels that go straight from worker to worker, so that p² of them cost the scheduler only 2 p + 1 tasks.

    each sender puts its parcels in a depot  →  a list of the depots  →  each target fetches its parcel from every depot

A depot frees each parcel as it leaves. So Dask cannot repeat a fetch after a loss, and the whole step is taken again.
"""

import asyncio
import concurrent.futures
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from dask.task_spec import TaskRef
from distributed import Worker, get_worker
from distributed.protocol.serialize import ToPickle

from dasksparc.cluster.internals import essential
from dasksparc.graphs.graph import Graph, fresh_name

PURPOSE = "send orbitals from worker to worker"
AT_ONCE = 4  # fetches of one target
LOOK_SECONDS = 2.0  # between two looks at whether a depot is still wanted

Depot = tuple[str, str]  # its worker's address, and its name
_depots: dict[str, dict[int, Any]] = {}  # the parcels that wait in this process, by depot and target


def deliver(
    graph: Graph, senders: Sequence[tuple[str, tuple]], pack: Callable[..., Sequence[Any]], targets: Sequence[str],
    unpack: Callable[[list], Any],
) -> list[TaskRef]:
    """For each target, unpack(its parcel from each sender). pack(*a sender's arguments) has a parcel for each."""
    name = fresh_name(_directory)
    depots = graph.stage("exchange", _deposit, [(worker, ((name, 0, 0, 0, 0), pack, *arguments))
                                                for worker, arguments in senders])
    [directory] = graph.stage("exchange", _directory, [(targets[-1], (depots,))], name)
    fetched = graph.stage("exchange", _fetch, [(worker, (directory, index, len(targets), unpack))
                                               for index, worker in enumerate(targets)])
    graph.urgent.update(task.key for task in (*depots, directory, *fetched))
    return fetched


def _deposit(directory: tuple, pack: Callable[..., Sequence[Any]], *arguments: Any) -> Depot:
    worker, name = get_worker(), uuid.uuid4().hex
    with essential(PURPOSE):
        worker.handlers["dasksparc_parcel"] = _hand_out
        keys = worker.get_current_task(), directory
    _depots[name] = dict(enumerate(pack(*arguments)))
    worker.loop.add_callback(_keep_while_wanted, worker, name, *keys)
    return worker.address, name


async def _keep_while_wanted(worker: Worker, name: str, own: Any, directory: tuple) -> None:
    """A step that is given up leaves its parcels behind. Until then, Dask holds this depot's address or the list."""
    try:
        with suppress(OSError, RuntimeError):  # the worker is closing
            await asyncio.sleep(LOOK_SECONDS)
            while _depots[name]:
                if own not in worker.state.tasks:
                    holders = await worker.scheduler.who_has(keys=[own, directory])
                    if not any(holders.values()):
                        break
                await asyncio.sleep(LOOK_SECONDS)
    finally:
        del _depots[name]


def _directory(depots: list[Depot]) -> tuple[Depot, ...]:
    return tuple(depots)


def _hand_out(name: str, target: int) -> dict[str, Any]:
    depot = _depots.get(name, {})
    return {"parcel": ToPickle(depot.pop(target))} if target in depot else {}


def _fetch(directory: Sequence[Depot], target: int, targets: int, unpack: Callable[[list], Any]) -> Any:
    """Each target starts at another depot, so that all links are busy."""
    worker: Any = get_worker()
    first, parcels = target * len(directory) // targets, {}
    waiting = ((first + step) % len(directory) for step in range(len(directory)))

    async def fetch_some() -> None:
        for index in waiting:
            parcels[index] = await _parcel(worker, *directory[index], target)

    async def fetch_all() -> None:
        await asyncio.gather(*(fetch_some() for _ in range(AT_ONCE)))

    with essential(PURPOSE):
        task = worker.state.tasks[worker.get_current_task()]
        work = asyncio.run_coroutine_threadsafe(fetch_all(), worker.loop.asyncio_loop)
    try:
        while not concurrent.futures.wait([work], LOOK_SECONDS / 10).done:
            if task.state == "cancelled":  # else the thread would wait for a dead worker until Dask's timeout
                raise ConnectionError("The step was given up.")
        work.result()
    finally:
        work.cancel()
    return unpack([parcels[index] for index in range(len(directory))])


async def _parcel(worker: Worker, address: str, name: str, target: int) -> Any:
    with suppress(OSError):
        answer = await _ask(worker, address, name, target)
        if answer:
            parcel = answer["parcel"]
            return parcel.data if isinstance(parcel, ToPickle) else parcel  # within a process, nothing is pickled
    await asyncio.sleep(LOOK_SECONDS)  # for the scheduler to learn of the loss, before the step is taken again
    raise ConnectionError(f"Orbitals were lost on their way from {address}.")


async def _ask(worker: Worker, address: str, name: str, target: int) -> dict[str, Any]:
    if address == worker.address:
        return _hand_out(name, target)
    return await worker.rpc(address).dasksparc_parcel(name=name, target=target)
