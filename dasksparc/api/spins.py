"""Several spins of a structure, as the rows of a list."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from dasksparc.errors import InputError
from dasksparc.physics.model.problem import formula
from dasksparc.result.spins import LowestSpin
from dasksparc.result.table import Table
from dasksparc.tasks.catalogue import task_named
from dasksparc.tasks.interface import ListItem, Request


def has_several_spins(request: Request) -> bool:
    return isinstance(request.settings.get("spin"), list)


def for_each_spin(entries: Iterable[ListItem], spins: Any) -> list[ListItem]:
    """`spins` is the setting that they share."""
    if not isinstance(spins, list):
        return list(entries)
    return [ListItem(f"{entry.name} spin {spin:g}", partial(_read_with, entry, spin))
            for entry in entries for spin in spins]


def _read_with(entry: ListItem, spin: float) -> Request:
    return _with(entry.read(), spin)


def rivals(request: Request) -> list[ListItem]:
    """A lone structure's spins. One that it cannot have is refused before any work."""
    task = task_named(request.task)
    if not task.several_inputs:
        raise InputError(f"{task.name} takes one spin. Find the lowest with run or relax, and give that.")
    requests = [_with(replace(request, fix=tuple(request.fix), rival=True), spin) for spin in request.settings["spin"]]
    for each in requests:
        task.plan(replace(each, trajectory=None))
    return [ListItem.of(each) for each in requests]


def outcome(entries: Sequence[ListItem], table: Table) -> Table | LowestSpin:
    """What a list's caller gets."""
    if entries and entries[0].request().rival:
        return LowestSpin.of(table, [entry.request().settings["spin"] for entry in entries])
    return table


def _with(request: Request, spin: float) -> Request:
    name, trajectory = request.name or formula(request.atoms.get_chemical_symbols() if request.atoms else []), None
    if request.trajectory:
        path = Path(request.trajectory).absolute()
        stem, dot, suffixes = path.name.partition(".")
        trajectory = str(path.with_name(f"{stem}-spin{spin:g}{dot}{suffixes}"))
    return replace(request, name=f"{name} spin {spin:g}", settings=request.settings | {"spin": spin},
                   trajectory=trajectory)
