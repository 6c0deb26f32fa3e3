"""What surrounds every task on a worker: one BLAS thread, and a clock."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from dasksparc.threads import borrowed_seconds

_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each holder; the first can restore the process's own setting
_seconds: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Dask supplies the parallelism. The limit is the whole process's, so the last holder lifts it."""
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


def perform(run: str, phase: str, function: Callable, *arguments: Any) -> Any:
    start = time.perf_counter() + borrowed_seconds()
    with one_blas_thread():
        result = function(*arguments)
    with _lock:
        _seconds[run][phase] += time.perf_counter() + borrowed_seconds() - start
    return result


def collect_seconds(run: str) -> dict[str, float]:
    """The thread-seconds that a run has spent in this process since the last call."""
    with _lock:
        return dict(_seconds.pop(run, {}))
