"""How far a long wait for the workers has come, and how long the rest of it will take.

A task is expected to take what those of its kind have taken in this graph, or else in the last graph that had any. The
sum is stretched by what transfers and idle threads added to the last long wait.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from distributed import Future

from dasksparc.cluster.calls import SchedulerCalls
from dasksparc.cluster.task_counts import HANDLER, TaskCount, add_count_handler
from dasksparc.events import Underway

DELAY = 3.0  # seconds for which nothing is asked or told
INTERVAL = 0.9  # seconds between two reports, at least
PASS = "projection"  # the phase that tells a pass from other graphs
MOST_STRETCH = 4.0  # any more is a suspension or a lost worker, which says nothing of the next pass


class Estimator:
    def __init__(self) -> None:
        self._each: dict[tuple[str, str], float] = {}  # a task's seconds, by kind
        self._stretch = 1.0

    def learn(self, counts: Sequence[TaskCount], threads: int, seconds: float) -> None:
        """From a graph that has ended after so many seconds."""
        self._each |= {count.kind: count.seconds / count.done for count in counts if count.done}
        busy = sum(count.seconds / min(count.total, threads) for count in counts)
        if busy and seconds >= DELAY:
            self._stretch = min(seconds / busy, MOST_STRETCH)

    def left(self, count: TaskCount, threads: int) -> float | None:
        """The seconds that these tasks still need; None if none of their kind has ever ended."""
        if not (pending := count.total - count.done):
            return 0.0
        each = count.seconds / count.done if count.done else self._each.get(count.kind)
        if each is None:
            return None
        each = max([each, *count.running])  # one that is overdue shows that the rest will be slower too
        return self._stretch * (pending * each - sum(count.running)) / min(pending, threads)


class ProgressMeter:
    """It does nothing until it has someone to `show` to. None tells them that what they last saw has ended."""

    def __init__(self, calls: SchedulerCalls) -> None:
        self.show: Callable[[Underway | None], None] | None = None
        self.passes = 0  # that have ended in this iteration
        self._calls, self._estimator = calls, Estimator()
        self._iteration: int | None = None
        self._began = self._asked = 0.0
        self._offered = self._showing = False

    @contextmanager
    def iteration(self, number: int) -> Iterator[None]:
        """Its waits count as one piece of work. Any other wait, as for the forces, stands alone."""
        self._iteration, self._began, self.passes = number, time.monotonic(), 0
        try:
            yield
        finally:
            self._iteration = None
            self._end()

    @contextmanager
    def waiting(self, futures: Sequence[Future], threads: int) -> Iterator[Callable[[], None]]:
        """Gives a function to call about once a second."""
        start = time.monotonic()
        if self._iteration is None:
            self._began = start

        def look() -> None:
            if self._due(INTERVAL):
                self._report(self._count(futures, start), threads, start)

        try:
            yield look
            followed = self._asked > start
            if self._due(0 if followed else INTERVAL):
                counts = self._count(futures, start)
                self._estimator.learn(counts, threads, time.monotonic() - start)
                if not followed:  # so that an iteration of many short passes shows too
                    self._report(counts, threads, start)
        finally:
            if self._iteration is None:
                self._end()

    def _due(self, interval: float) -> bool:
        now = time.monotonic()
        return self.show is not None and now - self._began >= DELAY and now - self._asked >= interval

    def _count(self, futures: Sequence[Future], start: float) -> list[TaskCount]:
        if not self._offered:
            self._calls.wait(lambda: self._calls.client.run_on_scheduler(add_count_handler))
            self._offered = True
        self._asked = time.monotonic()
        rows = self._calls.ask(HANDLER, keys=[future.key for future in futures], age=self._asked - start)
        return [TaskCount(*row) for row in rows]

    def _report(self, counts: list[TaskCount], threads: int, start: float) -> None:
        if not counts or self.show is None:
            return
        now = time.monotonic()
        present = max(counts, key=lambda count: (sum(count.running), count.ready, count.total - count.done,
                                                 count.seconds))
        parts = {count.kind: self._estimator.left(count, threads) for count in counts}
        known = parts[present.kind] is not None and present.done < present.total
        left, whole = sum(filter(None, parts.values())) if known else None, None not in parts.values()
        share = 1 - left / (left + now - start) if left and whole else present.done / present.total
        in_pass = self._iteration is not None and any(count.phase == PASS for count in counts)
        self._showing = True
        self.show(Underway(self._iteration, self.passes + 1 if in_pass else None, present.phase, present.done,
                           present.total, now - self._began, left, whole, share))

    def _end(self) -> None:
        if self._showing and self.show:
            self._showing = False
            self.show(None)
