"""One structure of a list: what is asked of it, its plan, and its calculation on a team of workers."""

import hashlib
import json
import os
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms

from dasksparc.api.session import RunOptions, Workers, running
from dasksparc.many.team import Team, familiar
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.result.from_scf import result_of
from dasksparc.scf.solver import Progress, Solver

SCF_LIMITS, TASK_LIMITS = ("tolerance", "max_iterations"), ("fmax", "steps")


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    atoms: Atoms | None = None  # None if the input could not be read
    task: str = "run"
    settings: dict[str, Any] = field(default_factory=dict)
    choices: dict[str, Any] = field(default_factory=dict)  # of the task
    conditions: dict[str, Any] = field(default_factory=dict)  # of its thermochemistry
    fix: Sequence[int] = ()
    trajectory: str | None = None  # the name that it would have, if that is free
    error: str | None = None

    def stored(self) -> dict[str, Any]:
        """As JSON that means the same in another folder."""
        from ase.io.jsonio import encode

        atoms = self.atoms and self.atoms.copy()
        if atoms:
            atoms.info = {key: value for key, value in atoms.info.items() if isinstance(value, str | Real)}
        pseudo = self.settings.get("pseudo")
        return {part.name: getattr(self, part.name) for part in fields(self)} | {
            "atoms": None if atoms is None else encode(atoms),
            "settings": self.settings | {"pseudo": _absolute(pseudo)}}

    @classmethod
    def restored(cls, stored: dict[str, Any], **limits: Any) -> Self:
        """With those limits changed that are not None, and that its task has."""
        from ase.io.jsonio import decode

        entry = replace(cls(**stored), atoms=stored["atoms"] and decode(stored["atoms"]))
        own = {"relax": TASK_LIMITS, "md": ("steps",)}.get(entry.task, ())
        settings, choices = ({name: limits[name] for name in names if limits.get(name) is not None}
                             for names in (SCF_LIMITS, own))
        return replace(entry, settings=entry.settings | settings, choices=entry.choices | choices)


def _absolute(name: Any) -> Any:
    """A potential's file or folder; the name of a set stays."""
    if isinstance(name, dict):
        return {element: _absolute(each) for element, each in name.items()}
    return os.path.abspath(name) if name not in (None, "spms", "tm") and os.path.exists(name) else name


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    cautions: list[str]
    progress: Progress

    @classmethod
    def of(cls, entry: Entry) -> Self:
        assert entry.atoms is not None
        title = Path(entry.name).name
        if entry.task == "run":
            return cls(*prepare(entry.atoms, entry.settings, title), Progress())
        from dasksparc.motion.tasks import plan_task, with_defaults

        choices, settings = with_defaults(entry.task, entry.atoms, entry.choices, entry.settings)
        problem, cautions = prepare(entry.atoms, settings, title)
        problem, progress = plan_task(entry.task, entry.atoms, problem, choices, entry.fix, conditions=entry.conditions)
        return cls(problem, cautions, progress)

    @property
    def key(self) -> str:
        """The same for two calculations that differ only in when they stop."""
        problem, progress = self.problem, self.progress
        facts = [problem.symbols, [potential.checksum for potential in problem.potentials],
                 problem.settings.identity(exclude={*SCF_LIMITS, "min_iterations", "pseudo"}),
                 [(np.round(array, 8) + 0.0).tolist() for array in (problem.positions, problem.moments)],
                 progress.options.get("mark"), progress.values.get("conditions")]
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]

    @property
    def limits(self) -> dict[str, Any]:
        scf = {name: getattr(self.problem.settings, name) for name in SCF_LIMITS}
        return scf | {name: value for name, value in self.progress.options.items() if name in TASK_LIMITS}

    def is_answered_by(self, row: dict[str, Any], dos: bool) -> bool:
        """Whether a stored row is what these limits would give, or better."""
        theirs, ours = row["limits"], self.limits
        if dos and not row["dos"]:
            return False
        if not row["values"]["converged"] or self.progress.task == "md":
            return bool(theirs == ours)
        return all(theirs[name] <= ours[name] for name in ("tolerance", "fmax") if name in ours)


def calculate(
    team: Team, shared: None, plan: Plan, store: Path | None, every: float | None, dos: bool
) -> tuple[dict[str, Any], str]:
    """The JSON, and the text of any trajectory: this may be a worker that does not share the user's folders."""
    store = store if store and store.parent.is_dir() else None
    options = RunOptions(client=Workers(lambda: None, lambda: nullcontext(team.client)), checkpoint=store,
                         checkpoint_every=every if store else None)
    with running(familiar(plan.problem), plan.cautions, options, plan.progress, listeners=[]) as solver:
        team.adopt(solver)
        values, frames = _carry_out(solver, dos)
        if values["converged"] and solver.checkpointer:
            solver.checkpointer.close()  # type: ignore[attr-defined]  # spares a last save, which the row replaces
        return values, frames


def _carry_out(solver: Solver, dos: bool) -> tuple[dict[str, Any], str]:
    if solver.progress.task == "run":
        solver.solve()
        return result_of(solver).to_dict(dos), ""
    from dasksparc.motion import continue_task

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "trajectory.extxyz")
        values = continue_task(solver, trajectory=str(file)).to_dict(dos) | {"trajectory": None}
        return values, file.read_text() if file.exists() else ""
