"""A list of structures, side by side. One that fails gets its row and stops no other."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ase import Atoms
from distributed import Client

from dasksparc.api.entries import Entry, Plan, calculate
from dasksparc.api.session import RunOptions, StorePath, Workers, advising, embedded_client, holding, say_waiting
from dasksparc.cluster.embedded import active_client, make_way
from dasksparc.cluster.pool import WorkerPool
from dasksparc.errors import DaskSparcError, InputError, suggestion
from dasksparc.events import Event, Finished, Listener, ListStarted, Notice, RowFinished
from dasksparc.inputs import read_input
from dasksparc.many.dispatch import Calculation, side_by_side
from dasksparc.physics.model.problem import formula
from dasksparc.result.table import Row, Table
from dasksparc.settings import Options, Settings
from dasksparc.views.publisher import Publisher

if TYPE_CHECKING:
    from dasksparc.checkpoint.lists import ListStore

Structure = Atoms | str | os.PathLike[str]
TASKS = "run", "relax", "vibrations", "polarizability"


def run_many(
    structures: Iterable[Structure] | Mapping[str, Structure], task: str = "run", *, dos: bool = False, **keywords: Any
) -> Table:
    """A row for each structure, in their order: ASE's atoms or the paths of files, in a list or by name.

    `task` is run (the ground state), relax, vibrations or polarizability, and the keywords are those of its function.
    A structure that is bad or does not converge gets a row that says so. With `checkpoint`, the same call or `resume`
    skips what is done. With `dos`, each row's density of states has its projections.
    """
    if task not in TASKS:
        raise InputError(f"A list cannot have the task {task!r}.{suggestion(str(task), TASKS)} There are "
                         f"{', '.join(TASKS)}.")
    if isinstance(structures, Atoms | str | os.PathLike):
        raise InputError("run_many takes several structures. Put this one in a list, or call ground_state.")
    options, settings = RunOptions.split(keywords)
    common: dict[str, Any] = {}
    if task != "run":
        from dasksparc.motion.options import OPTIONS, given
        from dasksparc.physics.analysis.thermochemistry import Conditions

        common["fix"] = tuple(settings.pop("fix", ()))
        models = {"choices": OPTIONS[task], "conditions": Conditions if task == "vibrations" else Options}
        for part, model in models.items():
            common[part] = given({name: settings.pop(name, None) for name in model.model_fields})
            model.of(**common[part])
    settings = {name: value for name, value in settings.items() if value is not None}
    Settings.of(**settings)  # a mistake that all would share is refused at once
    named = structures.items() if isinstance(structures, Mapping) else ((None, each) for each in structures)
    entries = [replace(_entry(name, structure, index, settings), task=task, **common)
               for index, (name, structure) in enumerate(named)]
    return run_list(entries, options, dos=dos)


def _entry(name: str | None, structure: Structure, index: int, settings: dict[str, Any]) -> Entry:
    if isinstance(structure, Atoms):
        return Entry(str(name or f"{index}-{formula(structure.get_chemical_symbols())}"), structure, settings=settings)
    if not isinstance(structure, str | os.PathLike):
        return Entry(str(name or index), error=f"{structure!r:.60} is neither ASE's atoms nor the path of a file.")
    try:
        job = read_input(structure)
    except InputError as error:
        return Entry(str(name or structure), error=str(error))
    return Entry(str(name or structure), job.atoms, settings=job.settings | settings)


def stored_list(store: StorePath, copy: StorePath | None, **limits: Any) -> tuple[list[Entry], StorePath, bool]:
    """A store's entries with new limits, the store in which they go on, and whether they have projections."""
    from dasksparc.checkpoint.lists import ListStore

    found = ListStore(store)
    entries = [Entry.restored(entry, **limits) for entry in found.attributes["entries"]]
    Settings.of(**{name: limits[name] for name in ("tolerance", "max_iterations") if limits.get(name) is not None})
    for name in "steps", "fmax":
        if limits.get(name) is not None:
            from dasksparc.motion.options import RelaxOptions

            RelaxOptions.of(**{name: limits[name]})
            if not any(name in entry.choices for entry in entries if not entry.error):
                raise InputError(f"{store} holds a list whose task has no {name}. Leave that out.")
    if copy is not None:
        found.copy_to(copy)
    return entries, store if copy is None else copy, found.attributes["dos"]


def run_list(
    entries: Sequence[Entry], options: RunOptions, listeners: Sequence[Listener] | None = None, dos: bool = False
) -> Table:
    options.check()
    listing = Listing(entries, options.checkpoint, list(options.listeners if listeners is None else listeners), dos)
    store = listing.store
    with holding(store), ExitStack() as cluster, advising(store):
        client = cluster.enter_context(listing.begin(options.client)) if listing.left else None
        listing.announce(client)
        outcome: Any = "stopped"
        try:
            if client:
                listing.work(WorkerPool(client, listing.tell, options.worker_timeout), options.checkpoint_every)
            if len(listing.rows) == len(entries):
                outcome = "converged" if listing.table.converged else "not converged"
        except Exception:
            outcome = "failed"
            raise
        finally:
            listing.tell(Finished(outcome))
    return listing.table


