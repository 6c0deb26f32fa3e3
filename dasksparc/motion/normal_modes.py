"""Harmonic vibrations, from central differences of the forces and of the dipole.

    H_ij = -∂f_j/∂x_i          M^-½ H M^-½ e = ω² e          I = N_A / (12 ε₀ c²) |∂μ/∂Q|²
"""

from functools import cache
from itertools import product

import numpy as np
from ase.units import Hartree, _amu, _c, _e, _eps0, _me, _Nav, invcm
from scipy.linalg import null_space

from dasksparc.many.geometries import seed_has_orbitals
from dasksparc.motion.options import VibrationOptions
from dasksparc.motion.rigid import rigid_motions
from dasksparc.motion.surface import RELAXED, Surface
from dasksparc.motion.survey import Chain

KM_PER_MOL = _Nav * _e**2 / (12 * _eps0 * _c**2 * _amu) / 1000  # for each e²/amu


def displace(surface: Surface, options: VibrationOptions) -> None:
    """The structure, each free coordinate moved both ways, and the structure again, so that the run ends with it."""
    atoms, centre = surface.start(), surface.solver.progress.arrays["start"]

    def visit(positions: np.ndarray) -> None:
        surface.advance(positions)
        surface.report(atoms)

    visit(centre)
    surface.home = centre
    if surface.largest_force > RELAXED:
        surface.solver.warn([f"The structure is not relaxed: its largest force is {surface.largest_force:.1e} Ha/Bohr. "
                             "Harmonic frequencies hold at a stationary point, so relax it with the same settings."])
    moved = []
    for number, (coordinate, sign) in enumerate(product(np.flatnonzero(surface.movable), (1, -1)), 1):
        positions = centre.copy()
        positions.flat[coordinate] += sign * options.displacement
        moved.append((number, surface.problem_at(positions)))
    # The move back is nearly the mirror image of the move forth, which so gives it a very good start.
    seed, length = cache(surface.seed), 2 if seed_has_orbitals(surface.solver.problem) else 6
    with surface.side_by_side([Chain(dict(moved[i : i + length]), seed) for i in range(0, len(moved), length)]):
        for _, problem in moved:
            visit(problem.positions)
    visit(centre)


def hessian(forces: np.ndarray, movable: np.ndarray, displacement: float, sum_rule: bool = False) -> np.ndarray:
    """Among the free coordinates, from the forces at all the geometries of `displace`.

    The grid's ripple adds to each atom's own stiffness alone. By the `sum_rule`, which holds if all atoms are free,
    that stiffness balances the others' response instead.
    """
    free = forces[1:-1, movable]
    slopes = (free[1::2] - free[::2]) / (2 * displacement)
    if sum_rule:
        blocks, own = slopes.reshape(len(movable), 3, len(movable), 3), np.arange(len(movable))
        blocks[own, :, own] -= blocks.sum(axis=2)
        slopes = blocks.reshape(slopes.shape)
    return (slopes + slopes.T) / 2


def normal_modes(
    hessian: np.ndarray, positions: np.ndarray, masses: np.ndarray, movable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in 1/cm, negative if imaginary, and displacements (modes, atoms, 3) of unit length.

    A free molecule's translations and rotations are left out: their only stiffness is the grid's.
    """
    roots = np.sqrt(np.broadcast_to(masses[:, None], movable.shape)[movable] * _amu / _me)
    basis = _internal_motions(positions, masses) if movable.all() else np.eye(len(roots))
    squares, vectors = np.linalg.eigh(basis.T @ (hessian / np.outer(roots, roots)) @ basis)
    modes = np.zeros((len(squares), *movable.shape))
    modes[:, movable] = (basis @ vectors).T / roots
    modes /= np.linalg.norm(modes, axis=(1, 2), keepdims=True)
    return np.sign(squares) * np.sqrt(abs(squares)) * Hartree / invcm, modes


def intensities(dipoles: np.ndarray, displacement: float, modes: np.ndarray, masses: np.ndarray,
                movable: np.ndarray) -> np.ndarray:
    """In km/mol, from the dipoles at all the geometries of `displace`."""
    slopes = (dipoles[1:-1:2] - dipoles[2:-1:2]) / (2 * displacement)
    return KM_PER_MOL * np.sum((modes[:, movable] @ slopes) ** 2, axis=1) / (np.sum(modes**2, axis=2) @ masses)


def _internal_motions(positions: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Orthonormal columns, in mass-weighted coordinates."""
    return null_space((np.sqrt(masses)[:, None] * rigid_motions(positions, masses)).reshape(-1, positions.size))
