"""Every use of Dask that its manual does not promise.

What is `optional` buys speed, memory or quiet, and is skipped where Dask lacks it. What is `essential` fails with the
versions that work.
"""

import asyncio
import logging
import sys
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from importlib import import_module
from types import FunctionType, MethodType
from typing import Any

import dask
import distributed
from dask.sizeof import sizeof
from distributed import Client, Future, Nanny, Scheduler, SchedulerPlugin, SpecCluster, Worker
from distributed.deploy import Cluster
from tornado.ioloop import IOLoop

from dasksparc.cluster import http
from dasksparc.cluster.timing import collect_seconds
from dasksparc.errors import ClusterError

NAME = "dasksparc"
KNOWN_TO_WORK = "2026.11"
CHANGED = AttributeError, ImportError, KeyError, TypeError  # how a change inside a library shows
GRACE = 15.0  # seconds: three of the slowest heartbeats
logger = logging.getLogger("dasksparc")


@contextmanager
def optional(purpose: str) -> Iterator[None]:
    try:
        yield
    except CHANGED as error:
        logger.debug("This version of Dask offers no way to %s: %r", purpose, error)


@contextmanager
def essential(purpose: str) -> Iterator[None]:
    try:
        yield
    except CHANGED as error:
        raise ClusterError(f"With distributed {distributed.__version__}, dasksparc cannot {purpose} ({error!r}). Dask "
                           f"{KNOWN_TO_WORK} works: pip install 'dask[distributed]=={KNOWN_TO_WORK}.*'") from error


@optional("import its arrays quickly")
def import_arrays_without_help() -> None:
    """Half of that import goes on rewriting NumPy's docstrings, which a command never shows."""
    derive, dask.utils._derived_from = dask.utils._derived_from, lambda *_, **__: ""
    try:
        import_module("dask.array")
    finally:
        dask.utils._derived_from = derive


# Graphs and futures


def submit(client: Client, tasks: dict, keys: Sequence[Any]) -> dict[Any, Future]:
    """`client.get` would hash every argument for a name, and warn of a size that our graphs have on purpose."""
    with optional("send a graph unhashed"):
        # The limit is in the process's configuration, which is the user's. So this copy of the method sees no size.
        send = Client._graph_to_futures
        names = send.__globals__ | {"nbytes": lambda frame: 0}
        send = FunctionType(send.__code__, names, argdefs=send.__defaults__, closure=send.__closure__)
        graph = dask._expr.LLGExpr(tasks, _determ_token=uuid.uuid4().hex)
        return send(client, expr=graph, keys=set(keys), span_metadata={"collections": []}, fifo_timeout="60s")
    return dict(zip(keys, client.get(tasks, list(keys), sync=False), strict=True))


async def until_done(futures: Sequence[Future]) -> None:
    """`distributed.wait` insists on a default client."""
    with optional("wait without polling"):
        await distributed.client._wait(futures)
    while not all(future.done() for future in futures):
        await asyncio.sleep(0.005)


def one_span() -> AbstractContextManager[None]:
    """For graphs submitted inside. Dask otherwise opens a span after each pause, and keeps its metrics for ever."""
    return dask.annotate(span={"name": (NAME,), "ids": (NAME,)})


@optional("forget messages")
def forget_messages(client: Client) -> None:
    """For debugging, Dask keeps each stream's last 1,000 messages, and ours carry densities."""
    stream: Any = client.scheduler_comm
    stream.recent_message_log.clear()


@optional("drop a connection")
def abort_comms(client: Any) -> None:
    """Closing would otherwise wait for a frozen scheduler to read what has been sent to it."""
    client.status = "closing"  # else it connects again
    for comm in client.scheduler_comm, *(comm for comms in client.rpc.occupied.values() for comm in comms):
        if comm is not None:
            client.loop.add_callback(comm.abort)


# Clusters that we start. Dask takes these settings only from the process's configuration.


@optional("name its own process")
def use_loopback_name() -> None:
    """To name an address within the process, Dask would look for a route to the internet."""
    manager = distributed.comm.inproc.global_manager  # type: ignore[attr-defined]
    manager._ip = manager._ip or "127.0.0.1"


@optional("keep our preloads")
def keep_forkserver_preload() -> None:
    """Dask would replace our imports with its own, and pandas."""
    distributed.utils._forkserver_preload_set = True


