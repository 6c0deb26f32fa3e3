"""The workers of one run as they come and go: waiting for them, and for their results."""

import concurrent.futures
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.system import MEMORY_LIMIT

from dasksparc.cluster.calls import POLL_SECONDS, SchedulerCalls
from dasksparc.cluster.installation import Installation
from dasksparc.cluster.internals import NAME, add_detach_handler, forget_messages, until_done
from dasksparc.cluster.progress import PASS, ProgressMeter
from dasksparc.errors import ClusterError, InputError
from dasksparc.events import Notice, WorkerLoad

LONGEST_PAUSE = 30.0  # seconds for which a step waits on a worker that Dask has paused
MORE_MEMORY = ("Give the workers more memory (--dry-run estimates the need), or start them with "
               "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False.")
NO_WORKERS = "Check that the workers start and reach the scheduler, or wait longer with --worker-timeout."
Check = Callable[[int, int, int], None]  # raises InputError unless (workers, threads each, bytes each) suffice


class WorkersLostError(Exception):
    """The step under way went with a worker. What the client holds is intact, so the step can be taken again."""

    news = "A worker was lost."
    verdict = ("Workers died {} times within one step, most likely because a block is too large for their memory. Use "
               "more workers or more memory each (--dry-run estimates the need), and look at their logs.")


class WorkersPausedError(WorkersLostError):
    """The step is stuck on a worker that Dask has paused. Giving it up frees memory there."""

    news = "A worker stays paused."
    verdict = f"Dask paused workers {{}} times within one step, as their memory was nearly full. {MORE_MEMORY}"


