"""Exact exchange on trial vectors of one spin: the ground state's operator, and that operator's change.

    (A x)_i = -Σ_j φ_j K[φ_j x_i] - Σ_j x_j K[φ_j φ_i]          (B x)_i = -Σ_j φ_j K[x_j φ_i]

One solve of φ_j x_i serves both A and B. That charge and all that feels it lie where the occupied orbitals do, so it
has a small box. The pairs φ_j φ_i need the whole grid, and each is solved once for all the vectors.
"""

import numpy as np

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.exchange.plan import enclosing_box
from dasksparc.physics.exchange.solver import PairSolver
from dasksparc.physics.kernels import recycling
from dasksparc.physics.response.reference import SINGLE, Space

OUTSIDE = 1e-4  # of an occupied orbital's weight, beyond each face of the small box


def exchange_actions(
    interaction: Interaction, space: Space, occupied: np.ndarray, vectors: dict[int, np.ndarray]
) -> np.ndarray:
    """A's and B's, as (occupied, 2, vectors, width). `vectors` has the rows of each orbital whose rows are not zero."""
    count, solver = len(next(iter(vectors.values()))), PairSolver(interaction, space.domain, SINGLE)
    actions = recycling.empty((len(occupied), 2, count, space.width), SINGLE)
    actions[:] = 0
    for i, rows in vectors.items():
        for j in (j for j in range(len(occupied)) if j <= i or j not in vectors):
            solver.solve(occupied[i], occupied[j], (0, 0, 0), space.domain.grid.shape)
            for vector, (x, y) in enumerate(zip(rows, vectors.get(j, rows), strict=True)):
                solver.add((-(j < i and j in vectors), -1), actions[i, 0, vector], actions[j, 0, vector], on=(x, y))
    corner, shape = enclosing_box(space.domain, occupied, OUTSIDE)
    for i, rows in vectors.items():
        for vector, j in np.ndindex(count, len(occupied)):
            solver.solve(rows[vector], occupied[j], corner, shape)
            solver.add((-1, -1), actions[i, 0, vector], actions[j, 1, vector], on=(occupied[i], occupied[j]))
    return actions


def exchange_among(interaction: Interaction, space: Space, occupied: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The matrix of the ground state's operator among other orbitals."""
    solver, actions = PairSolver(interaction, space.domain, SINGLE), np.zeros_like(others)
    box = enclosing_box(space.domain, occupied, OUTSIDE) if len(occupied) else ((), ())
    for a, j in np.ndindex(len(others), len(occupied)):
        solver.solve(others[a], occupied[j], *box)
        solver.add((-1, 0), actions[a], actions[a])
    return actions @ others.T
