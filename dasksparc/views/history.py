"""What is remembered of runs, within fixed bounds, so that a page opened late can show their past."""

import asyncio
import json
import time
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparc.events import (
    ROW,
    Detail,
    Event,
    Finding,
    Finished,
    Iteration,
    ListStarted,
    Notice,
    RowFinished,
    Started,
    Step,
    Underway,
)
from dasksparc.views.field import Field

MOST_ITERATIONS = 500
MOST_STEPS = 1000
MOST_NOTICES = 100
MOST_FINISHED_RUNS = 8
MOST_RESULTS = 2000  # of a list's rows
PRESENT = 6.0  # seconds after its last request, for which a page counts as open
News = Event | Detail | Underway | None  # None ends what was under way


@dataclass(frozen=True)
class Point:
    """What is plotted of an iteration."""

    count: int  # over all geometries
    number: int  # at its own geometry
    free_energy: float
    residual: float
    seconds: float
    phases: dict[str, float]
    place: int  # in a store's journal


@dataclass(frozen=True)
class StepPoint:
    number: int
    free_energy: float
    largest_force: float
    temperature: float | None
    total_energy: float | None
    last: int | None
    seconds_left: float | None
    place: int


class BaseHistory:
    """What a run and a list both have. Times are those of `time.time`, and None where they are not known."""

    def __init__(self, title: str, when: float | None) -> None:
        self.title, self.began, self.heard = title, when, when
        self.notices: deque[tuple[float | None, Notice]] = deque(maxlen=MOST_NOTICES)
        self.outcome: str | None = None
        self.cause = ""  # of the outcome
        self._idle = 0.0  # seconds for which it lay stopped
        self.waiting = False
        self.underway: Underway | None = None

    @property
    def running_time(self) -> float | None:
        return self.heard - self.began - self._idle if self.began and self.heard else None

    def add(self, event: Event | Detail, when: float | None = None, place: int = 0) -> None:
        before, self.heard = self.heard, when or self.heard
        match event:
            case Started() | ListStarted():  # a resume
                self.outcome, self.cause, self.waiting = None, "", False
                self._idle += when - before if when and before else 0.0
            case Notice():
                if event.kind == "waiting":
                    self.waiting, self.underway = True, None
                self._add_notice(event, when)
            case Finished():
                self.outcome, self.cause, self.underway = event.outcome, event.cause, None
            case _:
                self.waiting = False

    def advance(self, work: Underway | None, when: float) -> bool:
        """Whether that has changed the run's status."""
        resumed = self.waiting and work is not None
        self.underway, self.heard, self.waiting = work, when, self.waiting and not resumed
        return resumed

    def rewind(self, place: int) -> None:
        """A resume went back to a checkpoint, and takes again what the journal has from this place on."""

    def _add_notice(self, event: Notice, when: float | None) -> None:
        """Checkpoints are routine, so they make room before a warning or a recovery does."""
        if len(self.notices) == MOST_NOTICES:
            kinds = [notice.kind for _, notice in self.notices]
            del self.notices[kinds.index("checkpoint") if "checkpoint" in kinds else 0]
        self.notices.append((when, event))


class ListHistory(BaseHistory):
    def __init__(self, started: ListStarted, when: float | None = None) -> None:
        super().__init__(f"{len(started.names)} structures", when)
        self.stored: Callable[[int], dict[str, Any] | None] = lambda index: None  # gives any other row's JSON
        self.add(started)

    def result(self, index: int) -> dict[str, Any] | None:
        """A row's JSON, if it has a result and that is at hand."""
        values = json.loads(zlib.decompress(self._results[index])) if index in self._results else self.stored(index)
        return values if values and "symbols" in values else None

    def add(self, event: Event | Detail, when: float | None = None, place: int = 0) -> None:
        super().add(event, when)
        if isinstance(event, ListStarted):
            self.title, self.task = f"{len(event.names)} structures", event.task
            self.rows: list[dict[str, Any]] = [{"input": name} for name in event.names]
            self._results: dict[int, bytes] = {}
            self.keys: dict[int, str | None] = {}
        elif isinstance(event, RowFinished):
            self.rows[event.index] = event.cells
        elif isinstance(event, Detail) and event.name == ROW:
            self.keys[index := event.values["index"]] = event.values["key"]
            if "values" in event.values and len(self._results) < MOST_RESULTS:
                self._results[index] = zlib.compress(json.dumps(event.values["values"]).encode(), 1)


