"""Downhill until no atom feels more than a given force."""

from typing import Annotated, Any, Literal

from ase.optimize import BFGS, FIRE, LBFGS
from pydantic import Field

from dasksparc.physics.motion.conjugate_gradients import ConjugateGradients
from dasksparc.physics.motion.quasi_newton import InternalQuasiNewton
from dasksparc.settings import Options
from dasksparc.tasks.interface import ANY_CASE, given
from dasksparc.tasks.run import scf_summary
from dasksparc.tasks.stepping.record import Halt
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.task import SteppingTask, listed_positions, method_of
from dasksparc.views.panels import Page

OPTIMIZERS = {"bfgs": BFGS, "lbfgs": LBFGS, "fire": FIRE, "cg": ConjugateGradients}
FMAX = {"low": 5e-4, "normal": 3e-5, "high": 1e-5}  # Ha/Bohr, by accuracy; the paper's forces are too rough for these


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
    in_lists = several_inputs = takes_lone_atom = True

    def default_choices(self, settings: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
        method = method_of(settings)
        usual: dict[str, Any] = {"fmax": FMAX[method.accuracy]} if method.smooth else {"optimizer": "bfgs"}
        return usual | given({"optimizer": stored.get("optimizer")})

    def drive(self, surface: Surface, options: RelaxOptions) -> None:
        atoms, surface.internal = surface.start(), options.optimizer == "internal"
        if surface.internal:
            optimizer = InternalQuasiNewton(atoms, surface.turning, logfile=None)
        else:
            optimizer = OPTIMIZERS[options.optimizer](atoms, logfile=None)
        while True:
            atoms.get_forces()
            relaxed = surface.largest_force < options.fmax
            surface.report(atoms, relaxed=relaxed)
            if relaxed and not surface.behind:
                return
            number = surface.number
            if number >= options.steps and not surface.behind:
                raise Halt(f"The largest force is {surface.largest_force:.1e} Ha/Bohr after {number} steps, and fmax "
                           f"is {options.fmax:g}. Raise --steps; if the force has stopped falling, use a finer "
                           "--spacing.")
            optimizer.step()
            if not surface.check_state(atoms):
                raise Halt(f"The optimiser no longer moves the atoms, at a force of {surface.largest_force:.1e} "
                           "Ha/Bohr. Give a larger --fmax.")

    def result(self, surface: Surface, shared: dict[str, Any]) -> Relaxation:
        return Relaxation(**shared)

    def summary(self, result: Relaxation) -> str:
        steps = max(len(result.steps) - 1, 0)
        return "\n".join([
            f"\n{'Relaxed in' if result.converged else 'NOT CONVERGED after'} {steps} steps",
            f"  Force left     {result.largest_force:16.6f} Ha/Bohr, along the free coordinates",
            scf_summary(result.final).strip().partition("\n")[2],
            "\nPositions (Bohr)",
            *listed_positions(result),
        ])
