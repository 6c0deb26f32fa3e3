"""A list of structures, side by side. One that fails gets its row and stops no other."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from ase import Atoms
from distributed import Client

from dasksparc.api.rows import answers, calculate, key_of, limits_of, pack_request, unpack_request
from dasksparc.api.session import RunOptions, StorePath, session
from dasksparc.api.spins import for_each_spin
from dasksparc.checkpoint.defaults import default_potentials, stored_attributes
from dasksparc.checkpoint.lists import ListStore
from dasksparc.cluster.pool import WorkerPool
from dasksparc.errors import DaskSparcError, InputError, suggestion
from dasksparc.events import Event, Finished, Listener, ListStarted, Notice, RowFinished
from dasksparc.inputs import read_input
from dasksparc.physics.model.problem import formula
from dasksparc.result.table import Row, Table
from dasksparc.settings import Settings
from dasksparc.tasks.catalogue import DEFAULT_TASK, TASKS, task_named
from dasksparc.tasks.interface import SCF_LIMITS, TASK_LIMITS, Plan, Request, given
from dasksparc.tasks.side_by_side.dispatch import Calculation, side_by_side
from dasksparc.views.publisher import Publisher

Structure = Atoms | str | os.PathLike[str]


def run_many(
    structures: Iterable[Structure] | Mapping[str, Structure], task: str = DEFAULT_TASK, *, dos: bool = False,
    **keywords: Any,
) -> Table:
    """A row for each structure, in their order: ASE's atoms or the paths of files, in a list or by name.

    `task` is run (the ground state), relax, vibrations or polarizability, and the keywords are those of its function.
    A structure that is bad or does not converge gets a row that says so. With `checkpoint`, the same call or `resume`
    skips what is done. With `dos`, each row's density of states has its projections.
    """
    if task not in TASKS or not task_named(task).in_lists:
        known = [name for name in TASKS if task_named(name).in_lists]
        raise InputError(f"A list cannot have the task {task!r}.{suggestion(str(task), known)} There are "
                         f"{', '.join(known)}.")
    if isinstance(structures, Atoms | str | os.PathLike):
        raise InputError("run_many takes several structures. Put this one in a list, or call ground_state.")
    options, keywords = RunOptions.split(keywords)
    common = task_named(task).request("", None, given(keywords))
    common = replace(common, fix=tuple(common.fix))
    check_shared(common)
    named = structures.items() if isinstance(structures, Mapping) else ((None, each) for each in structures)
    requests = [_request(common, name, structure, index) for index, (name, structure) in enumerate(named)]
    return run_list(for_each_spin(requests), options, dos)


def check_shared(common: Request) -> None:
    """A mistake that all the structures would share is refused at once."""
    task = task_named(common.task)
    task.options.of(**common.choices)
    task.conditions.of(**common.conditions)
    for request in for_each_spin([common]):
        Settings.of(**request.settings)


def _request(common: Request, name: str | None, structure: Structure, index: int) -> Request:
    if isinstance(structure, Atoms):
        name = name or f"{index}-{formula(structure.get_chemical_symbols())}"
        return replace(common, name=str(name), atoms=structure)
    if not isinstance(structure, str | os.PathLike):
        return Request(str(name or index), error=f"{structure!r:.60} is neither ASE's atoms nor the path of a file.")
    try:
        job = read_input(structure)
    except InputError as error:
        return Request(str(name or structure), error=str(error))
    return replace(common, name=str(name or structure), atoms=job.atoms, settings=job.settings | common.settings)


def stored_list(store: StorePath, copy: StorePath | None, **limits: Any) -> tuple[list[Request], bool]:
    """A store's requests with new limits, and whether they have projections. With `copy`, they go on there."""
    found = ListStore(store)
    requests = [unpack_request(stored, **limits) for stored in found.attributes["entries"]]
    Settings.of(**given({name: limits.get(name) for name in SCF_LIMITS}))
    for name, value in given({name: limits.get(name) for name in TASK_LIMITS}).items():
        if not (tasks := {request.task for request in requests if name in request.choices}):
            raise InputError(f"{store} holds a list whose task has no {name}. Leave that out.")
        for task in tasks:
            task_named(task).options.of(**{name: value})
    if copy is not None:
        found.copy_to(copy)
    return requests, found.attributes["dos"]


def run_list(requests: Sequence[Request], options: RunOptions, dos: bool = False) -> Table:
    options.check()
    run = ListRun(requests, options.checkpoint, options.listeners, dos)
    with session(options, run.store, run.listeners) as connect:
        client = connect() if run.left else None
        run.announce(client)
        outcome: Any = "stopped"
        try:
            if client:
                run.work(WorkerPool(client, run.tell, options.worker_timeout), options.checkpoint_every)
            if len(run.rows) == len(requests):
                outcome = "converged" if run.table.converged else "not converged"
        except Exception:
            outcome = "failed"
            raise
        finally:
            run.tell(Finished(outcome))
    return run.table


