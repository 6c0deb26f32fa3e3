"""A scheduler in this process, a thread that looks after its jobs, and the client that ends both."""

import asyncio
import atexit
import math
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from distributed import Client, Security, Status
from distributed.utils import format_dashboard_link, get_ip_interface

from dasksparc.cluster.batch.config import ClusterConfig
from dasksparc.cluster.batch.queues import open_queue
from dasksparc.cluster.batch.reader import ConfigSource, read_config
from dasksparc.cluster.batch.scripts import expand, job_script, log_file, protocol, render
from dasksparc.cluster.batch.supervisor import Load, Supervisor, logger
from dasksparc.cluster.keyed import ClusterKey
from dasksparc.cluster.processes import signals_unwind
from dasksparc.cluster.quiet import QuietCluster
from dasksparc.errors import InputError

T = TypeVar("T")
STEP = 0.25  # seconds between two looks at the scheduler


def start_cluster(config: ConfigSource) -> Client:
    """Start the cluster that a YAML file or a mapping describes, and return its client without waiting for workers.

    The jobs are cancelled when the client is closed: by `close`, at the end of a `with` block, or when Python exits.
    If the cluster gives up, `client.cluster.failure` says why.
    """
    config = read_config(config)
    job_script(config)  # what dask-jobqueue refuses is reported before anything starts
    return owning_client(lambda: BatchCluster(config))


def owning_client(start: Callable[[], QuietCluster]) -> Client:
    with ExitStack() as undo:
        undo.enter_context(signals_unwind())
        cluster = start()
        undo.callback(cluster.close)
        client = OwningClient(cluster)
        client.owned = undo.pop_all()
    atexit.register(client.close)
    return client


class OwningClient(Client):
    """A client that takes its cluster with it, which Dask's own does only for a cluster that it made."""

    owned: ExitStack | None = None

    def close(self, *args: Any, **kwargs: Any) -> Any:
        if self.asynchronous:  # called by Dask from its event loop, which must not block
            return super().close(*args, **kwargs)
        with self.owned or ExitStack():
            super().close(*args, **kwargs)
        atexit.unregister(self.close)


class SupervisedCluster(QuietCluster):
    """Dask runs only the scheduler. A thread of ours, which a subclass starts, looks after the workers."""

    def __init__(self, scheduler: dict[str, Any], place: str, remedy: str, **keywords: Any) -> None:
        self._stopping, self._files = threading.Event(), ExitStack()
        self._thread = threading.Thread(target=self._supervise, name="dasksparc-supervisor", daemon=True)
        try:  # the quick stealing is for the filter's last blocks
            super().__init__(scheduler | {"stealing_ms": 30}, security=scheduler["security"], **keywords)
        except RuntimeError as error:
            self._loop_runner.stop()
            raise InputError(f"The scheduler cannot listen on {place}: {_root_cause(error)}. {remedy}") from error

    def _supervise(self) -> None:
        """Until `_stopping` is set. It ends the workers itself, as a second Ctrl-C interrupts only the main thread."""
        raise NotImplementedError

    async def _close(self) -> None:
        self._stopping.set()
        while self._thread.is_alive():  # no executor takes work while Python exits, so poll
            await asyncio.sleep(0.02)
        self._files.close()
        if self.status != Status.closed:
            await super()._close()


