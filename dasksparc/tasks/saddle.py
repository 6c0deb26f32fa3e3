"""From a guess to the transition state near it, and from there down to the two minima that it joins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from pydantic import Field

from dasksparc.errors import InputError
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.motion.ascent import Ascent
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.settings import Options
from dasksparc.tasks.interface import Request
from dasksparc.tasks.stepping.descent import PATH_FMAX, check_steps, descend
from dasksparc.tasks.stepping.record import Halt
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.room import with_room_for
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.task import SteppingTask, final_summary, method_of
from dasksparc.views import findings
from dasksparc.views.findings import KCAL_MOL
from dasksparc.views.panels import Page

PUSH = 0.25  # Bohr, off the saddle point
LEEWAY = 2.0  # Bohr, for the way down, on which a molecule may come apart


class SaddleOptions(Options):
    follow: bool = Field(False, description="Then go down both ways, to the minima that the saddle point joins.")
    fmax: float = Field(2e-4, gt=0, description="The largest force that may remain on an atom, in Ha/Bohr. Default: "
                                                "2e-4 at normal accuracy.")
    steps: int = Field(100, ge=0, description="The most steps to the saddle point, and to each minimum. Default: 100.")


@dataclass(frozen=True, eq=False, repr=False)
class TransitionState(TaskResult):
    """`atoms` and `final` are the saddle point's."""

    mode: np.ndarray  # (atoms, 3), of unit length: the direction that was climbed
    gradients: int  # SCFs on the way to the saddle point, with the probes
    minima: tuple[Atoms, ...]  # those that were reached, with their energies

    @property
    def barriers(self) -> list[float]:
        """From each minimum."""
        return [self.free_energy - atoms.get_potential_energy() / Hartree for atoms in self.minima]

    def findings(self) -> dict[str, Any]:
        return {"reaction_mode": self.mode.tolist(), "gradients": self.gradients, "barriers_ha": self.barriers,
                "minima_energies_ha": [atoms.get_potential_energy() / Hartree for atoms in self.minima],
                "minima_positions_bohr": [(atoms.positions / Bohr).tolist() for atoms in self.minima]}


class SaddleSearch(SteppingTask):
    """Refine a guess at a transition state. It needs no Hessian; `vibrations` then confirms the one imaginary mode."""

    options = SaddleOptions
    page = Page("saddle point", ("steps", "force", "residual", "phases", "levels"), search="saddle search",
                finding="saddle", show=findings.saddle)
    in_lists = holds = True

    def default_choices(self, settings: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
        return {"fmax": PATH_FMAX[method_of(settings).accuracy]}

    def default_settings(self, atoms: Atoms, settings: dict[str, Any], options: Any) -> dict[str, Any]:
        """The probes subtract forces."""
        return {"tolerance": min(super().default_settings(atoms, settings, options)["tolerance"], 1e-5)}

    def set_up(self, request: Request, problem: Problem, options: SaddleOptions,
               constraints: Constraints) -> tuple[Problem, dict[str, np.ndarray]]:
        problem = super().set_up(request, problem, options, constraints)[0]
        idle = constraints.idle_motions(problem.positions, not problem.settings.field).shape[1]
        if len(constraints.free) <= idle + len(constraints.held):
            raise InputError("The constraints leave nothing free to climb along. Free a coordinate.")
        return with_room_for(problem, problem.positions[None], LEEWAY) if options.follow else problem, {}

    def drive(self, surface: Surface, options: SaddleOptions) -> None:
        atoms, surface.internal = surface.start(), True
        ascent = self._climb(surface, atoms, options)
        if not options.follow:
            return
        top, mode = surface.row, ascent.modes()[1][:, 0]
        if not surface.notes("top"):
            surface.noted("top", top)
        surface.images.append(surface.last_frame())
        try:
            for sign in -1, 1:
                descend(surface, atoms, ascent.reach(sign * PUSH * mode / ascent.length(mode)),
                        PATH_FMAX[surface.solver.problem.settings.accuracy], options.steps, False, careful=True,
                        midway=True)
                surface.images.append(surface.last_frame())
        finally:
            surface.home = surface.record["positions"][top]
            surface.trajectory.write(surface.images[0])  # so that its last frame is the next task's input

    def _climb(self, surface: Surface, atoms: Atoms, options: SaddleOptions) -> Ascent:
        ascent, positions = Ascent(surface.numbers, surface.constraints, surface.turning), atoms.positions / Bohr
        surface.fmax = options.fmax
        while True:
            ascent.visit(surface.arrive(positions))
            ascent.look_around(surface.probe)
            surface.found = {"mode": ascent.modes()[1][:, 0], "gradients": surface.number + 1}
            still = surface.largest_force < options.fmax
            surface.report(atoms, relaxed=still and ascent.curves_down)
            if surface.row in surface.notes("top") or still and ascent.curves_down and not surface.behind:
                return ascent
            if still and len(surface.steps) > options.steps and not surface.behind:
                raise Halt("The forces vanish, but the energy curves up in every direction that was tried. Start "
                           "nearer the barrier: from the top of a scan or a band.")
            check_steps(surface, len(surface.steps) - 1, options.fmax, options.steps)
            positions = ascent.step()

    def result(self, surface: Surface, shared: dict[str, Any]) -> TransitionState:
        mode = np.zeros(shared["final"].positions.shape)
        if found := surface.found.get("mode", np.zeros(0)).tolist():
            mode.flat[surface.constraints.free] = found / np.linalg.norm(found)
        shared["atoms"], *minima = surface.images or [shared["atoms"]]
        return TransitionState(**shared, mode=mode, gradients=surface.found.get("gradients", 0), minima=tuple(minima))

    def methods(self, values: dict[str, Any]) -> str:
        return ("Transition states were found by following the lowest mode of an updated model Hessian, until no force "
                f"exceeded {values['options']['fmax_ha_bohr']:g} Ha/Bohr.")

    def summary(self, result: TransitionState) -> str:
        lines = [f"\n{'Saddle point found with' if result.converged else 'NOT CONVERGED after'} {result.gradients} "
                 "gradients", *final_summary(result)]
        for atoms, barrier in zip(result.minima, result.barriers, strict=True):
            lines.append(f"A minimum lies {barrier * KCAL_MOL:.2f} kcal/mol below it: --frame {atoms.info['step']} of "
                         "the trajectory.")
        return "\n".join(lines)
