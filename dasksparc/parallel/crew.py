"""The workers of one run as they come and go: waiting for them, for their results, and cutting their lineage."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from dask.sizeof import sizeof
from distributed import Client, Future, KilledWorker, Worker
from distributed.client import _wait
from distributed.system import MEMORY_LIMIT

from dasksparc.errors import ClusterError, InputError
from dasksparc.events import Notice, WorkerLoad
from dasksparc.parallel.installation import check_installations
from dasksparc.parallel.tasks import collect_seconds

POLL_SECONDS = 1.0


class WorkersLostError(Exception):
    """The step under way went with a worker. What the client holds is intact, so the step can be taken again."""


class Crew:
    def __init__(self, client: Client, tell: Callable[[Notice], None], patience: float) -> None:
        self.client, self.tell, self.patience = client, tell, patience
        self.run = uuid.uuid4().hex
        self.loads: tuple[WorkerLoad, ...] = ()
        self._threads: dict[str, int] = {}
        self._seconds: Counter = Counter()

    def want(self, threads: int) -> None:
        """Tells an adaptive cluster how many threads this run can use."""
        with suppress(OSError, CancelledError):
            if self.client.status == "running":
                self.client.set_metadata(["dasksparc", "threads", self.run], threads)

    def muster(self, check: Callable[[int, int, int], None], before_waiting: Callable[[], None]) -> dict[str, int]:
        """Each worker's thread count, once there are workers that pass check(workers, threads each, bytes each)."""
        deadline, told = time.monotonic() + self.patience, None
        while (threads := self._running()) != self._threads or not threads:
            if not (lack := self._lack(threads, check)):
                self._welcome(threads)
                break
            if lack != told:
                self.tell(Notice("waiting", f"{lack} Waiting for up to {deadline - time.monotonic():.0f} s."))
                if told is None:
                    before_waiting()
                told = lack
            if failure := getattr(self.client.cluster, "failure", None):
                raise ClusterError(failure)
            if time.monotonic() > deadline:
                raise ClusterError(f"{lack} None came within {self.patience:g} s. Check that the workers start and "
                                   "reach the scheduler, or wait longer with --worker-timeout.")
            time.sleep(POLL_SECONDS / 5)
        return threads

    def _lack(self, threads: dict[str, int], check: Callable[[int, int, int], None]) -> str | None:
        """Why the run must wait for more workers. With too little memory and no hope of more, it is refused."""
        workers = self._ask_scheduler("identity", n_workers=-1)["workers"]
        limits = [workers[worker]["memory_limit"] or MEMORY_LIMIT for worker in threads if worker in workers]
        if not limits:
            return "There are no workers."
        try:
            check(len(threads), max(threads.values()), min(limits))
        except InputError:
            coming = max(len(getattr(self.client.cluster, "worker_spec", ())), getattr(self.client.cluster, "most", 0))
            if not self._threads and coming <= len(threads):
                raise
            return f"The {len(threads)} worker(s) have too little memory, so the run needs more."
        return None

    def _welcome(self, threads: dict[str, int]) -> None:
        if new := [worker for worker in threads if worker not in self._threads]:
            check_installations(self.client, new, scheduler=not self._threads)
            if self._threads:
                self.tell(Notice("recovery", f"{len(new)} worker(s) joined; there are now {len(threads)}."))
        self._threads = threads

    def _running(self) -> dict[str, int]:
        """Not those that are retiring."""
        try:
            return dict(sorted(self._ask_scheduler("ncores_running").items()))
        except OSError as error:
            raise ClusterError(f"The scheduler no longer answers ({error}). Start it again, and resume.") from None

    def _ask_scheduler(self, operation: str, **arguments: Any) -> Any:
        if self.client.scheduler is None:
            raise OSError("the client is closed")
        return self.client.sync(getattr(self.client.scheduler, operation), **arguments)

    def held(self, futures: Sequence[Future]) -> list[bool]:
        """Whether a worker still has each result."""
        holders = self._ask_scheduler("who_has", keys=[future.key for future in futures])
        return [bool(holders.get(future.key)) for future in futures]

    def gather(self, wanted: Sequence[Future], also: Sequence[Future] = ()) -> list[Any]:
        """The values of `wanted`, once `also` is done too."""
        futures = [*wanted, *also]
        try:
            while not self._done(futures):
                if not self._running():
                    raise WorkersLostError
            for future in futures:
                if future.status == "error":
                    future.result()
            return self._fetch(wanted)
        except (CancelledError, KilledWorker, ConnectionError) as error:
            raise WorkersLostError from error
        except MemoryError as error:
            raise ClusterError(f"A worker ran out of memory ({error}). Use more workers, or workers with more "
                               "memory, or a coarser grid; --dry-run estimates the need.") from error

    def _fetch(self, futures: Sequence[Future]) -> list[Any]:
        """A result that is lost on its way is computed again, which takes a worker."""
        while True:
            try:
                return self.client.sync(self._fetching, futures, callback_timeout=30 * POLL_SECONDS)
            except TimeoutError:
                if not self._running():
                    raise WorkersLostError from None

    async def _fetching(self, futures: Sequence[Future]) -> list[Any]:
        return await self.client.gather(list(futures), asynchronous=True)

    def _done(self, futures: Sequence[Future]) -> bool:
        try:
            self.client.sync(_wait, futures, timeout=POLL_SECONDS)  # `wait` itself insists on a default client
        except TimeoutError:
            if any(future.cancelled() for future in futures):
                raise WorkersLostError from None
            return False
        return True

    def detach(self, futures: Sequence[Future]) -> list[Future]:
        """The same values under new keys with no ancestry, as if scattered to the workers that hold them.

        The scheduler can then forget the iteration, and a loss cannot make it replay the run. Nothing is copied.
        """
        name = f"block-{uuid.uuid4().hex}"
        keys = {future.key: (name, index) for index, future in enumerate(futures)}
        reports = self._reports(list(keys.items()))
        holders: dict[Any, list[str]] = {}
        sizes = {}
        for worker, (renamed, *_) in reports.items():
            for index, size in renamed:
                holders.setdefault((name, index), []).append(worker)
                sizes[name, index] = size
        detached = [Future(key, self.client) for key in keys.values()]
        try:
            self._ask_scheduler("update_data", who_has=holders, nbytes=sizes, client=self.client.id)
        except KeyError as error:
            raise WorkersLostError from error
        if len(holders) < len(keys):
            raise WorkersLostError
        return detached

    def _reports(self, renames: list) -> dict[str, tuple]:
        reports = self.client.run(_report, self.run, renames, workers=list(self._threads), on_error="ignore")
        width = max(sum(self._threads.values()), 1)
        for _, seconds, _ in reports.values():
            self._seconds.update({phase: spent / width for phase, spent in seconds.items()})
        self.loads = tuple(WorkerLoad(*load) for _, _, load in reports.values())
        return reports

    def seconds(self, refresh: bool = False) -> Counter:
        """By phase, the time in tasks since the last call, averaged over the threads."""
        if refresh:
            self._reports([])
        seconds, self._seconds = self._seconds, Counter()
        return seconds


def _report(run: str, renames: list, dask_worker: Worker) -> tuple:
    values = {tuple(new): dask_worker.data[tuple(old)] for old, new in renames if tuple(old) in dask_worker.data}
    if values:
        dask_worker.update_data(values)
    memory = dask_worker.monitor.get_process_memory(), dask_worker.memory_manager.memory_limit or 0
    load = str(dask_worker.name), dask_worker.state.nthreads, *memory
    return [(key[1], sizeof(value)) for key, value in values.items()], collect_seconds(run), load
