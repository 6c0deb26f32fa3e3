"""The path between two structures: its box, and the band's way to it on the solver's surface.

The record has the start, the end, and then the images of one path after another.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree

from dasksparc.errors import InputError
from dasksparc.events import Finding, Step
from dasksparc.inputs import check_atoms, stored_charge_and_spin
from dasksparc.inputs.motion import hold_fixed
from dasksparc.many.geometries import Seed
from dasksparc.motion.band import Band, distances_along, first_path
from dasksparc.motion.options import BandOptions
from dasksparc.motion.record import Halt
from dasksparc.motion.rigid import aligned, idle_motions, without_idle
from dasksparc.motion.surface import RELAXED, Surface
from dasksparc.motion.survey import Chain
from dasksparc.physics.model.defaults import MULTIPOLE_REACH, multipole_reach
from dasksparc.physics.model.problem import Problem
from dasksparc.result import largest_force

LEEWAY = 0.5  # Bohr, beyond the vacuum, for the images to leave their first path
SAME_STRUCTURE = 0.02  # Bohr


def planned_path(problem: Problem, start: Atoms, end: Atoms, movable: np.ndarray, images: int) -> np.ndarray:
    check_atoms(end)
    if end.get_chemical_symbols() != start.get_chemical_symbols():
        raise InputError(f"The start is {start.symbols} and the end is {end.symbols}. A path takes each atom from one "
                         "to the other, so give both the same atoms in the same order.")
    first, last = (stored_charge_and_spin(atoms) for atoms in (start, end))
    for name, value in last.items():
        if value != first.get(name, getattr(problem.settings, name) or 0):
            raise InputError(f"The end has {name} = {value:g}, and the start does not. Give both the same {name}.")
    move = end.positions / Bohr - problem.positions
    if abs(move * ~movable).max() > SAME_STRUCTURE:
        raise InputError("A fixed atom is not at the same place in the start and the end. Free it, or move it there.")
    idle, floating = idle_motions(problem.positions, movable, turning=False), _floating(problem, movable)
    move = move * movable - (idle @ (move.ravel() @ idle)).reshape(move.shape)
    goal = aligned(problem.positions + move, problem.positions)[0] if floating else problem.positions + move
    if abs(goal - problem.positions).max() < SAME_STRUCTURE:
        raise InputError("The start and the end are the same structure, with the atoms in the same order. Give two.")
    return first_path(start.numbers, problem.positions, goal, images, movable, floating)


def with_room_for(problem: Problem, path: np.ndarray) -> Problem:
    """One grid for all images. A box that comes from a vacuum leaves that much around each."""
    settings, grid, points = problem.settings, problem.grid, path.reshape(-1, 3)
    if settings.vacuum is None:
        for positions in path:
            problem.moved(positions)  # refuses a cell that is too small
        return problem
    intervals = [math.ceil((width + 2 * (settings.vacuum + LEEWAY)) / h)
                 for width, h in zip(np.ptp(points, axis=0), grid.spacing, strict=True)]
    lengths = np.multiply(intervals, grid.spacing)
    origin = (points.min(axis=0) + points.max(axis=0) - lengths) / 2
    grid = replace(grid, origin=tuple(origin.tolist()), shape=tuple(n + 1 for n in intervals))
    boundary = "direct" if multipole_reach(grid, points) > MULTIPOLE_REACH else settings.boundary
    return replace(problem, grid=grid, settings=settings.replace(cell=lengths.tolist(), intervals=intervals,
                                                                 boundary=boundary))


def _floating(problem: Problem, movable: np.ndarray) -> bool:
    return bool(movable.all()) and not problem.settings.field


def climb(surface: Surface, options: BandOptions) -> None:
    solver, path = surface.solver, surface.solver.progress.arrays["path"]
    floating = _floating(solver.problem, surface.movable)
    band = Band(surface.numbers, options.images, surface.movable, floating, turning=floating)
    rows, seeds = [0] * len(path), dict[int, Seed | None]()
    surface.advance(path[0])
    wanted = [len(path) - 1, *range(1, len(path) - 1)]
    while True:
        chains = [Chain({number: surface.problem_at(path[image])}, partial(seeds.get, image),
                        partial(seeds.__setitem__, image)) for number, image in enumerate(wanted, surface.number + 1)]
        with surface.side_by_side(chains):
            for image in wanted:
                surface.advance(path[image])
                rows[image] = surface.number
        surface.images = [_image(surface, row, at, floating) for row, at in zip(rows, path, strict=True)]
        force = float(band.look(surface.images).max())
        settled = force < options.fmax and band.climbing
        _report(surface, band, force, settled, sum(surface.record["iterations"][[rows[image] for image in wanted]]))
        surface.home, surface.home_seed = surface.record["positions"][rows[band.top]], seeds.get(band.top)
        number, wanted = len(surface.steps) - 1, list(range(1, len(path) - 1))
        if settled and not surface.behind:
            break
        if number >= options.steps and not surface.behind:
            raise Halt(f"The band's largest force is {force:.1e} Ha/Bohr after {number} steps, and fmax is "
                       f"{options.fmax:g}. Raise --steps; if the force has stopped falling, give more --images.")
        path = band.step()
    if band.top in (0, len(path) - 1):
        solver.warn(["The energy is highest at an end of the path, so there is no saddle point on it. Relax both ends, "
                     "and give more --images if the barrier may be narrow."])


def _image(surface: Surface, row: int, positions: np.ndarray, floating: bool) -> Atoms:
    """For ASE. The end has been turned since it was solved, and its forces turn with it."""
    record = surface.record
    image = Atoms(surface.solver.problem.symbols, positions * Bohr, masses=surface.solver.progress.arrays["masses"])
    hold_fixed(image, surface.movable)
    forces = without_idle(record["forces"][row], record["positions"][row], surface.numbers, surface.movable, floating)
    if row == 1 and floating:
        forces = forces @ aligned(record["positions"][row], positions)[1]
    energy = record["free_energy"][row] * Hartree
    image.calc = SinglePointCalculator(image, energy=energy, free_energy=energy, forces=forces * (Hartree / Bohr))
    return image


def _report(surface: Surface, band: Band, force: float, settled: bool, iterations: int) -> None:
    solver, images, number = surface.solver, surface.images, len(surface.steps)
    for name, end in ("start", images[0]), ("end", images[-1]):
        if (left := largest_force(end.get_forces()) * Bohr / Hartree) > RELAXED:
            solver.warn([f"The {name} is not relaxed: its largest force is {left:.1e} Ha/Bohr. The barrier is counted "
                         "from it as it stands, so relax it with the same settings."])
    surface.trajectory.frames = 0  # the file has the latest path alone
    for index, image in enumerate(images):
        image.info = {"image": index, "step": number, "relaxed": settled}
        surface.trajectory.write(image)
    top = images[band.top]
    step = Step("neb", number, top.get_potential_energy() / Hartree, force, top.positions / Bohr, int(iterations))
    surface.steps.append(step)
    if surface.number >= surface.replayed:
        solver.tell(Finding("band", profile(images)))
        solver.tell(step)


def profile(images: list[Atoms] | tuple[Atoms, ...]) -> dict[str, Any]:
    """The energy along the path, and its slope there."""
    path = np.array([image.positions / Bohr for image in images])
    tangents = np.gradient(path, axis=0)
    pulls = [np.vdot(image.get_forces(), tangent) / np.linalg.norm(tangent)
             for image, tangent in zip(images, tangents, strict=True)]
    return {"path_positions_bohr": path.tolist(), "path_distances_bohr": distances_along(path).tolist(),
            "path_energies_ha": [float(image.get_potential_energy() / Hartree) for image in images],
            "path_slopes_ha_bohr": [float(-pull * Bohr / Hartree) for pull in pulls]}
