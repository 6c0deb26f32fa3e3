"""Atomic charges that best give the molecule's electrostatic potential, at its net charge.

The points are those of Merz and Kollman (J. Comput. Chem. 11, 431): four shells around the atoms, at 1.4 to 2 times
their radii. They are dense, so that the charges do not depend on the orientation.
"""

import numpy as np
from ase.data import vdw_radii
from ase.symbols import symbols2numbers
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.physics.analysis.electrostatics import molecular_potential
from dasksparc.physics.model.problem import Problem

RADII = {1: 1.2, 6: 1.5, 7: 1.5, 8: 1.4, 9: 1.35, 15: 1.8, 16: 1.75, 17: 1.7}  # Å; others are Bondi's
SHELLS = 1.4, 1.6, 1.8, 2.0
DENSITY = 2.0  # points/Bohr²


def fitted_charges(problem: Problem, density: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    grid, positions = problem.grid, problem.positions
    radii = np.array([RADII.get(z, np.nan_to_num(vdw_radii[z], nan=2.0)) for z in symbols2numbers(problem.symbols)])
    points = np.vstack([_exposed(positions, scale * radii / Bohr) for scale in SHELLS])
    if (inside := grid.clearance(points) > max(grid.spacing)).mean() < 0.9:
        raise InputError("The shells on which charges are fitted reach beyond the box. Run with a larger vacuum.")
    points = points[inside]
    potential = map_coordinates(molecular_potential(problem, density), ((points - grid.origin) / grid.spacing).T,
                                mode="nearest")
    coulomb, ones = 1 / np.linalg.norm(points[:, None] - positions, axis=2), np.ones((1, len(positions)))
    matrix = np.block([[coulomb.T @ coulomb, ones.T], [ones, 0.0]])
    return np.linalg.solve(matrix, np.append(potential @ coulomb, problem.settings.charge or 0.0))[:-1]


def _exposed(positions: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Points along a golden spiral on each sphere, outside all the others."""
    found = []
    for centre, radius in zip(positions, radii, strict=True):
        count = round(4 * np.pi * radius**2 * DENSITY)
        z, turns = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
        points = centre + radius * np.c_[np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z]
        found.append(points[(np.linalg.norm(points[:, None] - positions, axis=2) > radii - 1e-6).all(axis=1)])
    return np.vstack(found)
