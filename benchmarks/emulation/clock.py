"""Slow motion. All that the emulated cluster does takes `stretch` times as long, so that two cores can keep up with it.

Work that is really done is measured by its CPU time, and followed by a sleep that makes up the rest.
"""

import asyncio
import gc
import multiprocessing
import selectors
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from distributed.batched import BatchedSend

from dasksparc import threads

SLICE = 0.01  # seconds for which a task keeps a shared core


class _Extra(threading.local):
    seconds = 0.0  # that a thread's work counts for, beyond its CPU time
    beside = 0.0  # of its CPU time, that other threads would have spent at the same time


extra = _Extra()


class Clock:
    """With `cores`, the cluster is one machine whose processes share so many. Otherwise each thread has its own."""

    def __init__(self, stretch: float, cores: int = 0) -> None:
        self.stretch, self.cores = stretch, cores
        context = multiprocessing.get_context("spawn")
        self._free = context.Array("d", cores)  # from when each core is
        self.running = context.RawValue("b", False)  # until then nothing sleeps, so that setting up is quick

    def install(self) -> None:
        """In each process."""
        gc.freeze()  # as the command does after its imports
        threads._run = _in_turn
        start = BatchedSend.start

        def start_slowly(stream: Any, comm: Any) -> None:
            stream.interval *= 0 if self.cores else self.stretch
            start(stream, comm)

        BatchedSend.start = start_slowly

    def slow_timers(self, server: Any) -> None:
        for timer in server.periodic_callbacks.values():
            timer.callback_time *= self.stretch

    def book(self, seconds: float) -> float:
        """Books work on the core that is free first, and returns when it would end there."""
        if not (self.cores and self.running.value):
            return 0.0
        with self._free.get_lock():
            core = min(range(self.cores), key=self._free.__getitem__)
            self._free[core] = max(self._free[core], time.monotonic()) + self.stretch * seconds
            return self._free[core]

    def spend(self, seconds: float, start: float) -> None:
        """Sleeps until work that began at `start` would end. On shared cores, long work takes turns."""
        if not self.running.value:
            return
        end = start + self.stretch * seconds
        if self.cores and seconds > SLICE:
            turns = int(seconds / SLICE)
            for _ in range(turns):
                time.sleep(max(self.book(seconds / turns) - time.monotonic() - 0.001, 0))
        else:
            self.book(seconds)
        time.sleep(max(end - time.monotonic(), 0))

    def payer(self, cpu: Callable[[], float]) -> Callable[[], float]:
        """A function that stretches the work since its last call, and returns that work's seconds."""
        paid = cpu()

        def pay() -> float:
            nonlocal paid
            if (seconds := cpu() - paid) < 2e-4:
                return 0.0
            self.spend(seconds, time.monotonic() - seconds)
            paid += seconds
            return seconds

        return pay


def thread_seconds() -> float:
    """What this thread's work counts for."""
    return time.thread_time() + extra.seconds - extra.beside


@contextmanager
def counted_as(seconds: Callable[[], float] = float) -> Iterator[None]:
    """The work inside counts for that long, whatever it takes."""
    start = thread_seconds()
    yield
    extra.seconds += seconds() - (thread_seconds() - start)


def _in_turn(calls: Sequence[Callable], count: int) -> list:
    """Calls that threads would share run one after another, and count for as long as the busiest thread would take."""
    results, busy = [], [0.0] * count
    with threads.using_threads(1):
        for call in calls:
            start = thread_seconds()
            results.append(call())
            busy[busy.index(min(busy))] += thread_seconds() - start
    extra.beside += sum(busy) - max(busy)
    return results


def paying_loop(pay: Callable[[], object]) -> asyncio.AbstractEventLoop:
    """An event loop that pays before and after each wait."""

    class Selector(selectors.DefaultSelector):
        def select(self, timeout: float | None = None) -> list:
            start = time.monotonic()
            pay()
            events = super().select(timeout and max(timeout - (time.monotonic() - start), 0))
            pay()
            return events

    return asyncio.SelectorEventLoop(Selector())
