"""From a user's choices to a task's first Progress, and from any Progress to the task's result."""

import hashlib
import json
import operator
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.units import Bohr, fs

from dasksparc.errors import InputError
from dasksparc.model.prepare import prepare
from dasksparc.model.problem import Problem
from dasksparc.motion import dynamics, normal_modes, relaxation, trajectory
from dasksparc.motion.options import DynamicsOptions, RelaxOptions, VibrationOptions, options_of
from dasksparc.motion.results import Dynamics, Motion, Relaxation, Vibrations
from dasksparc.motion.surface import Halt, Surface, degrees_of_freedom
from dasksparc.scf.outcome import result_of
from dasksparc.scf.solver import Progress, Solver
from dasksparc.settings import Options

DRIVERS: dict[str, Callable[[Surface, Any], None]] = {
    "relax": relaxation.descend,
    "md": dynamics.integrate,
    "vibrations": normal_modes.displace,
}
# They say where a calculation ends, not which one it is.
LIMITS = {"steps", "fmax", "tolerance", "max_iterations", "min_iterations"}
# The energy ripples as atoms cross the mesh, and the forces do not follow. This cuts water's ripple twentyfold.
DYNAMICS_SPACING = 0.8  # of the usual default


def task_settings(task: str, atoms: Atoms, choices: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, with the task's own defaults where they leave the choice open."""
    options, defaults = options_of(task, choices), {}
    if isinstance(options, RelaxOptions):
        defaults["tolerance"] = min(max(options.fmax / 10, 1e-8), 1e-4)  # forces err by a few times the tolerance
    if isinstance(options, DynamicsOptions):
        defaults["tolerance"] = 1e-5
        if settings.get("spacing") is None and settings.get("intervals") is None:
            defaults["spacing"] = DYNAMICS_SPACING * max(prepare(atoms, settings)[0].grid.spacing)
    return settings | {name: value for name, value in defaults.items() if settings.get(name) is None}


def plan_task(
    task: str,
    atoms: Atoms,
    problem: Problem,
    choices: dict[str, Any],
    fix: Iterable[int] = (),
    file: str | os.PathLike[str] | None = None,
    default_file: Path | None = None,
) -> tuple[Problem, Progress]:
    """Everything that can be checked before workers start."""
    options = options_of(task, choices)
    movable, masses, momenta = _movable(atoms, fix), atoms.get_masses(), np.zeros((len(atoms), 3))
    if not movable.any():
        raise InputError("Every atom is fixed, so nothing can move. Free some, or ask for the ground state alone.")
    if task != "relax" and not degrees_of_freedom(movable):
        raise InputError("A single free atom has no internal motion. Give a molecule, or ask for the ground state.")
    if isinstance(options, DynamicsOptions):
        momenta = atoms.get_momenta() * movable
        if not momenta.any() or (choices.get("temperature") is not None and options.thermostat == "none"):
            momenta = dynamics.thermal_momenta(masses, movable, options)
        if movable.all():
            problem = dynamics.with_room_to_turn(problem, masses)
    arrays = {"start": problem.positions, "masses": masses, "momenta": momenta, "movable": movable}
    mark = _mark(task, problem, options, arrays)
    if file is None and default_file is not None:
        file = trajectory.first_free(default_file, mark)
    values = {"trajectory": None if file is None else str(trajectory.checked(file, mark))}
    return problem, Progress(task, options.model_dump() | {"mark": mark}, values, arrays)


def continue_task(solver: Solver, file: str | None = None) -> Motion:
    """Takes the task in `solver.progress` from wherever it stands to its end. `file` replaces a stored trajectory."""
    if file and file != solver.progress.values["trajectory"]:
        solver.progress = replace(solver.progress, values=solver.progress.values | {"trajectory": file})
    task = solver.progress.task
    options = options_of(task, solver.progress.options | {"mark": None})
    surface, failure = Surface(solver, trajectory.Trajectory(solver)), None
    solver.succeeded = False
    try:
        DRIVERS[task](surface, options)
    except Halt as halt:
        failure = str(halt)
    surface.settle()
    solver.succeeded = failure is None

    final = result_of(solver)
    assert solver.state.forces is not None
    final = replace(final, forces=surface.shown(solver.state.forces))
    atoms = surface.last_frame()
    shared = failure, final, atoms, tuple(surface.steps), surface.movable, options.model_dump(), surface.trajectory.path
    if isinstance(options, DynamicsOptions):
        return Dynamics(*shared, atoms.get_velocities() * fs / Bohr)
    if not isinstance(options, VibrationOptions):
        return Relaxation(*shared)
    if failure:
        return Vibrations(*shared, np.zeros(0), np.zeros((0, len(atoms), 3)), np.zeros((0, 0)))
    hessian = normal_modes.hessian(surface.record["forces"], surface.movable, options.displacement)
    frequencies, modes = normal_modes.normal_modes(hessian, final.positions, atoms.get_masses(), surface.movable)
    return Vibrations(*shared, frequencies, modes, hessian)


def _movable(atoms: Atoms, fix: Iterable[int]) -> np.ndarray:
    movable = np.ones((len(atoms), 3), bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            movable[constraint.index] = False
        elif isinstance(constraint, FixCartesian):
            movable[constraint.index] &= ~constraint.mask
        else:
            raise InputError(f"The structure has a {type(constraint).__name__} constraint, but only fixed atoms and "
                             "coordinates are honoured here. Remove it, or use the DaskSparc calculator with ASE.")
    try:
        indices = [operator.index(atom) for atom in fix]
    except TypeError:
        raise InputError(f"fix = {fix!r} is no list of atom indices. Give one like [0, 2].") from None
    for atom in indices:
        if not 0 <= atom < len(atoms):
            raise InputError(f"There is no atom {atom} to fix. Atoms count from 0, so give 0 to {len(atoms) - 1}.")
        movable[atom] = False
    return movable


def _mark(task: str, problem: Problem, options: Options, arrays: dict[str, np.ndarray]) -> str:
    """Tells one calculation's trajectory and store from another's."""
    facts = [
        problem.symbols,
        [potential.checksum for potential in problem.potentials],
        problem.settings.identity(exclude=LIMITS | {"pseudo"}),
        options.model_dump(exclude=LIMITS),
        [(np.round(array.astype(float), 8) + 0.0).tolist() for array in (problem.moments, *arrays.values())],
    ]
    return f"{task}-{hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:12]}"
