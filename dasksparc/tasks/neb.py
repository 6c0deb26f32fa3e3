"""The path between two structures: its box, and the band's way to it on the solver's surface.

The record has the start, the end, and then the images of one path after another.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree
from pydantic import Field

from dasksparc.errors import InputError
from dasksparc.events import Finding, Step
from dasksparc.inputs import check_atoms, stored_charge_and_spin
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.elastic_band import ElasticBand, distances_along, first_path
from dasksparc.physics.motion.rigid import aligned
from dasksparc.result import largest_force
from dasksparc.settings import Options
from dasksparc.tasks.interface import Request
from dasksparc.tasks.side_by_side.geometries import WarmStart
from dasksparc.tasks.stepping.prefetch import Chain
from dasksparc.tasks.stepping.record import Halt
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.room import with_room_for
from dasksparc.tasks.stepping.surface import RELAXED, Surface
from dasksparc.tasks.stepping.task import SteppingTask, listed_geometry
from dasksparc.views import findings
from dasksparc.views.findings import KCAL_MOL
from dasksparc.views.panels import Page

SAME_STRUCTURE = 0.02  # Bohr


class BandOptions(Options):
    images: int = Field(5, ge=1, le=200, description="Between the two ends. Default: 5.")
    fmax: float = Field(5e-4, gt=0, description="The largest force of the band that may remain on an atom, in Ha/Bohr. "
                                                "Default: 5e-4.")
    steps: int = Field(100, ge=0, description="The most paths to try after the first. Default: 100.")


@dataclass(frozen=True, eq=False, repr=False)
class ReactionPath(TaskResult):
    """`atoms` and `final` are the highest image's, and each of `steps` is a whole path's."""

    images: tuple[Atoms, ...]  # of the last path, with its ends; none if the first path was not solved

    @property
    def energies(self) -> np.ndarray:
        return np.array([image.get_potential_energy() / Hartree for image in self.images])

    @property
    def barrier(self) -> float | None:
        """From the start."""
        return float(self.energies.max() - self.energies[0]) if self.images else None

    @property
    def reverse_barrier(self) -> float | None:
        return float(self.energies.max() - self.energies[-1]) if self.images else None

    @property
    def reaction_energy(self) -> float | None:
        return float(self.energies[-1] - self.energies[0]) if self.images else None

    @property
    def saddle_image(self) -> int | None:
        """None if the energy is highest at an end."""
        top = int(self.energies.argmax()) if self.images else 0
        return top if 0 < top < len(self.images) - 1 else None

    def findings(self) -> dict[str, Any]:
        return {
            "barrier_ha": self.barrier,
            "barrier_kcal_mol": self.barrier and self.barrier * KCAL_MOL,
            "reverse_barrier_ha": self.reverse_barrier,
            "reaction_energy_ha": self.reaction_energy,
            "saddle_image": self.saddle_image,
            "saddle_positions_bohr": self.saddle_image and self.positions.tolist(),
            **(_profile(self.images) if self.images else {}),
        }


class NudgedElasticBand(SteppingTask):
    """Find the barrier and the saddle point between two structures, with a climbing-image nudged elastic band."""

    options = BandOptions
    structures = {"start": "The relaxed structure that the path leaves.",
                  "end": "The one that it reaches, with the same atoms in the same order."}
    page = Page("reaction path", ("band", "force"), search="band", finding="band", show=findings.band,
                side_by_side=True, early_key="path_energies_ha")

    def set_up(self, request: Request, problem: Problem, options: BandOptions,
               constraints: Constraints) -> tuple[Problem, dict[str, np.ndarray]]:
        assert request.atoms is not None
        path = _planned_path(problem, request.atoms, request.others[0], constraints, options.images)
        return with_room_for(problem, path), {"path": path}

    def drive(self, surface: Surface, options: BandOptions) -> None:
        solver, path = surface.solver, surface.solver.progress.arrays["path"]
        floating = _floating(solver.problem, surface.constraints)
        band = ElasticBand(surface.numbers, options.images, surface.constraints, floating)
        rows, starts = [0] * len(path), dict[int, WarmStart | None]()
        surface.fmax = options.fmax
        surface.advance(path[0])
        wanted = [len(path) - 1, *range(1, len(path) - 1)]
        while True:
            chains = [Chain({number: surface.problem_at(path[image])}, partial(starts.get, image),
                            partial(starts.__setitem__, image))
                      for number, image in enumerate(wanted, surface.number + 1)]
            with surface.side_by_side(chains):
                for image in wanted:
                    surface.advance(path[image])
                    rows[image] = surface.number
            surface.images = [_image(surface, row, at, floating) for row, at in zip(rows, path, strict=True)]
            force = float(band.look(surface.images).max())
            settled = force < options.fmax and band.climbing
            iterations = sum(surface.record["iterations"][[rows[image] for image in wanted]])
            _report(surface, band, force, settled, iterations)
            surface.home, surface.home_start = surface.record["positions"][rows[band.top]], starts.get(band.top)
            number, wanted = len(surface.steps) - 1, list(range(1, len(path) - 1))
            if settled and not surface.behind:
                break
            if number >= options.steps and not surface.behind:
                raise Halt(f"The band's largest force is {force:.1e} Ha/Bohr after {number} steps, and fmax is "
                           f"{options.fmax:g}. Raise --steps; if the force has stopped falling, give more --images.")
            path = band.step()
        if band.top in (0, len(path) - 1):
            solver.warn(["The energy is highest at an end of the path, so there is no saddle point on it. Relax both "
                         "ends, and give more --images if the barrier may be narrow."])

    def result(self, surface: Surface, shared: dict[str, Any]) -> ReactionPath:
        shared["atoms"] = max(surface.images, key=Atoms.get_potential_energy, default=shared["atoms"])
        return ReactionPath(**shared, images=tuple(surface.images))

    def methods(self, values: dict[str, Any]) -> str:
        return ("Reaction paths were found by the climbing-image nudged elastic band [[G. Henkelman, B. P. Uberuaga "
                f"and H. Jónsson, J. Chem. Phys. 113, 9901 (2000)]], with {values['options']['images']} images between "
                f"the ends, until no force exceeded {values['options']['fmax_ha_bohr']:g} Ha/Bohr.")

    def summary(self, result: ReactionPath) -> str:
        if not result.images:
            return ""
        steps, rises = len(result.steps) - 1, result.energies - result.energies[0]
        lines = [f"\n{'Converged in' if result.converged else 'NOT CONVERGED after'} {steps} steps",
                 "Image        energy (Ha)   from the start (kcal/mol)"]
        for image, (energy, rise) in enumerate(zip(result.energies, rises, strict=True)):
            remark = "   highest" * (image == result.saddle_image)
            lines.append(f"{image:5d} {energy:18.8f} {rise * KCAL_MOL:14.2f}{remark}")
        lines.append("")
        changes = {"Barrier": rises.max(), "Reverse barrier": rises.max() - rises[-1], "Reaction energy": rises[-1]}
        for name, value in changes.items():
            lines.append(f"  {name:15} {value:12.6f} Ha   ({value * KCAL_MOL:.2f} kcal/mol, {value * Hartree:.3f} eV)")
        if result.converged and result.saddle_image:
            lines.append(f"\nSaddle point (Å), which is --frame {result.saddle_image} of the trajectory")
            lines += [*listed_geometry(result), "`saddle` refines it, from that frame, the store or the JSON."]
        return "\n".join(lines)


def _planned_path(problem: Problem, start: Atoms, end: Atoms, constraints: Constraints, images: int) -> np.ndarray:
    check_atoms(end)
    if end.get_chemical_symbols() != start.get_chemical_symbols():
        raise InputError(f"The start is {start.symbols} and the end is {end.symbols}. A path takes each atom from one "
                         "to the other, so give both the same atoms in the same order.")
    first, last = (stored_charge_and_spin(atoms) for atoms in (start, end))
    for name, value in last.items():
        if value != first.get(name, getattr(problem.settings, name) or 0):
            raise InputError(f"The end has {name} = {value:g}, and the start does not. Give both the same {name}.")
    move = end.positions / Bohr - problem.positions
    if abs(move - constraints.project(move)).max() > SAME_STRUCTURE:
        raise InputError("A fixed atom is not at the same place in the start and the end. Free it, or move it there.")
    idle, floating = constraints.idle_motions(problem.positions, turning=False), _floating(problem, constraints)
    move = constraints.project(move) - (idle @ (move.ravel() @ idle)).reshape(move.shape)
    goal = aligned(problem.positions + move, problem.positions)[0] if floating else problem.positions + move
    if abs(goal - problem.positions).max() < SAME_STRUCTURE:
        raise InputError("The start and the end are the same structure, with the atoms in the same order. Give two.")
    return first_path(start.numbers, problem.positions, goal, images, constraints, floating)


def _floating(problem: Problem, constraints: Constraints) -> bool:
    return not (constraints or problem.settings.field)


def _image(surface: Surface, row: int, positions: np.ndarray, floating: bool) -> Atoms:
    """For ASE. The end has been turned since it was solved, and its forces turn with it."""
    record = surface.record
    image = Atoms(surface.solver.problem.symbols, positions * Bohr, masses=surface.solver.progress.arrays["masses"])
    surface.constraints.apply(surface.stated(image))
    forces = surface.constraints.without_idle(record["forces"][row], record["positions"][row], surface.numbers,
                                              floating)
    if row == 1 and floating:
        forces = forces @ aligned(record["positions"][row], positions)[1]
    energy = record["free_energy"][row] * Hartree
    image.calc = SinglePointCalculator(image, energy=energy, free_energy=energy, forces=forces * (Hartree / Bohr))
    return image


def _report(surface: Surface, band: ElasticBand, force: float, settled: bool, iterations: int) -> None:
    solver, images, number = surface.solver, surface.images, len(surface.steps)
    for name, end in ("start", images[0]), ("end", images[-1]):
        if (left := largest_force(end.get_forces()) * Bohr / Hartree) > RELAXED:
            solver.warn([f"The {name} is not relaxed: its largest force is {left:.1e} Ha/Bohr. The barrier is counted "
                         "from it as it stands, so relax it with the same settings."])
    surface.trajectory.frames = 0  # the file has the latest path alone
    for index, image in enumerate(images):
        image.info |= {"image": index, "step": number, "relaxed": settled}
        surface.trajectory.write(image)
    top = images[band.top]
    step = Step(solver.progress.task, number, top.get_potential_energy() / Hartree, force, top.positions / Bohr,
                int(iterations), barrier=(top.get_potential_energy() - images[0].get_potential_energy()) / Hartree)
    surface.add_step(step, Finding("band", _profile(images)))


def _profile(images: list[Atoms] | tuple[Atoms, ...]) -> dict[str, Any]:
    """The energy along the path, and its slope there."""
    path = np.array([image.positions / Bohr for image in images])
    tangents = np.gradient(path, axis=0)
    pulls = [np.vdot(image.get_forces(), tangent) / np.linalg.norm(tangent)
             for image, tangent in zip(images, tangents, strict=True)]
    return {"path_positions_bohr": path.tolist(), "path_distances_bohr": distances_along(path).tolist(),
            "path_energies_ha": [float(image.get_potential_energy() / Hartree) for image in images],
            "path_slopes_ha_bohr": [float(-pull * Bohr / Hartree) for pull in pulls]}
