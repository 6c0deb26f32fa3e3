"""Translations and rotations of the whole, which cost nothing but for the grid."""

import numpy as np
from ase.data import atomic_masses

from dasksparc.physics.analysis.symmetry import proper_rotation

LINEAR = 0.03  # Bohr: atoms this near one line, in the root mean square, have no rotation about it


def rigid_motions(positions: np.ndarray, masses: np.ndarray, turning: bool = True) -> np.ndarray:
    """Displacements (motions, atoms, 3): three translations, and the rotations about the principal axes."""
    arms = positions - masses @ positions / masses.sum()
    axes = np.linalg.eigh((masses * arms.T) @ arms)[1].T
    turns = [turn for axis in axes if np.linalg.norm(turn := np.cross(axis, arms)) > LINEAR * np.sqrt(len(arms))]
    return np.array([*(np.broadcast_to(axis, arms.shape) for axis in axes), *(turns if turning else [])])


def aligned(positions: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The structure moved rigidly as near to the target as it goes, and the matrix that turns its row vectors.

    There is a slight bias against turning: any turn about the axis of a linear molecule fits as well.
    """
    arms, centre = positions - positions.mean(axis=0), target.mean(axis=0)
    turn = proper_rotation(arms.T @ (target - centre) + 1e-4 * np.sum(arms**2) * np.eye(3))
    return arms @ turn + centre, turn


def mass_weighted(motions: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The forces that drive rigid motions. The grid pulls on heavy atoms most, so each has a share by its mass."""
    return np.repeat(atomic_masses[numbers], 3)[:, None] * motions
