"""Makes Dask forget each iteration: the ancestry of its orbitals, and all that it would keep for its own pages."""

import asyncio
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from types import MethodType
from typing import Any

import dask
from dask.sizeof import sizeof
from distributed import Scheduler, Worker
from distributed.batched import BatchedSend
from distributed.protocol.pickle import dumps
from distributed.scheduler import TaskGroup, WorkerState

from dasksparc.parallel.tasks import collect_seconds

NAME = "dasksparc"


def one_span() -> AbstractContextManager[None]:
    """For graphs submitted inside. Dask otherwise opens a span after each pause, and keeps its metrics for ever."""
    return dask.annotate(span={"name": (NAME,), "ids": (NAME,)})


def forget_messages(streams: Iterable[BatchedSend | None]) -> None:
    """For debugging, Dask keeps each stream's last 1,000 messages, and ours carry densities."""
    for stream in streams:
        if stream is not None:
            stream.recent_message_log.clear()


# The rest runs on the scheduler and the workers. Unlike `Client.run`, a handler does not log each call.


def equip_scheduler(dask_scheduler: Scheduler) -> None:
    dask_scheduler.handlers["dasksparc_detach"] = MethodType(_detach, dask_scheduler)


def _equip_worker(dask_worker: Worker) -> None:
    dask_worker.handlers["dasksparc_rename"] = MethodType(_rename, dask_worker)


async def _detach(scheduler: Scheduler, run: str, renames: list, client: str) -> tuple[int, list]:
    """How many of the keys were found, and each worker's seconds and load."""

    async def ask(worker: WorkerState) -> tuple | None:
        line = scheduler.rpc(worker.address)
        with suppress(OSError):  # it has just died
            if NAME not in worker.extra:
                worker.extra[NAME] = (await line.run(function=dumps(_equip_worker)))["status"] == "OK"
            if worker.extra[NAME] and worker.address in scheduler.workers:
                return await line.dasksparc_rename(run=run, renames=renames)
        return None

    workers = list(scheduler.workers.values())
    answers = zip(workers, await asyncio.gather(*map(ask, workers)), strict=True)
    holders: dict[Any, list[str]] = {}
    sizes, reports = {}, []
    for worker, answer in answers:
        if answer and worker.address in scheduler.workers:
            renamed, *report = answer
            reports.append(report)
            for key, size in renamed:
                holders.setdefault(key, []).append(worker.address)
                sizes[key] = size
    scheduler.update_data(who_has=holders, nbytes=sizes, client=client)
    _forget_history(scheduler, {scheduler.tasks[key].group for key in holders})
    return len(holders), reports


def _forget_history(scheduler: Scheduler, detached: set[TaskGroup]) -> None:
    """A span, and the computation of a scheduler that is never idle, would keep every task group there has been."""
    forget_messages(scheduler.stream_comms.values())
    if (spans := scheduler.extensions.get("spans")) and (span := spans.spans.get(NAME)):
        for group in detached:  # else each would open a span of its own
            group.span_id = NAME
        forgotten = {group for group in span.groups if group.name not in scheduler.task_groups}
        if forgotten < span.groups:  # Dask's pages expect a span to have some
            span.groups -= forgotten
        if scheduler.computations:
            scheduler.computations[-1].groups -= forgotten
        if span.metadata:
            del span.metadata["collections"][:-1]


def _rename(worker: Worker, run: str, renames: list) -> tuple:
    values = {new: worker.data[old] for old, new in renames if old in worker.data}
    if values:
        worker.update_data(values)
    memory = worker.monitor.get_process_memory(), worker.memory_manager.memory_limit or 0
    load = str(worker.name), worker.state.nthreads, *memory
    return [(key, sizeof(value)) for key, value in values.items()], collect_seconds(run), load
