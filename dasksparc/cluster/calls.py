"""Calls to a scheduler. Dask's own would wait for ever on one that is frozen, or whose host has gone silent.

Time is counted in short waits and not by the clock, so a process that was suspended blames nobody when it wakes.
"""

import asyncio
import concurrent.futures
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from distributed import Client

from dasksparc.errors import ClusterError
from dasksparc.events import Notice

POLL_SECONDS = 1.0
REMARKABLE, LEAST_SILENCE, MOST_SILENCE = 10.0, 30.0, 300.0  # seconds; a large graph keeps a scheduler busy for some


class SchedulerCalls:
    def __init__(self, client: Client, tell: Callable[[Notice], None], patience: float) -> None:
        self.client, self.tell = client, tell
        self._limit = min(max(patience, LEAST_SILENCE), MOST_SILENCE)
        self._silence = 0.0  # seconds of waiting since the last answer

    def ask(self, operation: str, **arguments: Any) -> Any:
        """For what the scheduler can answer by itself."""
        answer = self.wait(self._remote(operation, arguments), self._count_silence)
        if self._silence >= REMARKABLE:
            self.tell(Notice("recovery", "The scheduler answers again."))
        self._silence = 0.0
        return answer

    def ask_workers(self, operation: str, **arguments: Any) -> Any:
        """For what it must ask its workers. It drops those that are silent for too long."""
        return self.wait(self._remote(operation, arguments))

    def send(self, operation: str, **arguments: Any) -> None:
        """For what is not worth a wait, as on the way out."""
        if self.client.status == "running":
            with suppress(RuntimeError):  # its loop has ended
                concurrent.futures.wait([self._start(self._remote(operation, arguments))], POLL_SECONDS)

    def wait(self, call: Callable[[], Awaitable], meanwhile: Callable[[], object] | None = None) -> Any:
        """Awaits call() in the client's loop, for as long as the scheduler lives and `meanwhile` does not raise."""
        try:
            return self.outcome(call, meanwhile or (lambda: self.ask("ncores_running")))
        except (OSError, concurrent.futures.CancelledError) as error:
            raise _no_scheduler(error) from None

    def outcome(self, call: Callable[[], Awaitable], meanwhile: Callable[[], object]) -> Any:
        """As `wait`, for a call whose errors may be a task's."""
        self.check_connection()
        work = self._start(call)
        try:
            while not concurrent.futures.wait([work], POLL_SECONDS).done:
                self.check_connection()
                meanwhile()
            return work.result()
        finally:
            work.cancel()

    def check_connection(self) -> None:
        while self.client.status == "connecting":  # Dask tries again until the client's timeout, and then closes it
            time.sleep(POLL_SECONDS / 20)
            self._count_silence(1 / 20)
        if self.client.status != "running":
            raise _no_scheduler("the connection is closed")

    def _remote(self, operation: str, arguments: dict[str, Any]) -> Callable[[], Awaitable]:
        scheduler = self.client.scheduler
        return lambda: getattr(scheduler, operation)(**arguments)

    def _start(self, call: Callable[[], Awaitable]) -> concurrent.futures.Future:
        async def work() -> Any:
            return await call()

        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(work(), loop.asyncio_loop)

    def _count_silence(self, polls: float = 1) -> None:
        before, self._silence = self._silence, self._silence + polls * POLL_SECONDS
        if self._silence >= self._limit:
            raise _no_scheduler(f"it has been silent for {self._limit:g} s, so it is frozen or cut off")
        if before < REMARKABLE <= self._silence:
            self.tell(Notice("waiting", f"The scheduler has not answered for {REMARKABLE:g} s. Waiting for up to "
                                        f"{self._limit - REMARKABLE:g} s more."))


def _no_scheduler(cause: object) -> ClusterError:
    return ClusterError(f"The scheduler no longer answers ({cause}). Start it again, and then resume or rerun.")
