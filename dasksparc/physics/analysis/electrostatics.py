"""The molecule's electrostatic potential, as a positive test charge feels it. It is zero far away.

    Φ = -Σ V_J - ∫ ρ(x') / |x - x'|

Outside its core, an ion's local pseudopotential V_J is -Z_J / r. Inside, Φ is smoother than the true potential.
"""

import numpy as np

from dasksparc.physics.grid.poisson import electrostatic_potential
from dasksparc.physics.grid.radial import Radial
from dasksparc.physics.model.problem import Problem


def molecular_potential(problem: Problem, density: np.ndarray) -> np.ndarray:
    """In Ha/e, from the density of both spins together."""
    grid = problem.grid
    local = {kind: Radial.through(kind.local, kind.step, -kind.valence) for kind in set(problem.potentials)}
    values = -electrostatic_potential(grid, density, "direct")
    for kind, position in zip(problem.potentials, problem.positions, strict=True):
        values -= local[kind].on(grid.offsets(grid.box, position))
    return values
