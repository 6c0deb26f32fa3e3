"""Harmonic vibrations, from central differences of the forces and of the dipole.

    H_ij = -∂f_j/∂x_i          M^-½ H M^-½ e = ω² e          I = N_A / (12 ε₀ c²) |∂μ/∂Q|²

A Raman activity is 45 a² + 7 γ², with the mean a and the anisotropy γ of ∂α/∂Q. Along a direction n, the
polarizability's derivative by a coordinate is the second derivative of that coordinate's force by a field along n.
"""

import numpy as np
from ase.units import Bohr, Hartree, _amu, _c, _e, _eps0, _me, _Nav, invcm
from scipy.linalg import null_space

from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.rigid import free_motions

KM_PER_MOL = _Nav * _e**2 / (12 * _eps0 * _c**2 * _amu) / 1000  # for each e²/amu
FIELD_DIRECTIONS = np.vstack([np.eye(3), (np.eye(3) + np.roll(np.eye(3), 1, axis=1)) / np.sqrt(2)])  # then xy, yz, zx


def hessian(forces: np.ndarray, constraints: Constraints, displacement: float, sum_rule: bool = False) -> np.ndarray:
    """Among the free coordinates, from the forces with each of them raised and then lowered.

    The grid's ripple adds to each atom's own stiffness alone. By the `sum_rule`, which holds if all atoms are free,
    that stiffness balances the others' response instead.
    """
    free = forces.reshape(len(forces), -1)[:, constraints.free]
    slopes = (free[1::2] - free[::2]) / (2 * displacement)
    if sum_rule:
        atoms = forces.shape[1]
        blocks, own = slopes.reshape(atoms, 3, atoms, 3), np.arange(atoms)
        blocks[own, :, own] -= blocks.sum(axis=2)
        slopes = blocks.reshape(slopes.shape)
    return (slopes + slopes.T) / 2


def normal_modes(
    hessian: np.ndarray, positions: np.ndarray, masses: np.ndarray, constraints: Constraints,
    field: tuple[float, ...] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in 1/cm, negative if imaginary, and displacements (modes, atoms, 3) of unit length.

    The translations and rotations that are free are left out: their only stiffness is the grid's.
    """
    roots = np.sqrt(np.repeat(masses, 3)[constraints.free] * _amu / _me)
    basis = null_space(roots * free_motions(positions, masses, constraints.movable, field).moves[constraints.free].T)
    squares, vectors = np.linalg.eigh(basis.T @ (hessian / np.outer(roots, roots)) @ basis)
    modes = np.zeros((len(squares), *positions.shape))
    modes.reshape(-1, positions.size)[:, constraints.free] = (basis @ vectors).T / roots
    modes /= np.linalg.norm(modes, axis=(1, 2), keepdims=True)
    return np.sign(squares) * np.sqrt(abs(squares)) * Hartree / invcm, modes


def intensities(dipoles: np.ndarray, displacement: float, modes: np.ndarray, masses: np.ndarray,
                constraints: Constraints) -> np.ndarray:
    """In km/mol, from the dipoles at the same geometries as the Hessian's forces."""
    slopes = (dipoles[::2] - dipoles[1::2]) / (2 * displacement)
    free = modes.reshape(-1, constraints.movable.size)[:, constraints.free]
    return KM_PER_MOL * np.sum((free @ slopes) ** 2, axis=1) / (np.sum(modes**2, axis=2) @ masses)


def raman_activities(
    forces: np.ndarray, strength: float, modes: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In Å⁴/amu, and the depolarisation ratios for polarised light. The forces are those in no field, and then in one
    of this strength along each of FIELD_DIRECTIONS and against it."""
    curvatures = (forces[1::2] + forces[2::2] - 2 * forces[0]) / strength**2
    along = np.einsum("nax,max->mn", curvatures, modes) / np.sqrt(np.sum(modes**2, axis=2) @ masses)[:, None]
    diagonal, following = along[:, :3], np.roll(along[:, :3], -1, axis=1)
    across = along[:, 3:] - (diagonal + following) / 2
    anisotropy = np.sum((diagonal - following) ** 2 / 2 + 3 * across**2, axis=1)
    isotropy = 45 * diagonal.mean(axis=1) ** 2
    return (isotropy + 7 * anisotropy) * Bohr**4, 3 * anisotropy / (isotropy + 4 * anisotropy + 1e-30)
