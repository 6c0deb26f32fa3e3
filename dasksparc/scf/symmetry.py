"""Turns of the electrons that leave the nuclei in place: any turn of an atom, or one about a linear molecule's axis.

They cost no energy and change no force. Yet the grid exerts a faint torque on an open shell, as it exerts a net force
on the nuclei, and the SCF would follow it for hundreds of iterations. Like that force, it is removed.
"""

from functools import cache

import numpy as np

from dasksparc.physics.grid.directions import directions
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.variables import TermSet, Variables

ON_AXIS = 1e-3  # Bohr
LOPSIDED = 5e-3  # the least relative change of the density in a turn of one radian: less is the stencil's own error


def free_axes(problem: Problem) -> np.ndarray:
    """Unit vectors, through the first atom. A field counts as an atom in its direction."""
    arms = problem.positions - problem.positions[0]
    if field := problem.settings.field:
        arms = np.vstack([arms, np.divide(field, np.linalg.norm(field))])
    if not arms.any():
        return np.eye(3)
    axis = np.linalg.svd(arms, full_matrices=False)[2][:1]
    return axis[: int(np.linalg.norm(np.cross(arms, axis), axis=1).max() < ON_AXIS)]


def free_turns(problem: Problem, terms: TermSet, values: Variables) -> np.ndarray:
    """Orthonormal rows that span what those turns do to the values."""
    if not len(axes := free_axes(problem)):
        return np.zeros((0, 0))
    grid, spins = problem.grid, problem.spins
    smooth = terms.smooth(values).fields
    slopes, arms = grid.gradient(smooth, grid.box, grid.box), np.ix_(*grid.offsets(grid.box, problem.positions[0]))
    turns = []
    for axis in axes:
        fields = np.sum([(axis[k - 2] * arms[k - 1] - axis[k - 1] * arms[k - 2]) * slopes[k] for k in range(3)], axis=0)
        matrices = _turned_matrices(terms, values.matrices, axis)
        fields[:spins] = terms.compensated(fields[:spins], terms.by_name(matrices))
        turns.append(Variables(fields, matrices).flat)
    rows = np.array(turns)
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    real = squares > (LOPSIDED * np.linalg.norm(values.flat)) ** 2
    return (vectors[:, real] / np.sqrt(squares[real])).T @ rows


def without(turns: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A change of all the values, or of the densities with which they begin, less its part along the turns."""
    if not len(turns):
        return change
    rows = turns[:, : change.size]
    return change - (np.linalg.solve(rows @ rows.T, rows @ change.ravel()) @ rows).reshape(change.shape)


def _turned_matrices(terms: TermSet, matrices: np.ndarray, axis: np.ndarray) -> np.ndarray:
    blocks = [matrices[:, :0]]
    for term, own in zip(terms.on_site, terms.by_name(matrices).values(), strict=True):
        for atom in np.flatnonzero(term.sizes).tolist():
            generator, first = np.zeros((term.sizes[atom],) * 2), 0
            for _, multiplet in term.channels(atom):
                rows = slice(first, first := first + 2 * multiplet.l + 1)
                generator[rows, rows] = np.tensordot(axis, _generators(multiplet.l), 1)
            half = generator @ term.block(atom, own)
            blocks.append((half + half.swapaxes(1, 2)).reshape(len(own), -1))
    return np.hstack(blocks)


@cache
def _generators(l: int) -> np.ndarray:
    """∫ Y_m (r × ∇) Y_m'"""
    rule = directions(2 * l + 1)
    along_theta, along_phi = rule.slopes(l).swapaxes(0, 1)
    turned = along_theta[..., None] * rule.frames[2] - along_phi[..., None] * rule.frames[1]
    return np.einsum("mp,npa->amn", rule.harmonics(l) * rule.weights, turned)
