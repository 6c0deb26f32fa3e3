"""The energy along one bond, angle or dihedral, with all else relaxed. The points take their steps side by side."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree
from pydantic import BeforeValidator, Field

from dasksparc.errors import InputError
from dasksparc.events import Finding, Step
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.held import KINDS, Held, as_texts
from dasksparc.physics.motion.quasi_newton import Descent, Visit, satisfied
from dasksparc.settings import Options
from dasksparc.tasks.interface import Request
from dasksparc.tasks.side_by_side.geometries import WarmStart, sends_orbitals
from dasksparc.tasks.stepping.descent import PATH_FMAX
from dasksparc.tasks.stepping.prefetch import Chain
from dasksparc.tasks.stepping.record import Halt
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.room import with_room_for
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.task import SteppingTask, method_of
from dasksparc.views import findings
from dasksparc.views.findings import KCAL_MOL
from dasksparc.views.panels import Page

AS_TEXT = BeforeValidator(lambda atoms: as_texts([atoms])[0])


class ScanOptions(Options):
    coordinate: Annotated[str, AS_TEXT] = Field("", description="Two to four atoms, counted from 0, as in 2,0,1,3.")
    from_: float | None = Field(None, description="Its first value, in Å or degrees. Default: the input's.")
    to: float | None = Field(None, description="Its last value.")
    points: int = Field(10, ge=2, le=200, description="With both ends. Default: 10.")
    fmax: float = Field(2e-4, gt=0, description="The largest force that may remain on an atom, in Ha/Bohr. Default: "
                                                "2e-4 at normal accuracy.")
    steps: int = Field(100, ge=0, description="The most steps for each point. Default: 100.")


@dataclass(frozen=True, eq=False, repr=False)
class Scan(TaskResult):
    """`atoms` and `final` are the highest point's, and each of `steps` is a round of all that still move."""

    values: np.ndarray  # Å or degrees
    images: tuple[Atoms, ...]  # one for each value, or none if the first round was not solved

    @property
    def energies(self) -> np.ndarray:
        return np.array([image.get_potential_energy() / Hartree for image in self.images])

    def findings(self) -> dict[str, Any]:
        return _profile(self.options["coordinate"], self.values, self.images)


