"""A task that asks a `Surface` for one SCF after another, and so resumes by replaying its record."""

import hashlib
import json
from abc import abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from dasksparc.errors import InputError
from dasksparc.events import SURFACES, Detail, Finding
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.held import in_ase
from dasksparc.physics.motion.quasi_newton import satisfied
from dasksparc.result.from_scf import result_of
from dasksparc.result.geometry import geometry_lines
from dasksparc.scf.solver import Progress, Solver
from dasksparc.settings import Options, Settings
from dasksparc.tasks.interface import SCF_LIMITS, TASK_LIMITS, Plan, Request, Task, given
from dasksparc.tasks.run import scf_summary
from dasksparc.tasks.stepping.record import Halt
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.room import with_room_for
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.trajectory import Trajectory, checked, first_free

LIMITS = {*SCF_LIMITS, *TASK_LIMITS, "min_iterations"}  # they say where a calculation ends, not which one it is
DIFFERENCES_TOLERANCE = 1e-6  # of SCFs whose nearly equal results are subtracted


class SteppingTask(Task):
    moves_atoms = True
    takes_lone_atom = False

    @abstractmethod
    def drive(self, surface: Surface, options: Any) -> None:
        """Takes the steps, from the first, as a function of the forces alone. It raises Halt to end unconverged."""

    @abstractmethod
    def result(self, surface: Surface, shared: dict[str, Any]) -> TaskResult:
        """`shared` has the fields of TaskResult."""

    def set_up(self, request: Request, problem: Problem, options: Any,
               constraints: Constraints) -> tuple[Problem, dict[str, np.ndarray]]:
        """The problem in the box that the steps need, and the task's own arrays for the store."""
        if not constraints.held:
            return problem, {}
        assert request.atoms is not None
        start = satisfied(request.atoms.numbers, constraints, problem.positions)
        return with_room_for(problem, start[None], 0.0).moved(start), {}

    def default_settings(self, atoms: Atoms, settings: dict[str, Any], options: Any) -> dict[str, Any]:
        if fmax := getattr(options, "fmax", None):
            return {"tolerance": min(max(fmax / 10, 1e-8), 1e-4)}  # forces err by a few times the tolerance
        return {"tolerance": min(prepare(atoms, settings)[0].settings.tolerance, DIFFERENCES_TOLERANCE)}

    def complete(self, plan: Plan, request: Request, options: Options, trajectory: Path | None) -> Plan:
        atoms = request.atoms
        assert atoms is not None
        constraints = Constraints.of(atoms, request.fix, request.hold)
        if constraints.held and not self.holds:
            if request.hold or self.moves_atoms and list(in_ase(atoms)):
                raise InputError(f"{self.name} cannot hold a bond or an angle, by --hold, FixBondLengths or "
                                 "FixInternals. Only relax, saddle and scan can.")
            if self.moves_atoms:
                plan.cautions.append(f"{self.name} leaves free the bonds and angles that the input's constraints hold.")
            constraints = replace(constraints, held=())
        if self.moves_atoms and not len(constraints.free):
            raise InputError("Every atom is fixed, so nothing can move. Free some, or ask for the ground state alone.")
        if not (self.takes_lone_atom or constraints.degrees_of_freedom):
            raise InputError("A single free atom has no internal motion. Give a molecule, or ask for the ground state.")
        problem, own = self.set_up(request, plan.problem, options, constraints)
        arrays = {"start": problem.positions, "masses": atoms.get_masses(), "momenta": np.zeros((len(atoms), 3)),
                  **constraints.to_arrays(), **own}
        mark = _mark(self.name, problem, options, arrays)
        file = trajectory or (request.trajectory and first_free(Path(request.trajectory), mark))
        values: dict[str, Any] = {"trajectory": str(checked(file, mark)) if file else None}
        if self.conditions.model_fields:
            values["conditions"] = self.conditions.of(**request.conditions).stated()
        progress = Progress(self.name, options.stated() | {"mark": mark}, values, arrays)
        return Plan(problem, plan.cautions, progress, values if trajectory else values | {"trajectory": None})

    def describe(self, plan: Plan) -> list[str]:
        progress = plan.progress
        shown = ", ".join(f"{key} {value}" for key, value in progress.options.items() if key != "mark")
        constraints = Constraints.from_arrays(progress.arrays)
        return [f"Task        {self.name}: {shown}; {len(constraints.free)} free coordinates",
                *(f"Held        {each}" for each in constraints.held),
                f"Trajectory  {progress.values['trajectory'] or 'none'}"]

    def carry_out(self, solver: Solver, **overrides: Any) -> TaskResult:
        if (values := solver.progress.values | given(overrides)) != solver.progress.values:
            solver.progress = replace(solver.progress, values=values)
        options = self.options.of(**given(solver.progress.options | {"mark": None}))
        surface, failure = Surface(solver, Trajectory(solver)), None
        solver.succeeded = False
        try:
            self.drive(surface, options)
        except Halt as halt:
            failure = str(halt)
        surface.settle()
        if not (failure or solver.converged):
            failure = (f"The SCF at the last geometry ended with a residual of {solver.state.residual:.1e}. "
                       "Resume the run.")
        solver.succeeded = failure is None
        final = result_of(solver)
        if self.moves_atoms:
            assert solver.state.forces is not None
            final = replace(final, forces=surface.shown(solver.state.forces, final.positions))
        result = self.result(surface, {
            "task": self.name, "failure": failure, "final": final, "atoms": surface.last_frame(),
            "steps": tuple(surface.steps), "constraints": surface.constraints, "options": options.model_dump(),
            "trajectory": surface.trajectory.path,
        })
        if self.page.finding and not (failure or self.page.early_key):  # which has told its findings as it went
            solver.tell(Finding(self.page.finding, result.findings()))
        if surfaces := result.surfaces():
            solver.tell_pages(Detail(SURFACES, surfaces))
        return result


def method_of(settings: dict[str, Any]) -> Settings:
    """Those settings that decide the others' defaults."""
    return Settings.of(**given({name: settings.get(name) for name in ("discretisation", "accuracy", "solver")}))


def final_summary(result: TaskResult) -> list[str]:
    """The last ground state, and its structure."""
    ground = scf_summary(result.final, result.largest_force if result.constraints else None)
    return [ground.strip().partition("\n")[2], "\nPositions (Å)", *listed_geometry(result)]


def listed_geometry(result: TaskResult) -> list[str]:
    atoms, constraints = result.final.atoms, result.constraints
    return [*geometry_lines(atoms, list(map(constraints.describe, range(len(atoms))))),
            *(f"{each} is held." for each in constraints.held)]


def _mark(task: str, problem: Problem, options: Options, arrays: dict[str, np.ndarray]) -> str:
    """Tells one calculation's trajectory and store from another's."""
    facts = [
        problem.symbols,
        [potential.checksum for potential in problem.potentials],
        problem.settings.identity(exclude=LIMITS | {"pseudo"}),
        {name: value for name, value in options.stated().items() if name not in LIMITS},
        [(np.round(array.astype(float), 8) + 0.0).tolist() for array in (problem.moments, *arrays.values())],
    ]
    return f"{task}-{hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:12]}"
