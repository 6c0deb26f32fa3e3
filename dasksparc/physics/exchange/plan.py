"""Which pairs of localised orbitals are solved, and in which boxes.

Each orbital is known by its weight w = Σ χ² in cells of a few nodes. A pair's exchange integral is about

    E_ij = C Σ w_i w_j / (a cell's volume)

Every pair may have the same error λ, which is set so that all together have the tolerance. A pair that is weaker than λ
is skipped. Any other may lose the share λ / E of its charge, Σ √(w_i w_j), beyond the faces of its box. So only the
strongest pairs get large boxes, and an orbital has a fixed number of partners however large the molecule is.

A plan is kept while the orbitals stay where they are. The energy is then a smooth function of them and of the atoms.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dasksparc.physics.exchange.solver import EDGE
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.kernels.pairs import add_cell_weights
from dasksparc.threads import in_parts, together

CELL = 4  # nodes along each edge
COULOMB = 7.0  # Bohr²: C, which is 4π/k² for the pairs' typical wave
FACE_SHARE = 1.0  # of what a pair may lose, for each face
MOST_LOST = 0.04  # of a pair's charge, at each face
BEYOND_SUPPORT = 300.0  # tolerances, of an orbital's weight, at each face of the box in which it meets empty orbitals
LEAST_EDGE = 2 * EDGE
DRIFT = 0.15  # Bohr, by which an orbital's centre may move
BATCH = 64  # orbitals


@dataclass(frozen=True)
class Budget:
    """What a new plan may lose."""

    per_atom: float  # of the energy
    integrals: float  # of all (ij|ij) of a spin together, with each pair counted once
    lasting: bool  # whether the orbitals are good enough for a plan to be kept


@dataclass(frozen=True, eq=False)
class PairPlan:
    """One spin's. A box is its first node and its counts of nodes: six numbers."""

    pivots: np.ndarray  # a place in the flat grid for each localised orbital
    centres: np.ndarray  # theirs, when the plan was made
    pairs: np.ndarray  # a row for each: the two orbitals, and their box
    supports: np.ndarray  # a box for each orbital
    lasting: bool  # whether the next pass may use it

    @classmethod
    def of_all_pairs(cls) -> Self:
        """No orbital is localised."""
        return cls(np.zeros(0, int), np.zeros((0, 3)), np.zeros((0, 8), np.int16), np.zeros((0, 6), np.int16), False)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {"pivots": self.pivots, "centres": self.centres, "pairs": self.pairs, "supports": self.supports}

    def checked(self, centres: np.ndarray) -> Self:
        """It does not last if the orbitals have moved."""
        return self if (np.linalg.norm(centres - self.centres, axis=1) < DRIFT).all() else replace(self, lasting=False)


def cell_weights(domain: Domain, orbitals: np.ndarray) -> np.ndarray:
    """From (orbitals, points and more) to (orbitals, cells along x, y and z)."""
    weights, runs = np.zeros((len(orbitals), *(-(-n // CELL) for n in domain.grid.shape)), np.float32), domain.runs

    def fill(part: int, parts: int) -> None:
        for row in range(part, len(orbitals), parts):
            add_cell_weights(orbitals[row], runs, domain.grid.shape[1], CELL, weights[row])

    in_parts(fill, len(orbitals))
    return weights


def planned(grid: Grid, pivots: np.ndarray, weights: np.ndarray, budget: Budget) -> PairPlan:
    if not len(pivots):
        return PairPlan.of_all_pairs()
    flat = weights.reshape(len(weights), -1)
    integrals = np.tril(flat @ flat.T) * (COULOMB / (CELL**3 * grid.node_volume))
    allowed, roots = _even_share(integrals[integrals > 0], budget.integrals), np.sqrt(weights)

    def batch(first: int) -> np.ndarray:
        rows, columns = np.nonzero(integrals[first : first + BATCH] > allowed)
        near, places = np.unique(columns, return_inverse=True)
        lost = np.minimum(FACE_SHARE * allowed / integrals[first + rows, columns], MOST_LOST)
        own, others = roots[first : first + BATCH], roots[near]
        profiles = [(_by_slab(own, axis) @ _by_slab(others, axis).swapaxes(1, 2))[:, rows, places].T
                    for axis in range(3)]
        return np.column_stack([first + rows, columns, _boxes(grid, profiles, lost)])

    pairs = together([partial(batch, first) for first in range(0, len(weights), BATCH)])
    beyond = min(BEYOND_SUPPORT * budget.per_atom, MOST_LOST)
    supports = _boxes(grid, _profiles(weights), np.full(len(weights), beyond))
    kind = np.int16 if max(len(weights), *grid.shape) < 2**15 else np.int32
    return PairPlan(pivots, centres_of(grid, weights), np.vstack([np.zeros((0, 8)), *pairs]).astype(kind),
                    supports.astype(kind), budget.lasting)


def enclosing_box(domain: Domain, orbitals: np.ndarray, lost: float) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The first node and the shape of one that leaves no more than this share of any orbital beyond each face."""
    boxes = _boxes(domain.grid, _profiles(cell_weights(domain, orbitals)), np.full(len(orbitals), lost))
    low, high = boxes[:, :3].min(axis=0), (boxes[:, :3] + boxes[:, 3:]).max(axis=0)
    return tuple(low.tolist()), tuple((high - low).tolist())


def _even_share(integrals: np.ndarray, budget: float) -> float:
    """λ, with Σ min(E, λ) = budget."""
    rising = np.sort(integrals).astype(float)
    shares = (budget - (rising.cumsum() - rising)) / np.arange(len(rising), 0, -1)
    return float(shares.max(initial=0))


def _by_slab(values: np.ndarray, axis: int) -> np.ndarray:
    """(slabs along an axis, orbitals, the cells of a slab)"""
    slabs = np.moveaxis(values, axis + 1, 0)
    return slabs.reshape(*slabs.shape[:2], math.prod(slabs.shape[2:]))


def _profiles(weights: np.ndarray) -> list[np.ndarray]:
    return [weights.sum(axis=others, dtype=float) for others in ((2, 3), (1, 3), (1, 2))]


def centres_of(grid: Grid, weights: np.ndarray) -> np.ndarray:
    return np.column_stack([profile @ np.arange(profile.shape[1]) / (profile.sum(axis=1) + 1e-30)
                            for profile in _profiles(weights)]) * CELL * grid.spacing


def _boxes(grid: Grid, profiles: list[np.ndarray], lost: np.ndarray) -> np.ndarray:
    """The least that leave no more than a share of some charges beyond each face. A profile is (charges, slabs)."""
    corners, edges = [], []
    for profile, nodes in zip(profiles, grid.shape, strict=True):
        limit = (lost * profile.sum(axis=1))[:, None]
        below, above = (np.count_nonzero(way.cumsum(axis=1) < limit, axis=1) for way in (profile, profile[:, ::-1]))
        low, high = CELL * below, np.minimum(CELL * (profile.shape[1] - above), nodes)
        edge = np.minimum(np.maximum(-(-(high - low) // EDGE) * EDGE, LEAST_EDGE), nodes)
        corners.append(((low + high - edge) // 2).clip(0, nodes - edge))
        edges.append(edge)
    return np.column_stack([*corners, *edges])
