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

from dasksparc.checkpoint.defaults import stored_attributes, with_stored_defaults
from dasksparc.errors import InputError
from dasksparc.events import Finding
from dasksparc.motion import dynamics, normal_modes, polarizability, relaxation, trajectory
from dasksparc.motion.options import BandOptions, DynamicsOptions, given, options_of
from dasksparc.motion.record import Halt
from dasksparc.motion.results import Dynamics, Motion, Polarizability, ReactionPath, Relaxation
from dasksparc.motion.spectrum import Vibrations
from dasksparc.motion.surface import Surface, degrees_of_freedom
from dasksparc.physics.analysis.thermochemistry import Conditions
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.result.from_scf import result_of
from dasksparc.scf.solver import Progress, Solver
from dasksparc.settings import Options, Settings


def _climb(surface: Surface, options: BandOptions) -> None:
    from dasksparc.motion.barrier import climb  # ASE's band loads matplotlib

    climb(surface, options)


DRIVERS: dict[str, Callable[[Surface, Any], None]] = {
    "relax": relaxation.descend,
    "md": dynamics.integrate,
    "vibrations": normal_modes.displace,
    "polarizability": polarizability.polarise,
    "neb": _climb,
}
# They say where a calculation ends, not which one it is.
LIMITS = {"steps", "fmax", "tolerance", "max_iterations", "min_iterations"}
# On the paper's grid the energy ripples as atoms move, and the forces do not follow. This cuts water's twentyfold.
DYNAMICS_SPACING = 0.8  # of the usual default
FMAX = {"low": 5e-4, "normal": 3e-5, "high": 1e-5}  # Ha/Bohr, by accuracy; the paper's forces are too rough for these