def new_scheduler(stealing_ms: float, **options: Any) -> Scheduler:
    """One that ends with its client, and moves results only when asked to."""
    with optional("do without a profiler"):
        IOLoop.current().profile = deque()  # type: ignore[attr-defined]
    scheduler = Scheduler(**options)
    with essential("guard its pages"):
        http.guard(scheduler.http_application)
    _leave_import_path(scheduler)
    _stop_timers(scheduler, "idle-timeout", "no-workers-timeout")
    with optional("stop the memory manager"):
        scheduler.extensions["amm"].stop()
    with optional("set the interval of stealing"):
        scheduler.extensions["stealing"]._callback_time = stealing_ms / 1000
    with optional("tell a suspension from a lost worker"):
        scheduler.periodic_callbacks["worker-ttl"].callback = partial(_drop_silent, scheduler)
    return scheduler


async def _drop_silent(scheduler: Any) -> None:
    """After this process was suspended, every worker looks silent until its next heartbeat."""
    now = distributed.metrics.time()
    if any(now - worker.last_seen > scheduler.worker_ttl for worker in scheduler.workers.values()):
        await asyncio.sleep(GRACE)
        await scheduler.check_worker_ttl()


def new_worker(address: str, **options: Any) -> Worker:
    worker = Worker(address, preload=[http.__name__], **options)
    _leave_import_path(worker)
    _stop_timers(worker, "profile", "profile-cycle")
    _slow_timers(worker)
    return worker


def new_nanny(address: str, **options: Any) -> Nanny:
    nanny = Nanny(address, preload=[*dask.config.get("distributed.worker.preload"), http.__name__], **options)
    _leave_import_path(nanny)
    _slow_timers(nanny)
    nanny.silence_logs = logging.ERROR  # for its worker; the keyword would silence this process too
    nanny.pre_spawn_env = {}  # it would stay in this process's environment
    return nanny


class KeepsNannies(SpecCluster):
    """Dask would close a nanny that has no worker 15 s after a loss, even while it is starting the next."""

    def _update_worker_status(self, op: str, msg: Any) -> None:
        Cluster._update_worker_status(self, op, msg)


@optional("leave the import path as it was")
def _leave_import_path(server: Any) -> None:
    """Each server puts its scratch folder first, for uploaded files, and often leaves it there."""
    if server._updated_sys_path:
        sys.path.remove(server.local_directory)
        server._updated_sys_path = False


def forget_servers() -> None:
    """Dask remembers the signature of each handler that it has called, and with it each server, for ever."""
    with optional("free a closed cluster"):
        distributed.core._expects_comm.cache_clear()
        distributed.utils.has_keyword.cache_clear()


@optional("stop a timer")
def _stop_timers(server: Any, *names: str) -> None:
    for name in names:
        if timer := server.periodic_callbacks.pop(name, None):
            timer.stop()


@optional("slow its timers")
def _slow_timers(server: Any) -> None:
    """They would wake a thread 140 times a second, each time to cold caches, which takes a tenth of a core."""
    for name, milliseconds in {"tick": 1000, "monitor": 1000, "memory_monitor": 500}.items():
        if timer := server.periodic_callbacks.get(name):
            timer.callback_time = milliseconds


async def share_cores(client: Client, cluster: SpecCluster) -> None:
    """For a scheduler on the same cores as the tasks: it acts on events, and not on timers."""
    scheduler: Any = cluster.scheduler
    _slow_timers(scheduler)
    threads = [worker for worker in cluster.workers.values() if isinstance(worker, Worker)]
    if threads:  # they cannot fall silent while the scheduler runs
        _stop_timers(scheduler, "worker-ttl")
    with optional("send messages at once"):  # 2 to 10 ms, which the cores would wait at each of a pass's ten stages
        streams = [client.scheduler_comm, *scheduler.stream_comms.values(), *scheduler.client_comms.values()]
        for stream in *streams, *(worker.batched_stream for worker in threads):
            stream.interval = 0
    with optional("steal when idle"):
        if len(cluster.workers) > 1:
            scheduler.add_plugin(_StealWhenIdle(scheduler.extensions["stealing"].balance))


