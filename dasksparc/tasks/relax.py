"""Downhill until no atom feels more than a given force."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from ase.optimize import BFGS, FIRE, LBFGS
from ase.units import Bohr
from pydantic import Field

from dasksparc.errors import InputError
from dasksparc.physics.motion.conjugate_gradients import ConjugateGradients
from dasksparc.settings import Options
from dasksparc.tasks.interface import ANY_CASE, Plan, Request, given
from dasksparc.tasks.stepping.descent import FMAX, check_steps, descend, stuck
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.task import SteppingTask, final_summary, method_of
from dasksparc.views.panels import Page

OPTIMIZERS = {"bfgs": BFGS, "lbfgs": LBFGS, "fire": FIRE, "cg": ConjugateGradients}
TESTS = "tests_minimum"  # among the progress's values. A store without it was begun when no end was tested.


class RelaxOptions(Options):
    optimizer: Annotated[Literal["internal", "bfgs", "lbfgs", "fire", "cg"], ANY_CASE] = Field(
        "internal", description="internal (default), bfgs (default for the paper's discretisation), lbfgs, fire or cg.")
    fmax: float = Field(5e-4, gt=0, description="The largest force that may remain on an atom, in Ha/Bohr. Default: "
                                                "3e-5 at normal accuracy; 5e-4 for the paper's discretisation.")
    steps: int = Field(200, ge=0, description="The most geometries to try after the first. Default: 200.")


class Relaxation(TaskResult):
    """`atoms` is the relaxed structure."""


class Relax(SteppingTask):
    """Move the atoms to the nearest minimum of the energy. By default the SCF's tolerance is a tenth of fmax."""

    options = RelaxOptions
    page = Page("relaxation", ("steps", "force", "residual", "phases", "levels"), search="relaxation")
    in_lists = several_inputs = takes_lone_atom = holds = True

    def default_choices(self, settings: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
        method = method_of(settings)
        usual: dict[str, Any] = {"fmax": FMAX[method.accuracy]} if method.smooth else {"optimizer": "bfgs"}
        return usual | given({"optimizer": stored.get("optimizer")})

    def complete(self, plan: Plan, request: Request, options: Any, trajectory: Path | None) -> Plan:
        plan = super().complete(plan, request, options, trajectory)
        if options.optimizer != "internal" and "held_atoms" in plan.progress.arrays:
            raise InputError(f"{options.optimizer} cannot hold a bond or an angle. Give --optimizer internal.")
        return replace(plan, progress=replace(plan.progress, values=plan.progress.values | {TESTS: True}))

    def drive(self, surface: Surface, options: RelaxOptions) -> None:
        atoms = surface.start()
        if options.optimizer == "internal":
            descend(surface, atoms, atoms.positions / Bohr, options.fmax, options.steps,
                    surface.solver.progress.values.get(TESTS, False))
            return
        surface.fmax = options.fmax
        optimizer = OPTIMIZERS[options.optimizer](atoms, logfile=None)
        while True:
            atoms.get_forces()
            relaxed = surface.largest_force < options.fmax
            surface.report(atoms, relaxed=relaxed)
            if relaxed and not surface.behind:
                return
            check_steps(surface, surface.number, options.fmax, options.steps)
            optimizer.step()
            if not surface.check_state(atoms):
                raise stuck(surface)

    def result(self, surface: Surface, shared: dict[str, Any]) -> Relaxation:
        return Relaxation(**shared)

    def methods(self, values: dict[str, Any]) -> str:
        return f"Structures were relaxed until no force exceeded {values['options']['fmax_ha_bohr']:g} Ha/Bohr."

    def summary(self, result: Relaxation) -> str:
        steps = max(len(result.steps) - 1, 0)
        return "\n".join([f"\n{'Relaxed in' if result.converged else 'NOT CONVERGED after'} {steps} steps",
                          *final_summary(result)])
