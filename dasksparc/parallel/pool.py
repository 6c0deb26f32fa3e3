"""The workers of one run as they come and go: waiting for them, and for their results."""

import asyncio
import concurrent.futures
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.system import MEMORY_LIMIT

from dasksparc.errors import ClusterError, InputError
from dasksparc.events import Notice, WorkerLoad
from dasksparc.parallel.installation import Installation
from dasksparc.parallel.internals import NAME, equip_scheduler, forget_messages, until_done

POLL_SECONDS = 1.0
Check = Callable[[int, int, int], None]  # raises InputError unless (workers, threads each, bytes each) suffice


class WorkersLostError(Exception):
    """The step under way went with a worker. What the client holds is intact, so the step can be taken again."""


class WorkerPool:
    def __init__(self, client: Client, tell: Callable[[Notice], None], patience: float) -> None:
        self.client, self.tell, self.patience = client, tell, patience
        self.run = uuid.uuid4().hex
        self.loads: tuple[WorkerLoad, ...] = ()
        self.room = 0, 0, 0  # the workers, and each one's threads and bytes
        self._installation = Installation(client)
        self._threads: dict[str, int] = {}
        self._seconds: Counter = Counter()

    def want(self, threads: int) -> None:
        """Tells an adaptive cluster how many threads this run can use."""
        with suppress(OSError, concurrent.futures.CancelledError):
            if self.client.status == "running":
                self.client.set_metadata([NAME, "threads", self.run], threads)

    def wait_for_workers(self, check: Check, before_waiting: Callable[[], None]) -> dict[str, int]:
        """Each worker's thread count, once there are workers that pass the check."""
        deadline, told, demand = time.monotonic() + self.patience, None, None
        while (threads := self._running()) != self._threads or not threads:
            if not (lack := self._lack(threads, check)):
                self._admit(threads)
                break
            if lack != told:
                left = max(deadline - time.monotonic(), 0)
                self.tell(Notice("waiting", f"{lack} Waiting for up to {left:.0f} s."))
                if told is None:
                    before_waiting()
                told = lack
            if not threads and demand is None:  # Dask's adaptive clusters start a worker only for a task
                demand = self.client.submit(int, key=f"demand-{uuid.uuid4().hex}")
            if failure := getattr(self.client.cluster, "failure", None):
                raise ClusterError(failure)
            if time.monotonic() > deadline:
                raise ClusterError(f"{lack} None came within {self.patience:g} s. Check that the workers start and "
                                   "reach the scheduler, or wait longer with --worker-timeout.")
            time.sleep(POLL_SECONDS / 5)
        return threads

    def _lack(self, threads: dict[str, int], check: Check) -> str | None:
        """Why the run must wait for more workers. With too little memory and no hope of enough, it is refused."""
        workers = self._ask_scheduler("identity", n_workers=-1)["workers"] if threads else {}
        limits = [workers[worker]["memory_limit"] or MEMORY_LIMIT for worker in threads if worker in workers]
        if not limits:
            return "There are no workers." if self._threads else "There are no workers yet."
        each = max(threads.values()), min(limits)
        try:
            check(len(threads), *each)
        except InputError:
            most = max(_most_workers(self.client.cluster), len(threads))
            if not self._threads:  # else there have been enough, and may be again
                check(most, *each)
            self.want(most * each[0])
            return f"The {len(threads)} worker(s) have too little memory, so the run needs more."
        self.room = len(threads), *each
        return None

    def _admit(self, threads: dict[str, int]) -> None:
        new, gone = threads.keys() - self._threads, self._threads.keys() - threads
        if new:
            try:
                self._installation.check(sorted(new))
                self.client.run_on_scheduler(equip_scheduler)
            except OSError as error:
                raise _no_scheduler(error) from None
        if self._threads and (new or gone):
            news = [f"{len(workers)} worker(s) {did}" for workers, did in ((gone, "left"), (new, "joined")) if workers]
            self.tell(Notice("recovery", f"{' and '.join(news)}; the run goes on with {len(threads)}."))
        self._threads = threads

    def _running(self) -> dict[str, int]:
        """Not those that are retiring."""
        return dict(sorted(self._ask_scheduler("ncores_running").items()))

    def _ask_scheduler(self, operation: str, **arguments: Any) -> Any:
        self._check_connection()
        try:
            return self.client.sync(getattr(self.client.scheduler, operation), **arguments)
        except OSError as error:
            raise _no_scheduler(error) from None

    def _check_connection(self) -> None:
        while self.client.status == "connecting":  # Dask tries again until the client's timeout, and then closes it
            time.sleep(POLL_SECONDS / 20)
        if self.client.status != "running":
            raise _no_scheduler("the connection is closed")

    def held(self, futures: Sequence[Future]) -> list[bool]:
        """Whether a worker still has each result."""
        holders = self._ask_scheduler("who_has", keys=[future.key for future in futures]) if futures else {}
        return [bool(holders.get(future.key)) for future in futures]

    def gather(self, wanted: Sequence[Future], also: Sequence[Future] = ()) -> list[Any]:
        """The values of `wanted`, once `also` is done too."""
        futures = [*wanted, *also]
        loop: Any = self.client.loop
        work = asyncio.run_coroutine_threadsafe(self._collect(wanted, futures), loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([work], POLL_SECONDS).done:
                # Dask computes again what it can of a lost worker's results, but that takes a worker.
                if any(future.cancelled() for future in futures) or not self._running():
                    raise concurrent.futures.CancelledError
            return work.result()
        except (concurrent.futures.CancelledError, KilledWorker, ConnectionError, CommClosedError) as error:
            self._check_connection()
            raise WorkersLostError from error
        except MemoryError as error:
            raise ClusterError(f"A worker ran out of memory ({error}). Use more workers, or workers with more "
                               "memory, or a coarser grid; --dry-run estimates the need.") from error
        finally:
            work.cancel()

    async def _collect(self, wanted: Sequence[Future], futures: Sequence[Future]) -> list[Any]:
        await until_done(futures)
        failed = [future for future in futures if future.status == "error"]
        return await self.client.gather(failed or list(wanted), asynchronous=True) if failed or wanted else []

    def detach(self, futures: Sequence[Future]) -> list[Future]:
        """The same values under new keys with no ancestry, as if scattered to the workers that hold them.

        The scheduler can then forget the iteration, and a loss cannot make it replay the run. Nothing is copied.
        """
        name = f"block-{uuid.uuid4().hex}"
        renames = [(future.key, (name, index)) for index, future in enumerate(futures)]
        detached: list[Future] = [Future(key, self.client) for _, key in renames]
        answer = self._ask_scheduler("dasksparc_detach", run=self.run, renames=renames, client=self.client.id)
        if isinstance(answer, str):
            raise ClusterError(answer)
        found, reports = answer
        forget_messages(self.client)
        width = max(sum(self._threads.values()), 1)
        for seconds, _ in reports:
            self._seconds.update({phase: spent / width for phase, spent in seconds.items()})
        self.loads = tuple(WorkerLoad(*load) for _, load in reports)
        if found < len(futures):
            raise WorkersLostError
        return detached

    def seconds(self, refresh: bool = False) -> dict[str, float]:
        """By phase, the time in tasks since the last call, averaged over the threads."""
        if refresh:
            self.detach([])
        seconds, self._seconds = self._seconds, Counter()
        return dict(seconds)


def _most_workers(cluster: Any) -> int:
    """How many a cluster means to have; 0 for a scheduler that we know only by its address."""
    return getattr(cluster, "most_workers", None) or len(getattr(cluster, "plan", ()))


def _no_scheduler(cause: object) -> ClusterError:
    return ClusterError(f"The scheduler no longer answers ({cause}). Start it again, and then resume or rerun.")
