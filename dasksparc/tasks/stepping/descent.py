"""The way down to a minimum in internal coordinates, for each task that needs one."""

import numpy as np
from ase import Atoms

from dasksparc.physics.motion.curvature import is_symmetric, way_down
from dasksparc.physics.motion.quasi_newton import Descent
from dasksparc.tasks.stepping.record import Halt
from dasksparc.tasks.stepping.surface import Surface

FMAX = {"low": 5e-4, "normal": 3e-5, "high": 1e-5}  # Ha/Bohr, by accuracy; the paper's forces are too rough for these
PATH_FMAX = {"low": 5e-4, "normal": 2e-4, "high": 3e-5}  # the same for a scan, a saddle point and its minima
LOWER = 2e-5  # Ha, by which an end must lie below the last that was tested, to be tested too
SHORT_STEPS, SHORT_TRUST = 6, 0.2  # Bohr, for so many steps of a descent that must keep to its valley


def descend(
    surface: Surface, atoms: Atoms, positions: np.ndarray, fmax: float, steps: int, tests: bool = True,
    careful: bool = False, midway: bool = False,
) -> None:
    """With `tests`, a symmetric end is probed for a way further down, since no force would break its symmetry.

    A descent that other steps follow is `midway`. Its fmax must be one that no resume changes.
    """
    surface.internal, surface.fmax, first, tested = True, fmax, len(surface.steps), np.inf
    descent = Descent(surface.numbers, surface.constraints, surface.turning)
    while True:
        descent.visit(here := surface.arrive(positions))
        relaxed, lower = surface.largest_force < fmax, None
        due = relaxed and tests and not surface.behind and here.energy < tested - LOWER
        if due and surface.row not in surface.notes("tested") and is_symmetric(surface.numbers, positions):
            surface.noted("tested", surface.row)
        if surface.row in surface.notes("tested"):
            tested, lower = here.energy, way_down(descent, surface.probe)
        surface.report(atoms, relaxed=relaxed and lower is None)
        if relaxed and lower is None and (midway or not surface.behind):
            return
        check_steps(surface, len(surface.steps) - first - 1, fmax, steps, at_saddle=lower is not None)
        if lower is not None:
            descent, positions = Descent(surface.numbers, surface.constraints, surface.turning), lower
            continue
        if careful and len(descent.visits) <= SHORT_STEPS:
            descent.trust = min(descent.trust, SHORT_TRUST)
        if np.array_equal(positions := descent.step(), here.positions):
            raise stuck(surface)


def check_steps(surface: Surface, taken: int, fmax: float, steps: int, at_saddle: bool = False) -> None:
    if taken < steps or surface.behind:
        return
    if at_saddle:
        raise Halt(f"After {taken} steps the structure is at a saddle point, with a way down. Raise --steps.")
    raise Halt(f"The largest force is {surface.largest_force:.1e} Ha/Bohr after {taken} steps, and fmax is {fmax:g}. "
               "Raise --steps; if the force has stopped falling, use a finer --spacing.")


def stuck(surface: Surface) -> Halt:
    return Halt(f"The optimiser no longer moves the atoms, at a force of {surface.largest_force:.1e} Ha/Bohr. Give a "
                "larger --fmax.")
