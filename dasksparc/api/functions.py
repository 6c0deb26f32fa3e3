"""The function of each task."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from inspect import Parameter, Signature, getdoc
from typing import Any

from dasksparc.api.session import RunOptions, perform, warn
from dasksparc.api.sources import job_of
from dasksparc.api.spins import has_several_spins, outcome, rivals
from dasksparc.events import Notice
from dasksparc.tasks.catalogue import task_named
from dasksparc.tasks.interface import Request, Task, given

MOVING = {"fix": "Indices of atoms to hold. They add to those that ASE's FixAtoms and FixCartesian hold.",
          "trajectory": "An .extxyz or .traj file. Default: none."}
HOLDING = {"hold": "Bonds, angles and dihedrals to hold: [(0, 1)], or {(2, 0, 1, 3): 90} in Å and degrees."}
SHARED = """\
client            Does the work. Default: the active Dask client, or else the threads of this process.
callback          Gets each event of `dasksparc.events`, and stops the run by returning True.
checkpoint        Names a store. If it holds this same calculation, the run goes on from there.
checkpoint_every  Seconds between saves; 0 for each iteration. Default: as often as costs under 5% of the run.
worker_timeout    Seconds to wait while there are no workers. Default: a day.

Other keywords are the settings of docs/settings.md, in atomic units. The atoms that are given stay as they are.
"""


def _lowest_spin(request: Request, options: RunOptions) -> Any:
    from dasksparc.api.lists import run_list

    entries = rivals(request)
    lowest: Any = outcome(entries, run_list(entries, options))
    for text in lowest.values.get("warnings", ()):
        warn(Notice("warning", text))
    return lowest


@cache
def function_of(task_name: str, name: str) -> Callable[..., Any]:
    task: Task = task_named(task_name)
    fields = task.options.model_fields | task.conditions.model_fields
    helps = {key: field.description for key, field in fields.items()} | (MOVING if task.moves_atoms else {})
    helps |= HOLDING if task.holds else {}
    signature = Signature([
        *(Parameter(key, Parameter.POSITIONAL_OR_KEYWORD, annotation="Atoms") for key in task.structures),
        *(Parameter(key, Parameter.KEYWORD_ONLY, default=() if key == "fix" else None) for key in helps),
        Parameter("keywords", Parameter.VAR_KEYWORD),
    ])

    def function(*arguments: Any, **keywords: Any) -> Any:
        bound = signature.bind(*arguments, **keywords)
        options, keywords = RunOptions.split(bound.kwargs)
        trajectory = keywords.pop("trajectory", None) if task.moves_atoms else None
        first, *others = map(job_of, bound.args)
        request = task.request("", first.atoms, keywords, others=tuple(other.atoms for other in others))
        request = replace(request, settings=request.settings | first.settings | given(request.settings))
        if has_several_spins(request):
            return _lowest_spin(replace(request, trajectory=trajectory and str(trajectory)), options)
        return perform(task.plan(request, options.checkpoint, trajectory), options)

    own = "".join(f"{key:18}{text}\n" for key, text in helps.items())
    function.__doc__ = f"{getdoc(task)}\n\n{own}{SHARED}"
    function.__module__, function.__name__, function.__qualname__ = "dasksparc", name, name  # for pickle
    function.__signature__ = signature  # type: ignore[attr-defined]
    return function
