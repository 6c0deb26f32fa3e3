"""The base of the clusters that we start. They leave the process's configuration and its log levels as they are."""

import asyncio
import logging
import threading
from typing import Any

from distributed import Scheduler, SpecCluster

from dasksparc.cluster import internals

LOGGERS = "distributed", "bokeh"

# For worker processes. Orbitals are meant to fill the memory and are all needed in each iteration, so spilling or
# pausing cannot help.
WORKER_CONFIG = {
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
}


class QuietCluster(SpecCluster):
    """What Dask logs in this cluster's own thread is not printed: a lost worker is routine, and the run reports it."""

    def __init__(self, scheduler: dict[str, Any], **keywords: Any) -> None:
        """`scheduler` has the options of `internals.new_scheduler`."""
        self._filter = _OtherThreads()
        try:
            super().__init__(scheduler={"cls": self._filter.new_scheduler, "options": scheduler}, **keywords)
        except BaseException:
            self._filter.remove()
            raise

    async def _close(self) -> None:
        try:
            await super()._close()
        finally:
            self._filter.remove()
            internals.forget_servers()


class _OtherThreads(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._thread: int | None = None
        self._handlers = [handler for name in LOGGERS for handler in logging.getLogger(name).handlers
                          if isinstance(handler, logging.StreamHandler)]

    def new_scheduler(self, **options: Any) -> Scheduler:
        """The first call in the cluster's thread."""
        self._thread = threading.get_ident()
        for handler in self._handlers:
            handler.addFilter(self)
        asyncio.get_running_loop().set_exception_handler(_unless_closed)
        return internals.new_scheduler(**options)

    def filter(self, record: logging.LogRecord) -> bool:
        ours = threading.get_ident() == self._thread and record.name.startswith(LOGGERS)
        return not ours or record.levelno >= logging.CRITICAL

    def remove(self) -> None:
        for handler in self._handlers:
            handler.removeFilter(self)


def _unless_closed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """When a closed cluster is collected, asyncio would report each timer that it left unread."""
    if not loop.is_closed():
        loop.default_exception_handler(context)
