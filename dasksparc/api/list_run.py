"""A list under way. Each structure is read and planned only as its turn nears, so any length starts at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any

from distributed import Client

from dasksparc.api.rows import answers, calculate, key_of, limits_of, pack_request
from dasksparc.checkpoint.defaults import default_potentials, stored_attributes
from dasksparc.checkpoint.lists import Inputs, ListStore
from dasksparc.checkpoint.store import StorePath
from dasksparc.cluster.pool import WorkerPool
from dasksparc.errors import DaskSparcError, InputError
from dasksparc.events import ROW, Detail, Event, Listener, ListStarted, Notice, RowFinished, Underway, Watcher
from dasksparc.inputs.job import TITLE
from dasksparc.outputs import write_whole
from dasksparc.result.table import PackedRows, Row, Table
from dasksparc.tasks.catalogue import DEFAULT_TASK, task_named
from dasksparc.tasks.interface import ListItem, Plan, Request
from dasksparc.tasks.side_by_side.dispatch import Calculation, side_by_side
from dasksparc.views.publisher import Publisher
from dasksparc.views.underway import Tally

FIRST = 128  # structures that are planned before anything starts


@dataclass(frozen=True, eq=False)
class Planned:
    index: int
    request: Request
    plan: Plan | None = None  # None if it was refused
    key: str | None = None
    row: Row | None = None  # if that is known without any work
    twins: list["Planned"] = field(default_factory=list)  # later ones with its key, while it is calculated


class ListRun:
    """Equal calculations are done once."""

    def __init__(
        self, entries: Sequence[ListItem], path: StorePath | None, listeners: list[Listener], dos: bool
    ) -> None:
        self.entries, self.listeners, self.dos, self.stop_requested = entries, listeners, dos, False
        self.rows: dict[int, bytes] = {}
        self.failures = 0
        self._pages: list[Callable[[Detail], None]] = []
        self._potentials = default_potentials({} if path is None else stored_attributes(path))
        self._under_way: dict[str, Planned] = {}
        self._solved: dict[str, int] = {}  # the first row of each key
        self.store = None if path is None else ListStore(path)
        self._later = map(self._planned, range(len(entries)))
        self._first = list(islice(self._later, FIRST))
        self.task = next((each.request.task for each in self._first if not each.request.error), DEFAULT_TASK)
        if self.store:
            self.store.expect(Inputs([entry.name for entry in entries], [each.key for each in self._first], dos,
                                     lambda index: pack_request(entries[index].request())))

    def all_planned(self) -> Iterator[Planned]:
        """In place of running them."""
        return chain(self._first, self._later)

    @property
    def has_work(self) -> bool:
        return len(self.entries) > FIRST or any(not each.row for each in self._first)

    @property
    def table(self) -> Table:
        stopped = {"failure": "The list was stopped before this structure was done."}
        return Table(self.task, PackedRows([self.rows.get(index) or PackedRows.pack(Row(entry.name, stopped))
                                            for index, entry in enumerate(self.entries)]))

    def _planned(self, index: int) -> Planned:
        request = self.entries[index].request()
        try:
            if request.error:
                raise InputError(request.error)
            settings = request.settings | {"pseudo": request.settings.get("pseudo") or self._potentials}
            plan = task_named(request.task).plan(replace(request, settings=settings, trajectory=None))
        except Exception as error:
            return Planned(index, request, row=_failed(request, error))
        planned = Planned(index, request, plan, key := key_of(plan))
        if self.store and (row := self.store.row(key)) and answers(row, plan, self.dos):
            return replace(planned, row=_row(planned, row["values"]))
        return planned

    def tell(self, event: Event) -> None:
        for listener in self.listeners:
            self.stop_requested |= listener(event) is True

    def announce(self, client: Client | None) -> None:
        publisher, watchers = client and Publisher(client), list(self.listeners)
        pages: list[Any] = [*([self.store.record] if self.store else []), *([publisher] if publisher else [])]
        self.listeners[:0] = self._pages = pages
        self.tell(ListStarted(self.task, tuple(entry.name for entry in self.entries)))
        if publisher:
            publisher.announce(watchers)
        if self.store and (held := sum(bool(each.plan and each.row) for each in self._first)):
            among = f"the first {FIRST}" if len(self.entries) > FIRST else len(self.entries)
            self.tell(Notice("checkpoint", f"{self.store.store.name} holds {held} of {among} rows."))
        self._first = [each for each in self._first if self._needs_work(each)]

    def _needs_work(self, planned: Planned) -> bool:
        """Else its row is told now, or with that of an equal one."""
        for note in planned.request.notes:
            self.tell(Notice("note", f"Note: {note}"))
        if planned.row:
            self._keep(planned, planned.row)
        elif planned.key in self._solved:
            self._keep(planned, _row(planned, PackedRows([self.rows[self._solved[planned.key]]])[0].values))
        elif planned.key in self._under_way:
            self._under_way[planned.key].twins.append(planned)
        elif planned.key:
            self._under_way[planned.key] = planned
            return True
        return False

    def work(self, pool: WorkerPool, every: float | None) -> None:
        store, keys, tally = self.store, list[str](), Tally("structures", len(self.entries), len(self.rows), self._show)

        def meanwhile(standing: dict[int, str]) -> None:
            tally.look(len(self.rows), [f"{self._under_way[keys[index]].request.name}: {text}"
                                        for index, text in standing.items()])
            if store:
                store.write_more_inputs()

        def calculations() -> Iterator[Calculation]:
            first, self._first = self._first, []
            going_on = takewhile(lambda _: not (self.stop_requested or self._short_of_time()), self._later)
            for each in chain(first, filter(self._needs_work, going_on)):
                assert each.plan and each.key
                keys.append(each.key)
                yield Calculation(each.plan.problem, calculate,
                                  (each.plan, store and store.place_for(each.key), every, self.dos))

        try:
            with closing(side_by_side(pool, calculations(), winding_up=self._short_of_time,
                                      meanwhile=meanwhile)) as endings:
                while not self.stop_requested and (ending := next(endings, None)):
                    self._finish(self._under_way.pop(keys[ending[0]]), ending[1])
            if store and not self._short_of_time():
                store.write_more_inputs(math.inf)
            if store and self._short_of_time() and len(self.rows) < len(self.entries):
                store.wall_time.leave()
        finally:
            tally.close()
            pool.want(0)

    def _short_of_time(self) -> bool:
        return self.store is not None and self.store.wall_time.warned

    def _finish(self, planned: Planned, outcome: Any) -> None:
        assert planned.plan and planned.key
        if isinstance(outcome, Exception):  # not stored, so a resume tries again
            for each in planned, *planned.twins:
                self._keep(each, _failed(each.request, outcome))
            return
        values, frames = outcome
        if frames and (name := planned.request.trajectory):
            values["trajectory"] = self._write_trajectory(Path(name), frames, planned.plan)
        if self.store:
            try:
                self.store.put(planned.key, {"values": values, "limits": limits_of(planned.plan), "dos": self.dos})
            except OSError as fault:
                self.tell(Notice("warning", f"A row could not be written to {self.store.store.name}: {fault.strerror}. "
                                            "The list goes on, and a resume would calculate that row again."))
        self._solved[planned.key] = planned.index
        for each in planned, *planned.twins:
            self._keep(each, _row(each, values))

    def _keep(self, planned: Planned, row: Row) -> None:
        self.rows[planned.index] = PackedRows.pack(row)
        self.failures += not row.converged
        for page in self._pages:
            page(Detail(ROW, {"index": planned.index, "key": planned.key, "values": row.values}))
        self.tell(RowFinished(planned.index, row.cells()))

    def _show(self, work: Underway | None) -> None:
        for listener in self.listeners:
            if isinstance(listener, Watcher):
                listener.show_underway(work)

    def _write_trajectory(self, name: Path, frames: str, plan: Plan) -> str | None:
        from dasksparc.tasks.stepping.trajectory import first_free

        path = first_free(name, plan.progress.options["mark"])
        try:
            write_whole(path, [frames.encode()])
        except OSError as error:
            self.tell(Notice("warning", f"Cannot write {path}: {error.strerror}. The row has the last structure."))
            return None
        return str(path)


def _row(planned: Planned, values: dict[str, Any]) -> Row:
    """The values may come from an equal calculation, whose input had another name and other warnings."""
    assert planned.plan
    warnings = list(dict.fromkeys([*planned.plan.cautions, *values["warnings"]]))
    titles = {"title": planned.plan.problem.title, TITLE: planned.plan.progress.values.get(TITLE)}
    return Row(planned.request.name, values | titles | {"warnings": warnings})


def _failed(request: Request, error: Exception) -> Row:
    cause = str(error) if isinstance(error, DaskSparcError) else f"It failed with {error!r}."
    return Row(request.name, {"failure": cause}, "input" if isinstance(error, InputError) else "fault")
