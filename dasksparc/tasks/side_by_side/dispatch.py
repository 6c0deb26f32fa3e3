"""Runs independent calculations side by side, the largest of the next few first. One that is lost runs again.

One that has a single worker process runs inside it as one task, so thousands cost the scheduler and the client little.
Any other is steered by a thread of this process, as a lone calculation is, but on its own team of workers.
"""

import concurrent.futures
import math
import queue
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import dask
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Future, KilledWorker
from distributed.comm import CommClosedError

from dasksparc.cluster import internals
from dasksparc.cluster.calls import POLL_SECONDS
from dasksparc.cluster.pool import WorkerPool
from dasksparc.errors import ClusterError, InputError
from dasksparc.events import Notice
from dasksparc.graphs.memory import PROCESS, check_fits
from dasksparc.physics.model.problem import Problem
from dasksparc.tasks.side_by_side.placement import Placement, cost, fewest_workers, place, useful_threads
from dasksparc.tasks.side_by_side.team import Team, TeamLostError, run_on_worker, until_ended

WINDOW = 64  # calculations that are made ready before their turn
MOST_LOSSES = 5  # of one calculation
PARTING = 5.0  # seconds for which those under way may end their iteration, when the rest is given up


@dataclass(frozen=True, eq=False)
class Calculation:
    """function(team, shared, *arguments), which may be called more than once, and on a worker."""

    problem: Problem  # tells its size
    function: Callable
    arguments: tuple = ()
    shared: Any = None  # sent to the cluster once, however many calculations have this same object


def side_by_side(
    pool: WorkerPool, calculations: Iterable[Calculation], before_waiting: Callable[[], None] = lambda: None,
    winding_up: Callable[[], bool] = lambda: False, meanwhile: Callable[[dict[int, str]], None] = lambda _: None,
) -> Generator[tuple[int, Any], None, None]:
    """Each one's index with its result or its exception, as they end. Closing it stops those under way.

    So does `winding_up`, after which they may take as long as they need to end their iteration and to save.
    `meanwhile` is called often, with how far each that runs has come.
    """
    dispatcher = Dispatcher(pool, calculations)
    try:
        while dispatcher.top_up() or dispatcher.running:
            if winding_up():
                dispatcher.close(math.inf)
                return
            dispatcher.start_more(before_waiting)
            meanwhile({index: dispatcher.standing.get(index, "starting") for index in dispatcher.running})
            if ended := dispatcher.next_ending():
                yield ended
    finally:
        dispatcher.close()


