"""Exact exchange on trial vectors of one spin: the ground state's operator, and that operator's change.

    (A x)_i = -Σ_j φ_j K[φ_j x_i] - Σ_j x_j K[φ_j φ_i]          (B x)_i = -Σ_j φ_j K[x_j φ_i]

One solve of φ_j x_i serves both A and B. That charge and all that feels it lie where the occupied orbitals do, so it
has a small box. The pairs φ_j φ_i need the whole grid, and one solve serves all the vectors.
"""

import numpy as np

from dasksparc.physics.exchange.plan import enclosing_box
from dasksparc.physics.exchange.solver import PairSolver
from dasksparc.physics.response.reference import SINGLE, Boxes, Reference

OUTSIDE = 1e-4  # of an occupied orbital's weight, beyond each face of the small box


def exchange_actions(boxes: Boxes, spin: int, vectors: dict[int, np.ndarray]) -> list[np.ndarray]:
    """For each occupied orbital A's and B's, as (2, vectors, width). `vectors` has the rows of some orbitals.

    All rows are in their orbital's own box. Those that are zero cost nothing. A pure functional has no actions.
    """
    if not boxes.near.interaction:
        return []
    count, orbitals = len(next(iter(vectors.values()))), range(boxes.near.spins[spin].count)
    live = {i: np.flatnonzero(rows.any(axis=1)).tolist() for i, rows in vectors.items()}
    actions = [np.zeros((2, count, boxes.of(spin, i).space.width), SINGLE) for i in orbitals]
    for reference in {boxes.near, boxes.far}:
        space, occupied = reference.space, reference.spins[spin].occupied
        solver, own = _solver(reference), [i for i in orbitals if boxes.of(spin, i) is reference]
        for i in (i for i in vectors if live[i]):
            rows = space.taken(vectors[i][live[i]], boxes.of(spin, i).space)
            for j in own:
                solver.solve(occupied[i], occupied[j], (0, 0, 0), space.domain.grid.shape)
                for vector, x in zip(live[i], rows, strict=True):
                    solver.add((0, -1), actions[j][0, vector], actions[j][0, vector], on=(x, x))
    space, occupied = boxes.near.space, boxes.near.spins[spin].occupied
    solver, box = _solver(boxes.near), enclosing_box(space.domain, occupied, OUTSIDE)
    for vector in range(count):
        sums = np.zeros((len(occupied), 2, space.width), SINGLE)
        for i in (i for i in vectors if vector in live[i]):
            x = space.taken(vectors[i][vector], boxes.of(spin, i).space)
            for j in orbitals:
                solver.solve(x, occupied[j], *box)
                solver.add((-1, -1), sums[i, 0], sums[j, 1], on=(occupied[i], occupied[j]))
        for j in orbitals:
            actions[j][:, vector] += boxes.of(spin, j).space.taken(sums[j], space)
    return actions


def exchange_among(reference: Reference, occupied: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The matrix of the ground state's operator among other orbitals."""
    solver, actions = _solver(reference), np.zeros_like(others)
    box = enclosing_box(reference.space.domain, occupied, OUTSIDE) if len(occupied) else ((), ())
    for a, j in np.ndindex(len(others), len(occupied)):
        solver.solve(others[a], occupied[j], *box)
        solver.add((-1, 0), actions[a], actions[a])
    return actions @ others.T


def _solver(reference: Reference) -> PairSolver:
    assert reference.interaction
    return PairSolver(reference.interaction, reference.space.domain, SINGLE)
