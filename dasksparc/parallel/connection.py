"""Clients for this machine and for a scheduler that the user started. Nothing here listens beyond loopback."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import distributed.utils
from dask.system import CPU_COUNT
from distributed import Client, Nanny, Scheduler, SpecCluster, Worker, default_client
from distributed.comm import inproc
from distributed.system import MEMORY_LIMIT

from dasksparc.errors import ClusterError, InputError
from dasksparc.parallel import pace, processes

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 30

# Orbitals are meant to fill the memory and are all needed in each iteration, so spilling or pausing cannot help.
OWN_CLUSTER = {
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing-interval": "30ms",  # for the filter's last blocks; but see `pace`
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.nanny.pre-spawn-environ": processes.ENVIRONMENT,
}


def local_shape(workers: int | None = None, threads: int | None = None) -> tuple[int, int, int]:
    """The workers, each one's threads and each one's bytes of memory, on this machine."""
    for name, count in ("workers", workers), ("threads", threads):
        if count is not None and not 1 <= count <= max(16, 4 * CPU_COUNT):
            raise InputError(f"{count} {name} make no sense on {CPU_COUNT} cores. Ask for 1 to {CPU_COUNT}.")
    workers = workers or 1
    return workers, threads or max(CPU_COUNT // workers, 1), MEMORY_LIMIT // workers


@contextmanager
def local_client(
    workers: int | None = None, threads: int | None = None, dashboard_address: str = f"{LOOPBACK}:0"
) -> Iterator[Client]:
    """One worker inside this process, with a thread for each core; or that many worker processes."""
    count, threads, memory = local_shape(workers, threads)
    options: dict[str, Any] = {"nthreads": threads, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    if workers is None:
        inproc.global_manager._ip = inproc.global_manager._ip or LOOPBACK  # else it looks for a route to the internet
        network: dict[str, Any] = {"protocol": "inproc://"}
        worker = {"cls": Worker, "options": options | network | {"memory_limit": 0}}
    else:
        network = {"protocol": "tcp://", "host": LOOPBACK}
        worker = {"cls": Nanny, "options": options | network | {"memory_limit": memory, "silence_logs": logging.ERROR}}
    if processes.start_method() == "forkserver":
        distributed.utils._forkserver_preload_set = True  # else Dask replaces our imports with its own, and pandas
    scheduler = {"cls": Scheduler,
                 "options": network | {"port": 0, "dashboard": False, "dashboard_address": dashboard_address}}
    members = dict.fromkeys(range(count), worker)
    start = {"distributed.worker.multiprocessing-method": processes.start_method()}
    with (
        dask.config.set(OWN_CLUSTER | pace.SLOW_TIMERS | start),
        SpecCluster(members, scheduler, worker=worker, silence_logs=logging.CRITICAL) as own,
        Client(own, set_as_default=False) as client,
    ):
        pace.act_on_events(client, own)
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"'{address}' is no scheduler address ({error}). Give one like tcp://HOST:8786.") from None
    except (OSError, RuntimeError, TypeError) as error:
        raise ClusterError(
            f"No scheduler answers at {address} ({error}). Check the address, and that `dask scheduler` runs there; "
            "for tls://, set the certificates in Dask's configuration."
        ) from None
    with client:
        yield client


def active_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None
