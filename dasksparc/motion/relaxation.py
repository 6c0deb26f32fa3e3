"""Downhill until no atom feels more than a given force."""

from ase.optimize import BFGS, FIRE, LBFGS

from dasksparc.motion.conjugate_gradients import ConjugateGradients
from dasksparc.motion.options import RelaxOptions
from dasksparc.motion.quasi_newton import InternalQuasiNewton
from dasksparc.motion.record import Halt
from dasksparc.motion.surface import Surface

OPTIMIZERS = {"bfgs": BFGS, "lbfgs": LBFGS, "fire": FIRE, "cg": ConjugateGradients}


def descend(surface: Surface, options: RelaxOptions) -> None:
    atoms = surface.start()
    if options.optimizer == "internal":
        optimizer = InternalQuasiNewton(atoms, surface.movable, not surface.solver.problem.settings.field, logfile=None)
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
            raise Halt(f"The largest force is {surface.largest_force:.1e} Ha/Bohr after {number} steps, and fmax is "
                       f"{options.fmax:g}. Raise --steps; if the force has stopped falling, use a finer --spacing.")
        optimizer.step()
        if not surface.check_state(atoms):
            raise Halt(f"The optimiser no longer moves the atoms, at a force of {surface.largest_force:.1e} Ha/Bohr. "
                       "Give a larger --fmax.")
