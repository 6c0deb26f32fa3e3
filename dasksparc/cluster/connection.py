"""Clients for this machine and for a scheduler that the user started. Nothing here listens beyond loopback."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, Security, Status
from distributed.system import MEMORY_LIMIT

from dasksparc.cluster import internals, processes
from dasksparc.cluster.quiet import WORKER_CONFIG, QuietCluster
from dasksparc.errors import ClusterError, InputError

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 30
CLOSE_SECONDS = 3
SLOW_TIMERS = {"distributed.admin.tick.interval": "1s", "distributed.admin.system-monitor.interval": "1s"}


class MachineCluster(internals.KeepsNannies, QuietCluster):
    @property
    def failure(self) -> str:
        """Why no more workers will come; empty while they may."""
        planned = [self.workers.get(name) for name in list(self.worker_spec)]
        if planned and all(worker and worker.status in (Status.closed, Status.failed) for worker in planned):
            return "This machine's workers have closed, and nothing will start them again. Resume, or rerun."
        return ""


def local_shape(workers: int | None = None, threads: int | None = None) -> tuple[int, int, int]:
    """The workers, each one's threads and each one's bytes of memory, on this machine."""
    for name, count in ("workers", workers), ("threads", threads):
        if count is not None and not 1 <= count <= max(16, 4 * CPU_COUNT):
            raise InputError(f"{count} {name} make no sense on {CPU_COUNT} cores. Ask for 1 to {CPU_COUNT}.")
    count = workers or 1
    memory = min(MEMORY_LIMIT // count, processes.addressable(workers is not None))
    return count, threads or max(CPU_COUNT // count, 1), memory


@contextmanager
def local_client(
    workers: int | None = None, threads: int | None = None, dashboard_address: str = f"{LOOPBACK}:0"
) -> Iterator[Client]:
    """One worker inside this process, with a thread for each core; or that many worker processes."""
    count, threads, memory = local_shape(workers, threads)
    options: dict[str, Any] = {"nthreads": threads, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    with ExitStack() as stack:
        if workers is None:
            internals.use_loopback_name()
            # What the user has configured for their own workers would here run twice, or end the only worker.
            network: dict[str, Any] = {"protocol": "inproc://", "security": Security(False)}
            worker = {"cls": internals.new_worker, "options": options | network | {"memory_limit": 0, "lifetime": 0}}
        else:
            from dasksparc.cluster.keyed import PROTOCOL, ClusterKey

            network = {"protocol": f"{PROTOCOL}://", "security": ClusterKey(), "host": LOOPBACK}
            options |= {"memory_limit": memory, "config": WORKER_CONFIG | SLOW_TIMERS, "env": processes.ENVIRONMENT}
            worker = {"cls": internals.new_nanny, "options": options | network}
            if processes.has_forkserver():  # so the process is the command's, and nobody else's
                internals.keep_forkserver_preload()
                stack.enter_context(dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}))
        scheduler = network | {"port": 0, "dashboard": False, "dashboard_address": dashboard_address,
                               "stealing_ms": 1000} | ({"preload": []} if workers is None else {})
        cluster = stack.enter_context(MachineCluster(scheduler, workers=dict.fromkeys(range(count), worker),
                                                     worker=worker, security=network["security"]))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        client.sync(internals.share_cores, client, cluster)
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        client = RemoteClient(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"'{address}' is no scheduler address ({error}). Give one like tcp://HOST:8786.") from None
    except (OSError, RuntimeError, TypeError) as error:
        raise ClusterError(
            f"No scheduler answers at {address} ({error}). Check the address, and that `dask scheduler` runs there; "
            "for tls://, set the certificates in Dask's configuration."
        ) from None
    with client:
        yield client


class RemoteClient(Client):
    """It neither starts nor ends with an endless wait for a frozen scheduler, whose port still takes connections."""

    def start(self, **keywords: Any) -> None:
        super().start(callback_timeout=CONNECT_SECONDS + 1, **keywords)

    def close(self, timeout: Any = None) -> Any:
        try:
            return super().close(CLOSE_SECONDS)
        except TimeoutError:
            internals.abort_comms(self)
        with suppress(TimeoutError):
            return super().close(CLOSE_SECONDS)
