"""Translations and rotations of the whole, which cost nothing but for the grid."""

from typing import NamedTuple

import numpy as np
from ase.data import atomic_masses
from scipy.linalg import null_space

from dasksparc.physics.analysis.symmetry import proper_rotation

LINEAR = 0.03  # Bohr: atoms this near one line, in the root mean square, have no rotation about it


def rigid_motions(positions: np.ndarray, masses: np.ndarray, turning: bool = True) -> np.ndarray:
    """Displacements (motions, atoms, 3): three translations, and the rotations about the principal axes."""
    arms = positions - masses @ positions / masses.sum()
    axes = np.linalg.eigh((masses * arms.T) @ arms)[1].T
    turns = [turn for axis in axes if np.linalg.norm(turn := np.cross(axis, arms)) > LINEAR * np.sqrt(len(arms))]
    return np.array([*(np.broadcast_to(axis, arms.shape) for axis in axes), *(turns if turning else [])])


class FreeMotions(NamedTuple):
    """The rigid motions that cost nothing."""

    moves: np.ndarray  # columns of displacements
    floating: bool  # whether all three translations are among them
    inertia: np.ndarray  # amu Bohr², of each rotation


def free_motions(
    positions: np.ndarray, masses: np.ndarray, movable: np.ndarray, field: tuple[float, ...] | None = None
) -> FreeMotions:
    """Those that leave the fixed coordinates in place. In a field, only the turn about its direction is one."""
    motions = rigid_motions(positions, masses, turning=not field)
    if field:
        turn = np.cross(field, positions - masses @ positions / masses.sum()) / np.linalg.norm(field)
        motions = np.array([*motions, turn]) if np.linalg.norm(turn) > LINEAR * np.sqrt(len(turn)) else motions
    motions = motions.reshape(len(motions), -1).T
    allowed = np.eye(motions.shape[1]) if movable.all() else null_space(motions[~movable.ravel()], rcond=1e-6)
    moves, turns = motions @ allowed, allowed[3:]
    mobility = np.linalg.eigvalsh(turns @ np.linalg.solve(moves.T * np.repeat(masses, 3) @ moves, turns.T))
    return FreeMotions(moves, bool(movable.all()), 1 / mobility[mobility > 1e-9 * mobility.max(initial=0) + 1e-14])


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
