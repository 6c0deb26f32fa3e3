"""Harmonic vibrations, from central differences of the forces.

    H_ij = -∂f_j/∂x_i          M^-½ H M^-½ e = ω² e
"""

import numpy as np
from ase.units import Bohr, Hartree, _amu, _me, invcm
from scipy.linalg import null_space

from dasksparc.motion.options import VibrationOptions
from dasksparc.motion.surface import Surface

RELAXED = 2e-3  # Ha/Bohr; a bond under this force has its frequency off by about half a percent
LINEAR = 0.03  # Bohr: atoms this near one line, in the root mean square, have no rotation about it


def displace(surface: Surface, options: VibrationOptions) -> None:
    """The structure, each free coordinate moved both ways, and the structure again, so that the run ends with it."""
    atoms = surface.start()
    centre = atoms.get_positions()

    def visit(positions: np.ndarray) -> None:
        atoms.positions = positions
        atoms.get_forces()
        surface.report(atoms)

    visit(centre)
    if surface.largest_force > RELAXED:
        surface.solver.warn([f"The structure is not relaxed: its largest force is {surface.largest_force:.1e} Ha/Bohr. "
                             "Harmonic frequencies hold at a stationary point, so relax it with the same settings."])
    for coordinate in np.flatnonzero(surface.movable):
        for sign in 1, -1:
            moved = centre.copy()
            moved.flat[coordinate] += sign * options.displacement * Bohr
            visit(moved)
    visit(centre)


def hessian(forces: np.ndarray, movable: np.ndarray, displacement: float) -> np.ndarray:
    """Among the free coordinates, from the forces at all the geometries of `displace`."""
    free = forces[1:-1, movable]
    slopes = (free[1::2] - free[::2]) / (2 * displacement)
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


def _internal_motions(positions: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Orthonormal columns, in mass-weighted coordinates."""
    arms, roots = positions - masses @ positions / masses.sum(), np.sqrt(masses)[:, None]
    axes = np.linalg.eigh((roots * arms).T @ (roots * arms))[1].T
    turns = [turn for axis in axes if np.linalg.norm(turn := np.cross(axis, arms)) > LINEAR * np.sqrt(len(arms))]
    return null_space(np.array([(roots * motion).ravel() for motion in [*axes, *turns]]))