def _failed(request: Request, error: Exception) -> Row:
    cause = str(error) if isinstance(error, DaskSparcError) else f"It failed with {error!r}."
    return Row(request.name, {"failure": cause}, "input" if isinstance(error, InputError) else "fault")


class ListRun:
    """The rows that are known, and the calculations that are left. Equal ones are done once."""

    def __init__(
        self, requests: Sequence[Request], path: StorePath | None, listeners: list[Listener], dos: bool
    ) -> None:
        self.requests, self.listeners, self.dos, self.stop_requested = requests, listeners, dos, False
        self.task = next((request.task for request in requests if not request.error), DEFAULT_TASK)
        self.rows: dict[int, Row] = {}
        self.plans: dict[int, Plan] = {}
        potentials = default_potentials({} if path is None else stored_attributes(path))
        for index, request in enumerate(requests):
            try:
                if request.error:
                    raise InputError(request.error)
                settings = request.settings | {"pseudo": request.settings.get("pseudo") or potentials}
                self.plans[index] = task_named(request.task).plan(replace(request, settings=settings, trajectory=None))
            except Exception as error:
                self.rows[index] = _failed(request, error)
        self.keys = {index: key_of(plan) for index, plan in self.plans.items()}
        self.store = None if path is None else ListStore(path, self._describe)
        if self.store:
            self.store.check_same(self.keys.values())
        self.left: dict[str, list[int]] = {}
        for index, key in self.keys.items():
            if self.store and (row := self.store.row(key)) and answers(row, self.plans[index], dos):
                self.rows[index] = self._row(index, row["values"])
            else:
                self.left.setdefault(key, []).append(index)

    @property
    def table(self) -> Table:
        stopped = {"failure": "The list was stopped before this structure was done."}
        return Table(self.task, tuple(self.rows.get(index) or Row(request.name, stopped)
                                      for index, request in enumerate(self.requests)))

    def tell(self, event: Event) -> None:
        for listener in self.listeners:
            self.stop_requested |= listener(event) is True

    def _describe(self) -> dict[str, Any]:
        return {"entries": [pack_request(request) for request in self.requests], "dos": self.dos,
                "keys": [self.keys.get(index) for index in range(len(self.requests))]}

    def announce(self, client: Client | None) -> None:
        publisher, watchers = client and Publisher(client), list(self.listeners)
        self.listeners[:0] = [*([self.store.record] if self.store else []), *([publisher] if publisher else [])]
        self.tell(ListStarted(self.task, tuple(request.name for request in self.requests)))
        if publisher:
            publisher.announce(watchers)
        if self.store and (held := len(self.rows.keys() & self.plans.keys())):
            self.tell(Notice("checkpoint", f"{self.store.store.name} holds {held} of {len(self.requests)} rows."))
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
            if store and self._short_of_time() and len(self.rows) < len(self.requests):
                store.wall_time.leave()
        finally:
            pool.want(0)

    def _short_of_time(self) -> bool:
        return self.store is not None and self.store.wall_time.warned

    def _finish(self, key: str, outcome: Any) -> Iterator[tuple[int, Row]]:
        indices = self.left[key]
        if isinstance(outcome, Exception):  # not stored, so a resume tries again
            yield from ((index, _failed(self.requests[index], outcome)) for index in indices)
            return
        values, frames = outcome
        if frames and (name := self.requests[indices[0]].trajectory):
            values["trajectory"] = self._write_trajectory(Path(name), frames, self.plans[indices[0]])
        if self.store:
            try:
                self.store.put(key, {"values": values, "limits": limits_of(self.plans[indices[0]]), "dos": self.dos})
            except OSError as fault:
                self.tell(Notice("warning", f"A row could not be written to {self.store.store.name}: {fault.strerror}. "
                                            "The list goes on, and a resume would calculate that row again."))
        yield from ((index, self._row(index, values)) for index in indices)

    def _row(self, index: int, values: dict[str, Any]) -> Row:
        return Row(self.requests[index].name, values | {"title": self.plans[index].problem.title})

    def _write_trajectory(self, name: Path, frames: str, plan: Plan) -> str | None:
        from dasksparc.tasks.stepping.trajectory import first_free

        path = first_free(name, plan.progress.options["mark"])
        try:
            path.write_text(frames)
        except OSError as error:
            self.tell(Notice("warning", f"Cannot write {path}: {error.strerror}. The row has the last structure."))
            return None
        return str(path)
