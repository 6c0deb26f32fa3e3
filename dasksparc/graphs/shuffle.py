"""A peer-to-peer shuffle: shards go from worker to worker, so that p² of them cost the scheduler only 2 p + 1 tasks.

    each sender buffers its shards  →  a barrier lists the buffers  →  each target fetches its shard from every buffer

A buffer frees each shard as it leaves. So Dask cannot repeat a fetch after a loss, and the whole step is taken again.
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
LOOK_SECONDS = 2.0  # between two looks at whether a buffer is still wanted

Buffer = tuple[str, str]  # its worker's address, and its name
_buffers: dict[str, dict[int, Any]] = {}  # the shards that wait in this process, by buffer and target


def shuffle(
    graph: Graph, senders: Sequence[tuple[str, tuple]], pack: Callable[..., Sequence[Any]], targets: Sequence[str],
    unpack: Callable[[list], Any],
) -> list[TaskRef]:
    """For each target, unpack(its shard from each sender). pack(*a sender's arguments) has a shard for each."""
    name = fresh_name(_barrier)
    buffers = graph.stage("exchange", _transfer, [(worker, ((name, 0, 0, 0, 0), pack, *arguments))
                                                  for worker, arguments in senders])
    [barrier] = graph.stage("exchange", _barrier, [(targets[-1], (buffers,))], name)
    fetched = graph.stage("exchange", _fetch, [(worker, (barrier, index, len(targets), unpack))
                                               for index, worker in enumerate(targets)])
    graph.urgent.update(task.key for task in (*buffers, barrier, *fetched))
    return fetched


def _transfer(barrier: tuple, pack: Callable[..., Sequence[Any]], *arguments: Any) -> Buffer:
    worker, name = get_worker(), uuid.uuid4().hex
    with essential(PURPOSE):
        worker.handlers["dasksparc_shard"] = _pop_shard
        keys = worker.get_current_task(), barrier
    _buffers[name] = dict(enumerate(pack(*arguments)))
    worker.loop.add_callback(_keep_while_wanted, worker, name, *keys)
    return worker.address, name


async def _keep_while_wanted(worker: Worker, name: str, own: Any, barrier: tuple) -> None:
    """A step that is given up leaves its shards behind. Until then, Dask holds this buffer's address or the list."""
    try:
        with suppress(OSError, RuntimeError):  # the worker is closing
            await asyncio.sleep(LOOK_SECONDS)
            while _buffers[name]:
                if own not in worker.state.tasks:
                    holders = await worker.scheduler.who_has(keys=[own, barrier])
                    if not any(holders.values()):
                        break
                await asyncio.sleep(LOOK_SECONDS)
    finally:
        del _buffers[name]


def _barrier(buffers: list[Buffer]) -> tuple[Buffer, ...]:
    return tuple(buffers)


def _pop_shard(name: str, target: int) -> dict[str, Any]:
    buffer = _buffers.get(name, {})
    return {"shard": ToPickle(buffer.pop(target))} if target in buffer else {}


def _fetch(barrier: Sequence[Buffer], target: int, targets: int, unpack: Callable[[list], Any]) -> Any:
    """Each target starts at another buffer, so that all links are busy."""
    worker: Any = get_worker()
    first, shards = target * len(barrier) // targets, {}
    waiting = ((first + step) % len(barrier) for step in range(len(barrier)))

    async def fetch_some() -> None:
        for index in waiting:
            shards[index] = await _shard(worker, *barrier[index], target)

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
    return unpack([shards[index] for index in range(len(barrier))])


async def _shard(worker: Worker, address: str, name: str, target: int) -> Any:
    with suppress(OSError):
        answer = await _ask(worker, address, name, target)
        if answer:
            shard = answer["shard"]
            return shard.data if isinstance(shard, ToPickle) else shard  # within a process, nothing is pickled
    await asyncio.sleep(LOOK_SECONDS)  # for the scheduler to learn of the loss, before the step is taken again
    raise ConnectionError(f"Orbitals were lost on their way from {address}.")


async def _ask(worker: Worker, address: str, name: str, target: int) -> dict[str, Any]:
    if address == worker.address:
        return _pop_shard(name, target)
    return await worker.rpc(address).dasksparc_shard(name=name, target=target)