class BatchCluster(SupervisedCluster):
    def __init__(self, config: ClusterConfig) -> None:
        self.config = config
        self.supervisor = Supervisor(config, open_queue(config), self._write_script, self._retire)
        host = _scheduler_host(config)
        security = Security.temporary() if config.tls else ClusterKey()
        options = {
            "host": host,
            "port": config.port,
            "protocol": protocol(config),
            "security": security,
            "dashboard": config.dashboard,  # without it the HTTP server still runs, but bokeh is not imported
            "dashboard_address": config.dashboard_address,
        }
        with ExitStack() as files:
            _writable_folder("log_directory", config.log_directory)
            self._credentials = files.enter_context(_shared_credentials(config, security))
            super().__init__(options, f"{host}, port {config.port or 'any'}",
                             "Check host, interface, port and dashboard_address in the cluster file.",
                             name=f"{config.job_name}-{secrets.token_hex(3)}")
            self._files = files.pop_all()
        self._thread.start()

    @property
    def failure(self) -> str:
        """Why no more workers will come; empty while they may."""
        return self.supervisor.failure

    @property
    def most_workers(self) -> int:
        """How many there are at full size."""
        return self.supervisor.limits[1] * self.config.processes

    @property
    def dashboard_link(self) -> str:
        """Dask's own link names the scheduler's host, where a dashboard on loopback does not listen."""
        server = self.scheduler.http_server
        host = self.scheduler.ip if server.address in ("0.0.0.0", "::") else server.address
        return format_dashboard_link(host, server.port)

    def scale(self, n: int = 0, memory: None = None, cores: None = None) -> None:
        """Keep `n` workers from now on, rounded up to whole jobs."""
        if memory or cores:
            raise InputError("This cluster scales by workers only: call scale(n).")
        self.adapt(minimum=n, maximum=n)

    def adapt(self, *, minimum: int = 0, maximum: int) -> None:  # type: ignore[override]
        """Follow what the calculations can use, between these numbers of workers."""
        self.supervisor.limits = math.ceil(minimum / self.config.processes), math.ceil(maximum / self.config.processes)

    def _supervise(self) -> None:
        try:
            while not self._stopping.is_set():
                try:
                    load = self._on_loop(self._load()).result(timeout=5)
                except TimeoutError:  # the scheduler is busy
                    continue
                self.supervisor.step(time.monotonic(), load)
                self._stopping.wait(STEP)
        except Exception as error:
            logger.exception("The cluster's jobs can no longer be looked after")
            self.supervisor.failure = f"The cluster's jobs were cancelled after an internal error: {error!r}"
        finally:
            if left := self.supervisor.cancel_all():
                logger.warning("These jobs could not be cancelled; please cancel them by hand: %s", " ".join(left))

    async def _load(self) -> Load:
        workers = self.scheduler.workers.values()
        runs = self.scheduler.get_metadata(["dasksparc", "threads"], default={})
        return Load(
            workers={str(worker.name): worker.address for worker in workers},
            threads=sum(threads or 0 for threads in runs.values()),
            tasks=len(self.scheduler.tasks),
            stored_bytes=sum(worker.nbytes for worker in workers),
        )

    def _retire(self, addresses: list[str]) -> Future[Any]:
        return self._on_loop(self.scheduler.retire_workers(addresses, close_workers=True))

    def _on_loop(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(work, self.scheduler.loop.asyncio_loop)

    def _write_script(self, number: int) -> Path:
        name = f"{self.name}-job{number}"
        script = log_file(self.config, name).with_suffix(".sh")
        script.write_text(render(self.config, name, self.scheduler.address, self._credentials), encoding="utf-8")
        script.chmod(0o700)
        return script


def _root_cause(error: BaseException) -> BaseException:
    return _root_cause(error.__cause__) if error.__cause__ else error


def _scheduler_host(config: ClusterConfig) -> str:
    """Always one address: left alone, Dask listens on all, and finds its own by probing a public address."""
    if config.interface and not config.host:
        try:
            return get_ip_interface(config.interface)
        except ValueError as error:
            raise InputError(
                f"Setting interface: {error}. If only the nodes have it, name this machine's address as host."
            ) from None
    return config.scheduler_host


def _writable_folder(key: str, path: str) -> Path:
    folder = expand(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Set {key} to a folder that this machine and the nodes share."
        ) from None
    return folder


@contextmanager
def _shared_credentials(config: ClusterConfig, security: Security) -> Iterator[Path]:
    """The workers' key, readable by its owner only and gone at close; dask-jobqueue's waits for the collector."""
    parent = _writable_folder("shared_temp_directory", config.shared_temp_directory or config.log_directory)
    with tempfile.TemporaryDirectory(prefix=".dasksparc-tls-", dir=parent, ignore_cleanup_errors=True) as folder:
        if isinstance(security, ClusterKey):
            files = {"key": security.key}
        else:
            pem = security.get_tls_config_for_role("worker")
            files = {"certificate.pem": pem["cert"].encode(), "key.pem": pem["key"].encode()}
        for name, content in files.items():
            Path(folder, name).touch(mode=0o600)
            Path(folder, name).write_bytes(content)
        yield Path(folder)
