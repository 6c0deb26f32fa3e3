"""The listener that feeds a scheduler's page. Only a run's end waits for it, and no fault in it reaches the run."""

import logging
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import dask
import numpy as np
from distributed import Client, Scheduler
from distributed.comm import get_address_host

from dasksparc.events import Finished, Iteration, Listener, Notice, Started, Underway
from dasksparc.views.field import Field
from dasksparc.views.history import MOST_ITERATIONS, News
from dasksparc.views.scheduler import NAME, register_run

PATIENCE = 10.0  # seconds to wait for a scheduler's answer
PAUSE = 0.25  # seconds between two messages to a scheduler in another process
FIELD_PAUSE = 2.0  # and between two densities
LINGER = 5.0  # seconds for which a run's end waits for an open page, at most
NO_DENSITY = np.empty((0, 0, 0, 0))
logger = logging.getLogger("dasksparc")


class Publisher:
    """`link` is the page's address, or None if the scheduler cannot or should not serve it."""

    def __init__(self, client: Client) -> None:
        self.run, self.link = uuid.uuid4().hex, None
        self._started: Started | None = None
        self._field: tuple[Field, np.ndarray] | None = None
        self._channel: LocalChannel | RemoteChannel | None = None
        if getattr(getattr(client.cluster, "config", None), "dashboard", None) is False:
            return  # a cluster file's way to keep the plots from others on a login node
        scheduler = getattr(client.cluster, "scheduler", None)
        local = isinstance(scheduler, Scheduler)
        try:
            place = client.sync(self._register, client, scheduler if local else None, callback_timeout=PATIENCE)
            self.link = _link(client, *place)
            self._channel = LocalChannel(scheduler, self.run) if local else RemoteChannel(client, self.run)
        except Exception as error:
            logger.info("This run has no live page: %r", error)

    async def _register(self, client: Client, scheduler: Scheduler | None) -> tuple[str, int, str]:
        if scheduler is None:
            return await client.run_on_scheduler(register_run, run=self.run, client=client.id, own=False)
        return register_run(scheduler, self.run, client.id, own=True)  # it shares its client's loop

    def announce(self, listeners: Iterable[Listener]) -> None:
        for listener in listeners if self.link else ():
            listener(Notice("note", f"Dashboard: {self.link}"))

    def __call__(self, event: News) -> None:
        if self._channel is None:
            return
        try:
            self._publish(self._channel, event)
        except Exception as error:
            logger.info("The live page gets no more news of this run: %r", error)
            self._channel = self._field = None

    def show_underway(self, work: Underway | None) -> None:
        self(work)

    def _publish(self, channel: "LocalChannel | RemoteChannel", event: News) -> None:
        news = None
        if isinstance(event, Started):
            self._started = event
        elif isinstance(event, Iteration) and self._started:
            news = self._field = Field(self._started.origin, self._started.spacing, event.density), event.positions
            event = replace(event, density=NO_DENSITY)
        elif isinstance(event, Finished) and self._field:
            news, self._field = (self._field[0].thinned(), self._field[1]), None  # lets go of the run's array
        channel.send(time.time(), event, news)


class LocalChannel:
    """To a scheduler in this process, which cuts its planes from the run's own array: nothing is copied."""

    def __init__(self, scheduler: Any, run: str) -> None:
        self.loop, self.board, self.run = scheduler.loop, scheduler.extensions[NAME], run

    def send(self, when: float, event: News, field: tuple[Field, np.ndarray] | None) -> None:
        """At the end it waits for any open page to see that, since the scheduler may be closed next."""
        self.loop.add_callback(self.board.post, self.run, [(when, event)], field)
        deadline = time.monotonic() + LINGER
        while isinstance(event, Finished) and self.board.awaited and time.monotonic() < deadline and self._is_last():
            time.sleep(0.02)

    def _is_last(self) -> bool:
        return all(past.outcome or run == self.run for run, past in list(self.board.runs.items()))


class RemoteChannel:
    """To a scheduler elsewhere, from a thread. If the scheduler is slow, the oldest news is dropped."""

    def __init__(self, client: Client, run: str) -> None:
        self.client, self.run = client, run
        self._events: deque[tuple[float, News]] = deque(maxlen=MOST_ITERATIONS)
        self._fields: deque[tuple[Field, np.ndarray]] = deque(maxlen=1)
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._relay, name="dasksparc-page", daemon=True)
        self._thread.start()

    def send(self, when: float, event: News, field: tuple[Field, np.ndarray] | None) -> None:
        self._events.append((when, event))
        if field:
            self._fields.append(field)
        if isinstance(event, Finished):
            self._ending.set()
            self._thread.join(1.0)  # the client may be closed next

    def _relay(self) -> None:
        due, last = 0.0, False
        while not last and self.client.status not in ("closing", "closed"):
            last = self._ending.wait(PAUSE)
            events, field = [self._events.popleft() for _ in range(len(self._events))], None
            if self._fields and (last or time.monotonic() >= due):
                whole, atoms = self._fields.pop()
                field, due = (whole.thinned(), atoms), time.monotonic() + FIELD_PAUSE
            if events or field:
                try:
                    self.client.sync(self.client.scheduler.dasksparc_post, run=self.run,
                                     news=pickle.dumps((events, field)), callback_timeout=PATIENCE)
                except Exception as error:
                    logger.info("The live page missed some news: %r", error)


def _link(client: Client, host: str, port: int, path: str) -> str:
    if host in ("0.0.0.0", "::"):
        address = client.scheduler.address
        host = "localhost" if address.startswith("inproc://") else get_address_host(address)
    scheme = "https" if dask.config.get("distributed.scheduler.dashboard.tls.cert") else "http"
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}{path}"
