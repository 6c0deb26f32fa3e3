"""What the panels' JSON has in common."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from dasksparc.events import Started
from dasksparc.physics.model.problem import formula
from dasksparc.tasks.catalogue import TASKS, task_named

Json = dict[str, Any]
BLUE, ORANGE = "#1f6fb5", "#d9730d"


@dataclass(frozen=True)
class Page:
    """How a task is shown."""

    title: str
    panels: tuple[str, ...]  # of those in `figures`
    search: str | None = None  # what is unfinished until it meets a criterion of its own, if it has one
    finding: str | None = None  # the name of its Finding
    show: Callable[[Json, Any], Any] | None = None  # from that Finding's values and the History to `findings.Shown`
    side_by_side: bool = False  # its SCFs run out of the page's sight
    early_key: str | None = None  # of its JSON, which has a finding before the task has converged
    unfinished: str | None = None  # what goes on after its last SCF has converged, if anything does


GROUND_STATE = Page("ground states", ("residual", "phases", "energy", "levels", "dos"))


def page_of(task: str | None) -> Page:
    """A scheduler may be sent a task that its own installation lacks."""
    if task is None:
        return GROUND_STATE
    return task_named(task).page if task in TASKS else Page(task, ("steps", "residual"))


def named_system(started: Started) -> list[str]:
    """What is calculated, and at which level."""
    solvent, field = started.solvent, started.field
    return [formula(started.symbols), *[f"charge {started.charge:+g}"] * bool(started.charge), started.xc.upper(),
            *[f"in {solvent}" if isinstance(solvent, str) else f"permittivity {solvent}"] * bool(solvent),
            *(["field ({:g}, {:g}, {:g}) Ha/(e Bohr)".format(*field)] if field else []),
            f"{started.electrons:g} electrons"]


def wavenumber(frequency: float) -> str:
    return f"{abs(frequency):.1f}{' i' * (frequency < 0)}"


def empty(why: str) -> Json:
    return {"models": None, "legend": [("", "", why)]}


def data_of(**columns: Iterable[Any]) -> Json:
    """JSON has no NaN; the page reads null as a gap in a line."""
    return {"data": {name: [None if isinstance(x, float) and not math.isfinite(x) else x for x in column]
                     for name, column in columns.items()}}