def new_history(event: Event | Detail, when: float | None) -> BaseHistory | None:
    """The history that this event begins."""
    if isinstance(event, ListStarted):
        return ListHistory(event, when)
    return History(event, when) if isinstance(event, Started) else None


class History(BaseHistory):
    """One run."""

    def __init__(self, started: Started, when: float | None = None) -> None:
        super().__init__(started.title, when)
        self.started = started
        self.points: deque[Point] = deque(maxlen=MOST_ITERATIONS)
        self.steps: list[StepPoint] = []
        self.findings: dict[str, dict[str, Any]] = {}
        self.details: dict[str, dict[str, Any]] = {}
        self.task: str | None = None
        self.latest: Iteration | None = None
        self.field: Field | None = None
        self.field_atoms = started.positions
        self.field_note, self.field_edition = "", 0
        self.orbitals: dict[str, Callable[[], np.ndarray]] = {}  # by label, on the field's grid
        self.weights: dict[str, dict[str, np.ndarray]] = {}  # of the latest levels, on each element's orbitals
        self._step_stride = 1

    def add(self, event: Event | Detail, when: float | None = None, place: int = 0) -> None:
        super().add(event, when)
        match event:
            case Started():
                self.started, self.details = event, {}
            case Detail():
                self.details[event.name] = event.values
            case Iteration():
                self._add_iteration(event, place)
            case Step():
                self._add_step(event, place)
            case Finding():
                self.findings[event.name] = event.values

    def rewind(self, place: int) -> None:
        for kept in self.points, self.steps:
            while kept and kept[-1].place >= place:
                kept.pop()

    def show(self, field: Field, atoms: np.ndarray, note: str = "") -> None:
        self.field, self.field_atoms, self.field_note = field, atoms, note
        self.field_edition = time.time_ns() // 1000

    def _add_iteration(self, event: Iteration, place: int) -> None:
        count = self.points[-1].count + 1 if self.points else event.number
        self.points.append(
            Point(count, event.number, event.free_energy, event.residual, event.seconds, event.phases, place)
        )
        self.latest, self.weights = event, {}

    def _add_step(self, event: Step, place: int) -> None:
        """A long trajectory keeps its whole span and its last step, at ever wider intervals."""
        self.task, steps = event.task, self.steps
        while steps and (steps[-1].number >= event.number or steps[-1].number % self._step_stride):
            steps.pop()
        if len(steps) >= MOST_STEPS:
            self._step_stride *= 2
            steps[:] = [step for step in steps if step.number % self._step_stride == 0]
        steps.append(StepPoint(event.number, event.free_energy, event.largest_force, event.temperature,
                               event.total_energy, event.last, event.seconds_left, place))


class Board:
    """The runs that one page can choose from. It is used from one event loop only."""

    ends_with_run = False  # whether its server may end with a run

    def __init__(self) -> None:
        self.runs: dict[str, BaseHistory] = {}
        self.edition = time.time_ns() // 1000  # so that a page which outlives its server sees the next one as new
        self.remark = ""  # what the page should say of the source
        self.ending = asyncio.Event()  # set, and replaced, whenever a run ends
        self.pages: dict[str, float] = {}  # when each was last heard of that has yet to see how its run ended

    @property
    def awaited(self) -> bool:
        """Whether an open page has yet to see how its run ended. Any thread may ask."""
        return any(time.monotonic() - heard < PRESENT for heard in list(self.pages.values()))

    def post(self, run: str, events: list[tuple[float, News]], field: tuple[Field, np.ndarray] | None) -> None:
        """Work in progress makes no new edition, for which each page would draw all its panels again."""
        new = field is not None
        for when, event in events:
            if event is None or isinstance(event, Underway):
                new |= run in self.runs and self.runs[run].advance(event, when)
                continue
            new = True
            if run in self.runs:
                self.runs[run].add(event, when)
            elif past := new_history(event, when):
                self.runs[run] = past
            if isinstance(event, Finished):
                self.ending.set()
                self.ending = asyncio.Event()
        if field and isinstance(shown := self.runs.get(run), History):
            shown.show(*field)
        for old in [name for name, history in self.runs.items() if history.outcome][:-MOST_FINISHED_RUNS]:
            del self.runs[old]
        self.edition += new

    def refresh(self) -> None:
        """Called before a page is answered, for a board that has to look for its news."""