class RelaxedScan(SteppingTask):
    """Relax the structure at each value of a bond, an angle or a dihedral."""

    options = ScanOptions
    page = Page("scan", ("band", "force"), search="scan", finding="scan", show=findings.scan, side_by_side=True,
                early_key="scan_energies_ha")
    holds = True

    def default_choices(self, settings: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
        return {"fmax": PATH_FMAX[method_of(settings).accuracy]}

    def set_up(self, request: Request, problem: Problem, options: ScanOptions,
               constraints: Constraints) -> tuple[Problem, dict[str, np.ndarray]]:
        """Each point's first geometry is led from its neighbour's, outward from the one nearest the input."""
        if not options.coordinate or "=" in options.coordinate or options.to is None:
            raise InputError("A scan needs its atoms and its end, as in --coordinate 2,0,1,3 --from 0 --to 180.")
        assert request.atoms is not None
        own = Held.of(options.coordinate, problem.positions)
        now = own.value / KINDS[len(own.atoms)][2]
        values = np.linspace(now if options.from_ is None else options.from_, options.to, options.points)
        nearest = int(abs(values - now if len(own.atoms) < 4 else (values - now + 180) % 360 - 180).argmin())
        path = np.tile(problem.positions, (len(values), 1, 1))
        for point in *range(nearest, len(values)), *range(nearest - 1, -1, -1):
            path[point] = satisfied(request.atoms.numbers, constraints.holding(own.at(values[point])),
                                    path[point - np.sign(point - nearest)])
        return with_room_for(problem, path).moved(path[0]), {"path": path, "values": values}

    def drive(self, surface: Surface, options: ScanOptions) -> None:
        arrays = surface.solver.progress.arrays
        path, own = arrays["path"].copy(), Held.of(options.coordinate, arrays["path"][0])
        descents = [Descent(surface.numbers, surface.constraints.holding(own.at(value)), surface.turning)
                    for value in arrays["values"]]
        starts, images, left = dict[int, WarmStart | None](), dict[int, Atoms](), np.full(len(path), np.inf)
        surface.internal, surface.fmax, moving = True, options.fmax, list(range(len(path)))
        while True:
            first = [] if images else moving[:1]  # which the run's own solver takes
            chains = [Chain({number: surface.problem_at(path[point])}, partial(starts.get, point),
                            partial(starts.__setitem__, point) if sends_orbitals(surface.solver.problem) else None)
                      for number, point in enumerate(moving, surface.number + 1) if point not in first]
            for point in first:
                images[point] = _solved(surface, descents[point], path[point])
            with surface.side_by_side(chains):
                images |= {point: _solved(surface, descents[point], path[point]) for point in moving[len(first) :]}
            for point in moving:
                left[point] = descents[point].length(descents[point].visits[-1].gradient)
                path[point] = descents[point].step()
            surface.images = [images[point] for point in range(len(path))]
            top = _report(surface, options, left, sum(surface.record["iterations"][: surface.row + 1][-len(moving) :]))
            surface.home, surface.home_start = descents[top].visits[-1].positions, starts.get(top)
            if not (moving := _next_round(surface, options, left)):
                break
        surface.constraints = descents[top].constraints

    def result(self, surface: Surface, shared: dict[str, Any]) -> Scan:
        shared["atoms"] = max(surface.images, key=Atoms.get_potential_energy, default=shared["atoms"])
        return Scan(**shared, values=surface.solver.progress.arrays["values"], images=tuple(surface.images))

    def methods(self, values: dict[str, Any]) -> str:
        return ("At each value of the scanned coordinate, all others were relaxed until no force exceeded "
                f"{values['options']['fmax_ha_bohr']:g} Ha/Bohr.")

    def summary(self, result: Scan) -> str:
        if not result.images:
            return ""
        kind, unit, _ = KINDS[len(re.split("[,-]", result.options["coordinate"]))]
        lines = [f"\n{'Converged in' if result.converged else 'NOT CONVERGED after'} {len(result.steps) - 1} steps",
                 f"Frame {f'{kind} ({unit})':>13}       energy (Ha)   above the lowest (kcal/mol)"]
        for frame, (value, energy, image) in enumerate(zip(result.values, result.energies, result.images, strict=True)):
            lines.append(f"{frame:5d} {value:13.4f} {energy:17.8f} {(energy - result.energies.min()) * KCAL_MOL:14.2f}"
                         f"{'' if image.info['relaxed'] else '   NOT CONVERGED'}")
        return "\n".join(lines)


def _solved(surface: Surface, descent: Descent, positions: np.ndarray) -> Atoms:
    """Takes one point to its next geometry, and gives that for ASE."""
    surface.advance(positions)
    energy = float(surface.record["free_energy"][surface.row])
    forces = descent.constraints.without_idle(surface.record["forces"][surface.row], positions, surface.numbers,
                                              surface.turning)
    descent.visit(Visit(positions.copy(), energy, -forces.flat[descent.free]))
    image = surface.stated(Atoms(surface.numbers, positions * Bohr, masses=surface.solver.progress.arrays["masses"]))
    surface.constraints.apply(image)
    image.calc = SinglePointCalculator(image, energy=energy * Hartree, free_energy=energy * Hartree,
                                       forces=forces * (Hartree / Bohr))
    return image


def _next_round(surface: Surface, options: ScanOptions, left: np.ndarray) -> list[int]:
    """The points that go on. A replay has those that went on then, whatever fmax is now."""
    taken, rounds = len(surface.steps) - 1, surface.notes("rounds")
    if taken < len(rounds):
        return list(rounds[taken])
    if (moving := np.flatnonzero(left >= options.fmax).tolist()) and taken >= options.steps:
        raise Halt(f"{len(moving)} point(s) of the scan have forces of up to {left.max():.1e} Ha/Bohr after {taken} "
                   f"steps, and fmax is {options.fmax:g}. Raise --steps.")
    if moving:
        surface.noted("rounds", moving)
    return moving


def _report(surface: Surface, options: ScanOptions, left: np.ndarray, iterations: int) -> int:
    """Returns the highest point."""
    solver, images, values = surface.solver, surface.images, surface.solver.progress.arrays["values"]
    surface.trajectory.frames = 0  # the file has each point's latest geometry
    for image, value, force in zip(images, values, left, strict=True):
        image.info |= {"scan_value": float(value), "relaxed": bool(force < options.fmax)}
        surface.trajectory.write(image)
    top = int(np.argmax([image.get_potential_energy() for image in images]))
    step = Step(solver.progress.task, len(surface.steps), images[top].get_potential_energy() / Hartree,
                float(left.max()), images[top].positions / Bohr, int(iterations))
    surface.add_step(step, Finding("scan", _profile(options.coordinate, values, images)))
    return top


def _profile(coordinate: str, values: np.ndarray, images: list[Atoms] | tuple[Atoms, ...]) -> dict[str, Any]:
    atoms = [int(atom) for atom in re.split("[,-]", coordinate)]
    return {"scan_atoms": atoms, "scan_unit": "angstrom" if len(atoms) == 2 else "degree",
            "scan_values": values.tolist(),
            "scan_energies_ha": [float(image.get_potential_energy() / Hartree) for image in images],
            "scan_converged": [image.info["relaxed"] for image in images],
            "scan_positions_bohr": [(image.positions / Bohr).tolist() for image in images]}
