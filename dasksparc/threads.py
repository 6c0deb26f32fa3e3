"""Threads for the few steps that all others wait for: the eigenproblem, Poisson's equation, mixing and pairs.

Their parts take milliseconds and share large arrays, so as tasks they would spend most of their time in waiting.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

import numpy as np

T = TypeVar("T")
LEAST_NODES = 2**18  # of a field, for each thread
STRETCH = 2**16  # nodes at a time, which stay in the cache

_allowed = ContextVar("threads", default=1)
_borrowed = ContextVar("borrowed seconds", default=0.0)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Lets the code inside use so many. Elsewhere it has only its own."""
    token = _allowed.set(count)
    try:
        yield
    finally:
        _allowed.reset(token)


def borrowed_seconds() -> float:
    """Those that other threads have worked for this one so far, beyond the time that it waited for them."""
    return _borrowed.get()


def together(calls: Sequence[Callable[[], T]], worthwhile: bool = True) -> list[T]:
    """Their results."""
    count = min(_allowed.get(), len(calls)) if worthwhile else 1
    return _run(calls, count) if count > 1 else [call() for call in calls]


def in_parts(function: Callable[[int, int], T], most: int) -> list[T]:
    """function(part, parts) for each part, with a part for each thread, but no more than `most`."""
    parts = max(min(_allowed.get(), most), 1)
    return together([partial(function, part, parts) for part in range(parts)])


def in_slices(function: Callable[[slice], T], length: int, nodes: int) -> list[T]:
    """function(slice) for slices that cover an axis of a field with so many nodes."""
    return in_parts(lambda i, parts: function(slice(length * i // parts, length * (i + 1) // parts)),
                    min(nodes // LEAST_NODES, length))


def in_stretches(function: Callable[..., T], *fields: np.ndarray) -> list[T]:
    """function(*the same stretch of each field), over all of them. Those that it writes to must be contiguous."""
    flat = [field.reshape(-1) for field in fields]

    def walk(share: slice) -> list[T]:
        return [function(*(values[share][first : first + STRETCH] for values in flat))
                for first in range(0, share.stop - share.start, STRETCH)]

    return [result for results in in_slices(walk, len(flat[0]), len(flat[0])) for result in results]


def _run(calls: Sequence[Callable[[], T]], threads: int) -> list[T]:
    def timed(call: Callable[[], T]) -> tuple[T, float]:
        start = time.perf_counter()
        return call(), time.perf_counter() - start

    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        results, seconds = zip(*pool.map(timed, calls), strict=True)
    _borrowed.set(_borrowed.get() + max(sum(seconds) - (time.perf_counter() - start), 0))
    return list(results)