def _failed(entry: Entry, error: Exception) -> Row:
    cause = str(error) if isinstance(error, DaskSparcError) else f"It failed with {error!r}."
    return Row(entry.name, {"failure": cause}, "input" if isinstance(error, InputError) else "fault")


class Listing:
    """The rows that are known, and the calculations that are left. Equal ones are done once."""

    def __init__(self, entries: Sequence[Entry], path: StorePath | None, listeners: list[Listener], dos: bool) -> None:
        self.entries, self.listeners, self.dos, self.stop_requested = entries, listeners, dos, False
        self.task = next((entry.task for entry in entries if not entry.error), "run")
        self.rows: dict[int, Row] = {}
        self.plans: dict[int, Plan] = {}
        for index, entry in enumerate(entries):
            try:
                if entry.error:
                    raise InputError(entry.error)
                self.plans[index] = Plan.of(entry)
            except Exception as error:
                self.rows[index] = _failed(entry, error)
        self.keys = {index: plan.key for index, plan in self.plans.items()}
        self.store: ListStore | None = None
        if path is not None:
            from dasksparc.checkpoint import lists

            self.store = lists.ListStore(path)
            self.store.check_same(self.keys.values())
        self.left: dict[str, list[int]] = {}
        for index, key in self.keys.items():
            if self.store and (row := self.store.row(key)) and self.plans[index].is_answered_by(row, dos):
                self.rows[index] = self._row(index, row["values"])
            else:
                self.left.setdefault(key, []).append(index)

    @property
    def table(self) -> Table:
        stopped = {"failure": "The list was stopped before this structure was done."}
        return Table(self.task, tuple(self.rows.get(index) or Row(entry.name, stopped)
                                      for index, entry in enumerate(self.entries)))

    def tell(self, event: Event) -> None:
        for listener in self.listeners:
            self.stop_requested |= listener(event) is True

    def begin(self, client: Client | Workers | None) -> AbstractContextManager[Client]:
        if self.store:
            about = {"entries": [entry.stored() for entry in self.entries], "dos": self.dos,
                     "keys": [self.keys.get(index) for index in range(len(self.entries))]}
            self.store.begin(about, partial(say_waiting, self.listeners))
        if isinstance(client, Workers):
            return client.start()
        given = client or active_client()
        return nullcontext(make_way(given)) if given else embedded_client()

    def announce(self, client: Client | None) -> None:
        publisher, watchers = client and Publisher(client), list(self.listeners)
        self.listeners[:0] = [*([self.store.record] if self.store else []), *([publisher] if publisher else [])]
        self.tell(ListStarted(self.task, tuple(entry.name for entry in self.entries)))
        if publisher:
            publisher.announce(watchers)
        if self.store and (held := len(self.rows.keys() & self.plans.keys())):
            self.tell(Notice("checkpoint", f"{self.store.store.name} holds {held} of {len(self.entries)} rows."))
        for index in sorted(self.rows):
            self.tell(RowFinished(index, self.rows[index].cells()))

    def work(self, pool: WorkerPool, every: float | None) -> None:
        keys, store = list(self.left), self.store
        plans = {key: self.plans[indices[0]] for key, indices in self.left.items()}
        calculations = [Calculation(plan.problem, calculate, (plan, store and store.place_for(key), every, self.dos))
                        for key, plan in plans.items()]
        try:
            with closing(side_by_side(pool, calculations, winding_up=self._short_of_time)) as endings:
                while not self.stop_requested and (ending := next(endings, None)):
                    for index, row in self._finish(keys[ending[0]], ending[1]):
                        self.rows[index] = row
                        self.tell(RowFinished(index, row.cells()))
            if store and self._short_of_time() and len(self.rows) < len(self.entries):
                store.wall_time.leave()
        finally:
            pool.want(0)

    def _short_of_time(self) -> bool:
        return self.store is not None and self.store.wall_time.warned

    def _finish(self, key: str, outcome: Any) -> Iterator[tuple[int, Row]]:
        indices = self.left[key]
        if isinstance(outcome, Exception):  # not stored, so a resume tries again
            yield from ((index, _failed(self.entries[index], outcome)) for index in indices)
            return
        values, frames = outcome
        if frames and (name := self.entries[indices[0]].trajectory):
            values["trajectory"] = self._write_trajectory(Path(name), frames, self.plans[indices[0]])
        if self.store:
            try:
                self.store.put(key, {"values": values, "limits": self.plans[indices[0]].limits, "dos": self.dos})
            except OSError as fault:
                self.tell(Notice("warning", f"A row could not be written to {self.store.store.name}: {fault.strerror}. "
                                            "The list goes on, and a resume would calculate that row again."))
        yield from ((index, self._row(index, values)) for index in indices)

    def _row(self, index: int, values: dict[str, Any]) -> Row:
        return Row(self.entries[index].name, values | {"title": self.plans[index].problem.title})

    def _write_trajectory(self, name: Path, frames: str, plan: Plan) -> str | None:
        from dasksparc.motion.trajectory import first_free

        path = first_free(name, plan.progress.options["mark"])
        try:
            path.write_text(frames)
        except OSError as error:
            self.tell(Notice("warning", f"Cannot write {path}: {error.strerror}. The row has the last structure."))
            return None
        return str(path)
