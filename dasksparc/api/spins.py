"""Several spins of a structure, as the rows of a list."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from dasksparc.errors import InputError
from dasksparc.physics.model.problem import formula
from dasksparc.result.spins import LowestSpin
from dasksparc.result.table import Table
from dasksparc.tasks.catalogue import task_named
from dasksparc.tasks.interface import Request


def has_several_spins(request: Request) -> bool:
    return isinstance(request.settings.get("spin"), list)


def for_each_spin(requests: Iterable[Request]) -> list[Request]:
    return [each for request in requests
            for each in ([_with(request, spin) for spin in request.settings["spin"]]
                         if has_several_spins(request) else [request])]


def rivals(request: Request) -> list[Request]:
    """A lone structure's spins. One that it cannot have is refused before any work."""
    task = task_named(request.task)
    if not task.several_inputs:
        raise InputError(f"{task.name} takes one spin. Find the lowest with run or relax, and give that.")
    requests = [replace(each, rival=True) for each in for_each_spin([replace(request, fix=tuple(request.fix))])]
    for each in requests:
        task.plan(replace(each, trajectory=None))
    return requests


def outcome(requests: Sequence[Request], table: Table) -> Table | LowestSpin:
    """What a list's caller gets."""
    if requests and all(request.rival for request in requests):
        return LowestSpin.of(table, [request.settings["spin"] for request in requests])
    return table


def _with(request: Request, spin: float) -> Request:
    name, trajectory = request.name or formula(request.atoms.get_chemical_symbols() if request.atoms else []), None
    if request.trajectory:
        path = Path(request.trajectory).absolute()
        stem, dot, suffixes = path.name.partition(".")
        trajectory = str(path.with_name(f"{stem}-spin{spin:g}{dot}{suffixes}"))
    return replace(request, name=f"{name} spin {spin:g}", settings=request.settings | {"spin": spin},
                   trajectory=trajectory)