def with_defaults(
    task: str, atoms: Atoms, choices: dict[str, Any], settings: dict[str, Any],
    store: str | os.PathLike[str] | None = None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The choices and the settings, with the task's own defaults, or its store's, where they leave something open."""
    choices, settings, defaults = given(choices), with_stored_defaults(store, settings), dict[str, Any]()
    method = Settings.of(**{name: settings[name] for name in ("discretisation", "accuracy", "solver")
                            if settings.get(name) is not None})
    if store is not None and (stored := stored_attributes(store)).get("task") == task == "relax":
        choices.setdefault("optimizer", stored["options"]["optimizer"])
    if task == "relax":
        choices = ({"fmax": FMAX[method.accuracy]} if method.smooth else {"optimizer": "bfgs"}) | choices
    options = options_of(task, choices)
    if fmax := getattr(options, "fmax", None):
        defaults["tolerance"] = min(max(fmax / 10, 1e-8), 1e-4)  # forces err by a few times the tolerance
    elif task == "md":
        defaults["tolerance"] = 1e-6 if method.smooth and method.accuracy == "high" else 1e-5
        if not method.smooth and settings.get("spacing") is None and settings.get("intervals") is None:
            defaults["spacing"] = DYNAMICS_SPACING * max(prepare(atoms, settings)[0].grid.spacing)
    else:  # differences of nearly equal numbers
        usual = prepare(atoms, settings)[0].settings
        defaults["tolerance"] = min(usual.tolerance, 1e-6)
        if task == "polarizability" and usual.vacuum:
            defaults["vacuum"] = usual.vacuum + polarizability.MORE_VACUUM
    return choices, settings | {name: value for name, value in defaults.items() if settings.get(name) is None}


def plan_task(
    task: str,
    atoms: Atoms,
    problem: Problem,
    choices: dict[str, Any],
    fix: Iterable[int] = (),
    file: str | os.PathLike[str] | None = None,
    default_file: Path | None = None,
    end: Atoms | None = None,
    conditions: dict[str, Any] | None = None,
) -> tuple[Problem, Progress]:
    """Everything that can be checked before workers start. A band has an `end`, and vibrations have `conditions`."""
    options = options_of(task, choices)
    movable, masses, momenta = _movable(atoms, fix), atoms.get_masses(), np.zeros((len(atoms), 3))
    if task != "polarizability" and not movable.any():
        raise InputError("Every atom is fixed, so nothing can move. Free some, or ask for the ground state alone.")
    if task not in ("relax", "polarizability") and not degrees_of_freedom(movable):
        raise InputError("A single free atom has no internal motion. Give a molecule, or ask for the ground state.")
    if isinstance(options, DynamicsOptions):
        momenta = atoms.get_momenta() * movable
        if not momenta.any() or (choices.get("temperature") is not None and options.thermostat == "none"):
            momenta = dynamics.thermal_momenta(masses, movable, options)
        if movable.all():
            problem = dynamics.with_room_to_turn(problem, masses)
    arrays = {"start": problem.positions, "masses": masses, "momenta": momenta, "movable": movable}
    if isinstance(options, BandOptions):
        from dasksparc.motion import barrier

        assert end is not None
        arrays["path"] = barrier.planned_path(problem, atoms, end, movable, options.images)
        problem = barrier.with_room_for(problem, arrays["path"])
    mark = _mark(task, problem, options, arrays)
    if file is None and default_file is not None:
        file = trajectory.first_free(default_file, mark)
    values: dict[str, Any] = {"trajectory": None if file is None else str(trajectory.checked(file, mark))}
    if task == "vibrations":
        values["conditions"] = Conditions.of(**given(conditions or {})).model_dump()
    return problem, Progress(task, options.model_dump() | {"mark": mark}, values, arrays)


def continue_task(solver: Solver, **values: Any) -> Motion:
    """Takes the task in `solver.progress` from wherever it stands to its end.

    `values` replace those of a stored task: its trajectory and conditions are no part of the calculation.
    """
    if (values := solver.progress.values | given(values)) != solver.progress.values:
        solver.progress = replace(solver.progress, values=values)
    task = solver.progress.task
    options = options_of(task, solver.progress.options | {"mark": None})
    surface, failure = Surface(solver, trajectory.Trajectory(solver)), None
    solver.succeeded = False
    try:
        DRIVERS[task](surface, options)
    except Halt as halt:
        failure = str(halt)
    surface.settle()
    if not (failure or solver.converged):
        failure = f"The SCF at the last geometry ended with a residual of {solver.state.residual:.1e}. Resume the run."
    solver.succeeded = failure is None
    result = _result(surface, options.model_dump(), failure)
    if isinstance(result, Vibrations | Polarizability) and not failure:
        solver.tell(Finding("spectrum" if task == "vibrations" else "polarizability", result.findings()))
    return result


def _result(surface: Surface, options: dict[str, Any], failure: str | None) -> Motion:
    solver, record, movable, atoms = surface.solver, surface.record, surface.movable, surface.last_frame()
    task, final = solver.progress.task, result_of(solver)
    assert solver.state.forces is not None
    if task != "polarizability":
        final = replace(final, forces=surface.shown(solver.state.forces, final.positions))
    if surface.images:
        atoms = max(surface.images, key=Atoms.get_potential_energy)
    shared = failure, final, atoms, tuple(surface.steps), movable, options, surface.trajectory.path
    if task == "relax":
        return Relaxation(*shared)
    if task == "md":
        return Dynamics(*shared, atoms.get_velocities() * fs / Bohr)
    if task == "neb":
        return ReactionPath(*shared, tuple(surface.images))
    if task == "polarizability":
        tensor = np.zeros((0, 0)) if failure else polarizability.tensor(record["dipole"], options["field_step"])
        return Polarizability(*shared, tensor)
    conditions = Conditions.of(**solver.progress.values.get("conditions", {}))
    if failure:
        return Vibrations(*shared, np.zeros(0), np.zeros((0, len(atoms), 3)), np.zeros((0, 0)), np.zeros(0), conditions)
    masses, sum_rule = atoms.get_masses(), solver.problem.settings.smooth and bool(movable.all())
    hessian = normal_modes.hessian(record["forces"], movable, options["displacement"], sum_rule)
    frequencies, modes = normal_modes.normal_modes(hessian, final.positions, masses, movable)
    intensities = normal_modes.intensities(record["dipole"], options["displacement"], modes, masses, movable)
    if imaginary := int((frequencies < 0).sum()):
        solver.warn([f"The structure has {imaginary} imaginary mode(s), so it is a saddle point, or the grid is too "
                     "coarse for so soft a mode. They are left out of the zero-point energy and the thermochemistry."])
    return Vibrations(failure, replace(final, warnings=list(solver.warnings)), *shared[2:], frequencies, modes, hessian,
                      intensities, conditions)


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
