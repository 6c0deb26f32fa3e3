"""One structure of a list: its request in the store, the name of its row, and its calculation on a team of workers."""

import hashlib
import json
import os
import tempfile
from contextlib import nullcontext
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from dasksparc.api.session import RunOptions, Workers, carry_out, running
from dasksparc.pseudo.library import SETS
from dasksparc.tasks.catalogue import task_named
from dasksparc.tasks.interface import SCF_LIMITS, TASK_LIMITS, Plan, Request, given
from dasksparc.tasks.side_by_side.team import Team, with_cached_potentials


def pack_request(request: Request) -> dict[str, Any]:
    """As JSON that means the same in another folder."""
    from ase.io.jsonio import encode

    atoms = request.atoms and request.atoms.copy()
    if atoms:
        atoms.info = {key: value for key, value in atoms.info.items() if isinstance(value, str | Real)}
    return {name: value for name, value in vars(request).items() if name not in ("others", "notes")} | {
        "atoms": None if atoms is None else encode(atoms),
        "settings": request.settings | {"pseudo": _absolute(request.settings.get("pseudo"))}}


def unpack_request(stored: dict[str, Any], **limits: Any) -> Request:
    """With those limits changed that are not None, and that its task has."""
    from ase.io.jsonio import decode

    request = replace(Request(**stored), atoms=stored["atoms"] and decode(stored["atoms"]))
    own = task_named(request.task).options.model_fields
    settings, choices = (given({name: limits[name] for name in limits if name in names}) for names in (SCF_LIMITS, own))
    return replace(request, settings=request.settings | settings, choices=request.choices | choices)


def _absolute(name: Any) -> Any:
    """A potential's file or folder; the name of a set stays."""
    if isinstance(name, dict):
        return {element: _absolute(each) for element, each in name.items()}
    return os.path.abspath(name) if name not in (None, *SETS) and os.path.exists(name) else name


def key_of(plan: Plan) -> str:
    """The same for two calculations that differ only in when they stop."""
    problem, progress = plan.problem, plan.progress
    facts = [problem.symbols, [potential.checksum for potential in problem.potentials],
             problem.settings.identity(exclude={*SCF_LIMITS, "min_iterations", "pseudo"}),
             [(np.round(array, 8) + 0.0).tolist() for array in (problem.positions, problem.moments)],
             progress.options.get("mark"), progress.values.get("conditions")]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def limits_of(plan: Plan) -> dict[str, Any]:
    scf = {name: getattr(plan.problem.settings, name) for name in SCF_LIMITS}
    return scf | {name: value for name, value in plan.progress.options.items() if name in TASK_LIMITS}


def answers(row: dict[str, Any], plan: Plan, dos: bool) -> bool:
    """Whether a stored row is what the plan's limits would give, or better."""
    theirs, ours = row["limits"], limits_of(plan)
    if dos and not row["dos"]:
        return False
    takes_all_steps = "steps" in ours and "fmax" not in ours
    if takes_all_steps or not row["values"]["converged"]:
        return bool(theirs == ours)
    return all(theirs[name] <= ours[name] for name in ("tolerance", "fmax") if name in ours)


def calculate(
    team: Team, shared: None, plan: Plan, store: Path | None, every: float | None, dos: bool
) -> tuple[dict[str, Any], str]:
    """The JSON, and the text of any trajectory: this may be a worker that does not share the user's folders."""
    store = store if store and store.parent.is_dir() else None
    options = RunOptions(client=Workers(lambda: nullcontext(team.client)), checkpoint=store,
                         checkpoint_every=every if store else None)
    problem = with_cached_potentials(plan.problem)
    moves = task_named(plan.progress.task).moves_atoms
    with (tempfile.TemporaryDirectory() if moves else nullcontext() as folder,
          running(problem, [], options, plan.progress, listeners=[]) as solver):
        team.adopt(solver)
        file = folder and os.path.join(folder, "trajectory.extxyz")
        values = carry_out(solver, trajectory=file).to_dict(dos)
        if values["converged"] and solver.checkpointer:
            solver.checkpointer.close()  # type: ignore[attr-defined]  # spares a last save, which the row replaces
        if not file:
            return values, ""
        return values | {"trajectory": None}, Path(file).read_text() if os.path.exists(file) else ""
