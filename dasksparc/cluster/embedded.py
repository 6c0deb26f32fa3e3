"""Calculations that were given no client share one cluster inside their process, or inside their Dask worker."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

from distributed import Client, Worker, default_client, get_worker, secede

from dasksparc.cluster import internals
from dasksparc.cluster.connection import local_shape


@dataclass
class _Shared:
    users: int = 0
    client: Client | None = None
    cluster: ExitStack = field(default_factory=ExitStack)
    starting: threading.Lock = field(default_factory=threading.Lock)


_lock = threading.RLock()  # the collector may end a calculator at any point
_clusters: dict[tuple[int, str | None], _Shared] = {}  # by process, since a fork has none of its threads, and worker


def host_worker() -> Worker | None:
    """The worker whose task this is."""
    try:
        return get_worker()
    except ValueError:
        return None


def active_client() -> Client | None:
    """Never in a task, whose sub-tasks would wait for the very threads that wait for them."""
    try:
        client = default_client()
    except ValueError:
        return None
    return None if host_worker() or client.asynchronous or client.id.startswith("Client-worker-") else client


def embedded_shape() -> tuple[int, int, int]:
    """As `local_shape`; in a task, the threads and the memory are its worker's."""
    count, threads, memory = local_shape()
    if worker := host_worker():
        return count, internals.threads_of(worker), internals.memory_of(worker) or memory
    return count, threads, memory


@contextmanager
def shared_client(start: Callable[[], AbstractContextManager[Client]]) -> Iterator[Client]:
    """The first to come starts the cluster, and the last to leave closes it."""
    worker = host_worker()
    owner = os.getpid(), worker.id if worker else None
    with _lock:
        shared = _clusters.setdefault(owner, _Shared())
        shared.users += 1
    try:
        with shared.starting:
            shared.client = shared.client or shared.cluster.enter_context(start())
        yield shared.client
    finally:
        with _lock:
            shared.users -= 1
            if last := not shared.users and owner[0] == os.getpid():
                del _clusters[owner]
        if last:
            shared.cluster.close()


def make_way(client: Client) -> Client:
    """A task that hands work to its own cluster gives up its thread, which that work may need."""
    worker = host_worker()
    if worker and client.scheduler and client.scheduler.address == worker.scheduler.address:
        with suppress(AttributeError, KeyError):  # it holds none, or has given it up already
            secede()
    return client