class _StealWhenIdle(SchedulerPlugin):
    """A worker runs out of tasks only when one ends, so that is the time to look for others."""

    name = "dasksparc-steal-when-idle"

    def __init__(self, balance: Any) -> None:
        self.balance, self.due = balance, False

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if start == "processing" and not self.due:
            self.due = True
            IOLoop.current().add_callback(self._steal)  # once the tasks that waited for this one are placed

    def _steal(self) -> None:
        self.due = False
        self.balance()


# Results without ancestry. This runs on the scheduler and the workers: unlike `Client.run`, a handler logs no call.

DETACHING = "keep orbitals on the workers"


@essential(DETACHING)
def add_detach_handler(dask_scheduler: Scheduler) -> None:
    dask_scheduler.handlers["dasksparc_detach"] = MethodType(_detach, dask_scheduler)


def _add_rename_handler(dask_worker: Worker) -> None:
    dask_worker.handlers["dasksparc_rename"] = MethodType(_rename, dask_worker)


async def _detach(scheduler: Scheduler, run: str, renames: list, client: str) -> tuple[int, list] | str:
    """How many of the keys were found, and each worker's seconds and load; or why this Dask cannot do it."""

    async def ask(worker: Any) -> tuple | str | None:
        line = scheduler.rpc(worker.address)
        with suppress(OSError):  # it has just died
            if NAME not in worker.extra:
                setup = distributed.protocol.pickle.dumps(_add_rename_handler)
                worker.extra[NAME] = (await line.run(function=setup))["status"] == "OK"
            if worker.extra[NAME] and worker.address in scheduler.workers:
                return await line.dasksparc_rename(run=run, renames=renames)
        return None

    holders: dict[Any, list[str]] = {}
    sizes, reports = {}, []
    try:
        with essential(DETACHING):
            workers = list(scheduler.workers.values())
            for worker, answer in zip(workers, await asyncio.gather(*map(ask, workers)), strict=True):
                if isinstance(answer, str):
                    return answer
                if answer and worker.address in scheduler.workers:
                    renamed, *report = answer
                    reports.append(report)
                    for key, size in renamed:
                        holders.setdefault(key, []).append(worker.address)
                        sizes[key] = size
            scheduler.update_data(who_has=holders, nbytes=sizes, client=client)
    except ClusterError as error:
        return str(error)
    _forget_history(scheduler, holders)
    return len(holders), reports


@optional("forget an iteration")
def _forget_history(scheduler: Scheduler, detached: Iterable[Any]) -> None:
    """A span, and the computation of a scheduler that is never idle, would keep every task group there has been."""
    for stream in scheduler.stream_comms.values():
        stream.recent_message_log.clear()
    if span := scheduler.extensions["spans"].spans.get(NAME):
        for key in detached:  # else each group would open a span of its own
            scheduler.tasks[key].group.span_id = NAME
        forgotten = {group for group in span.groups if group.name not in scheduler.task_groups}
        if forgotten < span.groups:  # Dask's pages expect a span to have some
            span.groups -= forgotten
        if scheduler.computations:
            scheduler.computations[-1].groups -= forgotten


def _rename(worker: Worker, run: str, renames: list) -> tuple | str:
    try:
        with essential(DETACHING):
            if values := {new: worker.data[old] for old, new in renames if old in worker.data}:
                worker.update_data(values)
            load = str(worker.name), threads_of(worker), worker.monitor.get_process_memory(), memory_of(worker)
    except ClusterError as error:
        return str(error)
    return [(key, sizeof(value)) for key, value in values.items()], collect_seconds(run), load


@essential("count a worker's threads")
def threads_of(worker: Worker) -> int:
    return worker.state.nthreads


@essential("read a worker's memory limit")
def memory_of(worker: Worker) -> int:
    """Bytes, or 0 for no limit."""
    return worker.memory_manager.memory_limit or 0


@essential("tell whether a task is cancelled")
def current_task() -> tuple[Any, Callable[[], bool]]:
    """The key of this thread's task, and a test of whether it is cancelled or its worker is closing."""
    worker = distributed.get_worker()
    task = worker.state.tasks.get(key := worker.get_current_task())
    closing = distributed.Status.closing, distributed.Status.closed
    return key, lambda: worker.status in closing or task is None or task.state == "cancelled"
