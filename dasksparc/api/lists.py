"""A list of structures, side by side. One that fails gets its row and stops no other."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from dasksparc.api.list_run import ListRun
from dasksparc.api.rows import unpack_request
from dasksparc.api.session import RunOptions, StorePath, session
from dasksparc.api.sources import read_input
from dasksparc.api.spins import for_each_spin
from dasksparc.checkpoint.lists import ListStore
from dasksparc.cluster.pool import WorkerPool
from dasksparc.errors import InputError, suggestion
from dasksparc.events import Finished
from dasksparc.physics.model.problem import formula
from dasksparc.result.table import Table
from dasksparc.settings import Settings
from dasksparc.tasks.catalogue import DEFAULT_TASK, TASKS, task_named
from dasksparc.tasks.interface import SCF_LIMITS, TASK_LIMITS, ListItem, Request, given

Structure = Atoms | str | os.PathLike[str]


def run_many(
    structures: Iterable[Structure] | Mapping[str, Structure], task: str = DEFAULT_TASK, *, dos: bool = False,
    **keywords: Any,
) -> Table:
    """A row for each structure, in their order: ASE's atoms or the paths of files, in a list or by name.

    `task` is run (the ground state), relax, saddle, vibrations, polarizability or excitations, with its keywords.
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
    entries = [_entry(common, name, structure, index) for index, (name, structure) in enumerate(named)]
    return run_list(for_each_spin(entries, common.settings.get("spin")), options, dos)


def check_shared(common: Request) -> None:
    """A mistake that all the structures would share is refused at once."""
    task = task_named(common.task)
    task.options.of(**common.choices)
    task.conditions.of(**common.conditions)
    for entry in for_each_spin([ListItem.of(common)], common.settings.get("spin")):
        Settings.of(**entry.read().settings)


def _entry(common: Request, name: str | None, structure: Structure, index: int) -> ListItem:
    if isinstance(structure := getattr(structure, "atoms", structure), Atoms):
        name = name or f"{index}-{_formula(structure.numbers.astype(np.uint8).tobytes())}"
    elif not isinstance(structure, str | os.PathLike):
        name = name or str(index)
    return ListItem(str(name or structure), partial(_request, common, structure))


@lru_cache(maxsize=256)
def _formula(numbers: bytes) -> str:
    return formula([chemical_symbols[number] for number in numbers])


def _request(common: Request, structure: Structure) -> Request:
    if isinstance(structure, Atoms):
        return replace(common, atoms=structure)
    if not isinstance(structure, str | os.PathLike):
        raise InputError(f"{structure!r:.60} is neither ASE's atoms nor the path of a file.")
    job = read_input(structure)
    return replace(common, atoms=job.atoms, settings=job.settings | common.settings, notes=job.remarks)


def stored_list(store: StorePath, copy: StorePath | None, **limits: Any) -> tuple[list[ListItem], bool]:
    """A store's entries with new limits, and whether they have projections. With `copy`, they go on there."""
    found = ListStore(store)
    requests = [unpack_request(stored, **limits) for stored in found.attributes["entries"]]
    Settings.of(**given({name: limits.get(name) for name in SCF_LIMITS}))
    for name, value in given({name: limits.get(name) for name in TASK_LIMITS}).items():
        if not (tasks := {request.task for request in requests if name in request.choices}):
            raise InputError(f"{store} holds a list whose task has no {name}. Leave that out.")
        for task in tasks:
            task_named(task).options.of(**{name: value})
    names = found.names()
    if copy is not None:
        found.copy_to(copy)

    def read(index: int) -> Request:
        return unpack_request(found.entry(index), **limits)

    return [ListItem(name, partial(read, index)) for index, name in enumerate(names)], found.attributes["dos"]


def run_list(entries: Sequence[ListItem], options: RunOptions, dos: bool = False) -> Table:
    options.check()
    run = ListRun(entries, options.checkpoint, options.listeners, dos)
    with session(options, run.store, run.listeners, not run.has_work) as connect:
        client = connect() if run.has_work else None
        run.announce(client)
        outcome: Any = "stopped"
        try:
            if client:
                run.work(WorkerPool(client, run.tell, options.worker_timeout), options.checkpoint_every)
            if len(run.rows) == len(entries):
                outcome = "not converged" if run.failures else "converged"
        except Exception:
            outcome = "failed"
            raise
        finally:
            run.tell(Finished(outcome))
    return run.table