class WorkerPool:
    def __init__(self, client: Client, tell: Callable[[Notice], None], patience: float) -> None:
        self.client, self.tell, self.patience = client, tell, patience
        self.calls = SchedulerCalls(client, tell, patience)
        self.meter = ProgressMeter(self.calls)
        self.run = uuid.uuid4().hex
        self.loads: tuple[WorkerLoad, ...] = ()
        self.room = 0, 0, 0  # the workers, and each one's threads and bytes
        self._installation = Installation(client, self.calls.wait)
        self._threads: dict[str, int] = {}
        self._seconds: Counter = Counter()

    @property
    def _width(self) -> int:
        return max(sum(self._threads.values()), 1)

    def want(self, threads: int) -> None:
        """Tells an adaptive cluster how many threads this run can use."""
        self.calls.send("set_metadata", keys=[NAME, "threads", self.run], value=threads)

    def wait_for_workers(self, check: Check, before_waiting: Callable[[], None]) -> dict[str, int]:
        """Each worker's thread count, once there are workers that pass the check."""
        waited, told, demand = 0.0, None, None
        while (threads := self._running()) != self._threads or not threads:
            workers = self._workers()
            paused = _paused(workers)
            if not (lack := self._lack(threads, workers, check)):
                self._admit(threads, paused)
                break
            if paused:
                lack = f"{_pause_news(paused)} {MORE_MEMORY}"
            if lack != told:
                self.tell(Notice("waiting", f"{lack} Waiting for up to {max(self.patience - waited, 0):.0f} s."))
                if told is None:
                    before_waiting()
                told = lack
            if not threads and demand is None:  # Dask's adaptive clusters start a worker only for a task
                demand = self.client.submit(int, key=f"demand-{uuid.uuid4().hex}")
            if failure := getattr(self.client.cluster, "failure", None):
                raise ClusterError(failure)
            if waited >= self.patience:
                raise ClusterError(f"{lack} None went on within {self.patience:g} s." if paused else
                                   f"{lack} None came within {self.patience:g} s. {NO_WORKERS}")
            time.sleep(POLL_SECONDS / 5)
            waited += POLL_SECONDS / 5  # not by the clock, which also runs while this process is suspended
        return threads

    def _lack(self, threads: dict[str, int], workers: dict[str, dict], check: Check) -> str | None:
        """Why the run must wait for more workers. With too little memory and no hope of enough, it is refused."""
        limits = [workers[worker]["memory_limit"] or MEMORY_LIMIT for worker in threads if worker in workers]
        if not limits:
            return "There are no workers." if self._threads else "There are no workers yet."
        each = max(threads.values()), min(limits)
        try:
            check(len(threads), *each)
        except InputError:
            most = max(_most_workers(self.client.cluster), len(threads) + len(_paused(workers)))
            if not self._threads:  # else there have been enough, and may be again
                check(most, *each)
            self.want(most * each[0])
            return f"The {len(threads)} worker(s) have too little memory, so the run needs more."
        self.room = len(threads), *each
        return None

    def _admit(self, threads: dict[str, int], paused: set[str]) -> None:
        new, gone = threads.keys() - self._threads, self._threads.keys() - threads
        if new:
            self._installation.check(sorted(new))
            self.calls.wait(lambda: self.client.run_on_scheduler(add_detach_handler))
        changes = {"left": gone - paused, "joined": new} if self._threads else {}
        changes["are paused by Dask for lack of memory"] = paused
        if news := [f"{len(workers)} worker(s) {did}" for did, workers in changes.items() if workers]:
            self.tell(Notice("recovery", f"{' and '.join(news)}; the run goes on with {len(threads)}."))
        self._threads = threads

    def _running(self) -> dict[str, int]:
        """Not those that are retiring or paused."""
        return dict(sorted(self.calls.ask("ncores_running").items()))

    def _workers(self) -> dict[str, dict]:
        return self.calls.ask("identity", n_workers=-1)["workers"]

    def held(self, futures: Sequence[Future]) -> list[bool]:
        """Whether a worker still has each result."""
        holders = self.calls.ask("who_has", keys=[future.key for future in futures]) if futures else {}
        return [bool(holders.get(future.key)) and not future.cancelled() for future in futures]

    def gather(self, wanted: Sequence[Future], also: Sequence[Future] = ()) -> list[Any]:
        """The values of `wanted`, once `also` is done too."""
        futures, stalled = [*wanted, *also], 0.0

        def watch(look: Callable[[], None]) -> None:
            nonlocal stalled
            running = self._running()
            paused = _paused(self._workers()) if not running or self._threads.keys() - running else set()
            paused = paused & self._threads.keys() if running else paused
            # Dask computes again what it can of a lost worker's results, but only on a worker that was there when
            # it went: a task that found none stays bound to the dead one.
            survivors = running.keys() & self._threads if self._threads else running
            if any(future.cancelled() for future in futures) or not (survivors or paused):
                raise concurrent.futures.CancelledError
            if paused and not stalled:
                self.tell(Notice("waiting", _pause_news(paused)))
            stalled = stalled + POLL_SECONDS if paused else 0.0
            if stalled > min(LONGEST_PAUSE, self.patience):
                raise WorkersPausedError
            if not paused:
                look()

        try:
            with self.meter.waiting(futures, self._width) as look:
                return self.calls.outcome(lambda: self._collect(wanted, futures), lambda: watch(look))
        except (concurrent.futures.CancelledError, KilledWorker, ConnectionError, CommClosedError) as error:
            self.calls.check_connection()
            # A future keeps its error, and the client the future: a traceback would hold the step's results for ever.
            raise WorkersLostError from error.with_traceback(None)
        except MemoryError as error:
            raise ClusterError(f"A worker ran out of memory ({error}). Use more workers, or workers with more "
                               "memory, or a coarser grid; --dry-run estimates the need.") from error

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
        answer = self.calls.ask_workers("dasksparc_detach", run=self.run, renames=renames, client=self.client.id)
        if isinstance(answer, str):
            raise ClusterError(answer)
        found, reports = answer
        forget_messages(self.client)
        for seconds, _ in reports:
            self._seconds.update({phase: spent / self._width for phase, spent in seconds.items()})
        self.meter.passes += any(PASS in seconds for seconds, _ in reports)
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


def _paused(workers: dict[str, dict]) -> set[str]:
    return {address for address, worker in workers.items() if worker["status"] == "paused"}


def _pause_news(paused: set[str]) -> str:
    return f"Dask has paused {len(paused)} worker(s), whose memory is nearly full."