class Dispatcher:
    def __init__(self, pool: WorkerPool, calculations: Iterable[Calculation]) -> None:
        self.pool, self._coming = pool, enumerate(calculations)
        self.calculations: dict[int, Calculation] = {}  # those that wait or run
        self.waiting: deque[int] = deque()
        self.running: dict[int, Placement] = {}
        self._in_process = pool.client.scheduler is not None and pool.client.scheduler.address.startswith("inproc://")
        self._ended: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._threads: dict[int, threading.Thread] = {}
        self._closed, self._losses = threading.Event(), Counter[int]()
        self._sent: dict[int, tuple[Any, Future]] = {}  # the object keeps its id from being used again
        self._present: set[str] = set()
        self.standing: dict[int, str] = {}
        self._topic: str | None = None  # of Dask's events, for calculations that run inside a worker

    def top_up(self) -> bool:
        """Whether any wait. They come in batches, so that each batch's small ones get their turn."""
        if len(self.waiting) < WINDOW // 2:
            batch = dict(islice(self._coming, WINDOW))
            self.calculations |= batch
            self.waiting += sorted(batch, key=lambda index: -cost(batch[index].problem))
        return bool(self.waiting)

    def start_more(self, before_waiting: Callable[[], None]) -> None:
        pool, problems = self.pool, [calculation.problem for calculation in self.calculations.values()]
        pool.want(sum(int(useful_threads(problem)) for problem in problems))
        left = sum(map(cost, problems))
        threads = pool.wait_for_workers(lambda *room: None, before_waiting)
        self._present = set(pool.calls.ask("ncores"))  # also those that are paused or retiring, whose tasks go on
        while self.waiting:
            index, limit = self.waiting[0], pool.room[2]
            problem = self.calculations[index].problem
            if placement := place(problem, cost(problem) / left, threads, limit, self.running.values()):
                self._start(self.waiting.popleft(), placement)
                continue
            if not self.running and not fewest_workers(problem, *pool.room):
                self._await_room(index, before_waiting)
            return

    def _await_room(self, index: int, before_waiting: Callable[[], None]) -> None:
        """As a lone calculation would: it waits if enough workers may yet come, and else is refused."""
        alone = WorkerPool(self.pool.client, self.pool.tell, self.pool.patience)
        try:
            alone.wait_for_workers(partial(check_fits, self.calculations[index].problem), before_waiting)
        except InputError as error:
            self.running[index] = Placement((), 0, 0)
            self._ended.put((self.waiting.popleft(), error))
        finally:
            alone.want(0)

    def _start(self, index: int, placement: Placement) -> None:
        calculation = self.calculations[index]
        if self._in_process or len(placement.workers) > 1 or placement.memory > self.pool.room[2] - PROCESS:
            team = Team(self.pool.client, placement.workers, placement.threads, self._memory(placement),
                        self._closed.is_set, partial(self.standing.__setitem__, index))
            work = partial(calculation.function, team, calculation.shared, *calculation.arguments)
        else:
            work = partial(self._collect, self._submit(index, placement), placement.workers[0])

        def run() -> None:
            try:
                self._ended.put((index, work()))
            except Exception as error:
                self._ended.put((index, error))

        self.running[index] = placement
        self._threads[index] = threading.Thread(target=run, name="dasksparc-side-by-side", daemon=True)
        self._threads[index].start()

    def _memory(self, placement: Placement) -> int:
        """The bytes of each worker that a calculation may plan with: what it was given, or its threads' share."""
        _, threads, limit = self.pool.room
        return min(max(placement.memory + PROCESS, limit * placement.threads // threads), limit)

    def _submit(self, index: int, placement: Placement) -> Future:
        """It is bound to its worker: after a loss, Dask might move it to one that has no memory to spare. What is
        shared is bound to none, so that it comes back on any."""

        def send(task: Task | DataNode) -> Future:
            return internals.submit(self.pool.client, {task.key: task}, [task.key])[task.key]

        if self._topic is None:
            self._topic = f"dasksparc-standing-{uuid.uuid4().hex}"
            self.pool.client.subscribe_topic(self._topic, lambda event: self.standing.update([event[1]]))
        shared = (calculation := self.calculations[index]).shared
        if shared is not None:
            if id(shared) not in self._sent or self._sent[id(shared)][1].status in ("error", "cancelled", "lost"):
                self._sent[id(shared)] = shared, send(DataNode(f"shared-{uuid.uuid4().hex}", shared))
            shared = TaskRef(self._sent[id(shared)][1].key)
        key = f"{calculation.function.__name__}-{uuid.uuid4().hex}"
        with dask.annotate(workers=list(placement.workers), allow_other_workers=False):
            return send(Task(key, run_on_worker, calculation.function, placement.threads, self._memory(placement),
                             (self._topic, index), shared, calculation.arguments))

    def _collect(self, future: Future, worker: str) -> Any:
        def watch() -> None:
            if self._closed.is_set() or worker not in self._present:
                raise TeamLostError

        client, calls = self.pool.client, self.pool.calls
        try:
            calls.outcome(lambda: internals.until_done([future]), watch)  # a gather that is given up logs an error
            return calls.outcome(lambda: client.gather(future, asynchronous=True), watch)
        except (concurrent.futures.CancelledError, KilledWorker, CommClosedError, ConnectionError):
            raise TeamLostError from None
        finally:
            future.release()
            if self._closed.is_set() and worker in self._present:
                calls.wait(lambda: client.run(until_ended, future.key, workers=[worker], on_error="ignore"))

    def next_ending(self) -> tuple[int, Any] | None:
        with suppress(queue.Empty):
            index, outcome = self._ended.get(timeout=POLL_SECONDS / 2)
            del self.running[index]
            self._threads.pop(index, None)
            self.standing.pop(index, None)
            if isinstance(outcome, TeamLostError):
                self._losses[index] += 1
                if self._losses[index] < MOST_LOSSES:
                    self.pool.tell(Notice("recovery", "A calculation was lost with its worker, and will run again."))
                    self.waiting.appendleft(index)
                    return None
                outcome = ClusterError(f"Its workers died {MOST_LOSSES} times, most likely for lack of memory or of "
                                       "time in the queue. Give them more, and look at their logs.")
            del self.calculations[index]
            return index, outcome
        return None

    def close(self, patience: float = PARTING) -> None:
        self._closed.set()
        deadline = time.monotonic() + patience
        for thread in self._threads.values():
            thread.join(max(deadline - time.monotonic(), 0) if patience < math.inf else None)
        self._sent.clear()
        if self._topic:
            with suppress(Exception):  # the client may have closed
                self.pool.client.unsubscribe_topic(self._topic)
