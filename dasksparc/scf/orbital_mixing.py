"""Mixing for an operator that is made of orbitals, after Hu, Lin and Yang (J. Chem. Theory Comput. 13, 5458).

Such an operator lags an iteration behind the mixed density, and so holds back every soft mode. Its orbitals therefore
take the mixer's step too. Orbitals of two iterations cannot be subtracted, but their projectors P = Σ |ψ⟩⟨ψ| S can:

    ψ' = ψ - Σ_k γ_k (P_k - P_k-1) ψ

The past orbitals stay on the workers, as many as fit in a fixed memory. Those that are lost are done without.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dasksparc.graphs.engine import Engine
from dasksparc.graphs.memory import past_sets
from dasksparc.graphs.orbitals import Block, Orbitals
from dasksparc.physics.orbitals.projectors import Projectors, outer_blocks
from dasksparc.scf.eigensolver import Subspace


@dataclass(frozen=True, eq=False)
class PastOrbitals:
    """The outputs of the last iterations, the newest last, and the mixer's γ for each step between them."""

    outputs: tuple[Orbitals, ...] = ()
    gammas: tuple[float, ...] = ()

    def following(self, engine: Engine, subspace: Subspace, gammas: np.ndarray) -> "PastOrbitals":
        """With one more output. Shared occupations have no projector."""
        orbitals = subspace.orbitals
        assert subspace.filling
        room = past_sets(engine.problem, orbitals.count, engine.problem.domain.size, orbitals.dtype.itemsize)
        if not room or subspace.filling.partly_filled(0.01):
            return PastOrbitals()
        outputs = (*self.outputs, orbitals.shared())[-min(room, len(gammas) + 1) :]
        return PastOrbitals(outputs, tuple(gammas[len(gammas) + 1 - len(outputs) :].tolist()))


def mixed(engine: Engine, past: PastOrbitals, subspace: Subspace, density: np.ndarray) -> tuple[Subspace, np.ndarray]:
    """The orbitals after the mixer's step, and their density."""
    sets = [[block for _, block in orbitals.blocks] for orbitals in past.outputs]
    if not past.gammas or not subspace.settled or not all(engine.pool.held(sum(sets, []))):
        return subspace, density
    assert subspace.filling
    occupations = subspace.filling.occupations
    weights = np.diff([0, *past.gammas, 0])
    orbitals, (change, matrices) = engine.remade(subspace.orbitals, _combined, sets, weights, occupations,
                                                 engine.terms.sizes)
    return replace(subspace, orbitals=orbitals), density + engine.compensated(change, matrices)


def _combined(
    projectors: Projectors, sets: Sequence[Sequence[Block]], weights: np.ndarray, occupations: np.ndarray,
    sizes: np.ndarray,
) -> tuple[Block, tuple[np.ndarray, np.ndarray]]:
    """The last set with Σ weight P ψ added to each occupied ψ, and what that adds to the density and the matrices."""
    domain, (spins, count) = projectors.domain, occupations.shape
    tile = np.array([_rows(sets[-1], spin, count) for spin in range(spins)])
    densities, matrices = [], []
    for spin, filled in enumerate(np.count_nonzero(occupations > 1 / spins, axis=1)):
        old = tile[spin, :filled].copy()
        duals, new = _times_overlap(projectors, old), old.copy()
        for weight, blocks in zip(weights, sets, strict=True):
            rows = _rows(blocks, spin, filled).astype(old.dtype, copy=False)
            overlaps = duals @ rows.T
            new += old.dtype.type(weight) * (overlaps @ rows - overlaps @ overlaps.T @ old)  # its part outside the old
        values, vectors = np.linalg.eigh((_times_overlap(projectors, new) @ new.T).astype(float))
        tile[spin, :filled] = new = (vectors / np.sqrt(values) @ vectors.T).astype(old.dtype) @ new
        total, change = new + old, (new - old) * (2 / spins)
        densities.append(domain.unpack(np.einsum("ip,ip->p", total, change) / domain.grid.node_volume))
        p, q = (np.reshape([projectors.project(row) for row in rows], (filled, projectors.count))
                for rows in (total, change))
        matrices.append((outer_blocks(sizes, p, q) + outer_blocks(sizes, q, p)) / 2)
    return Block(range(count), [tile], domain), (np.array(densities, float), np.array(matrices, float))


def _rows(blocks: Sequence[Block], spin: int, count: int) -> np.ndarray:
    rows = [block.packed(spin, state) for block in blocks for state in block.states if state < count]
    return np.reshape(rows, (count, blocks[0].domain.size)).astype(blocks[0].tiles[0].dtype, copy=False)


def _times_overlap(projectors: Projectors, rows: np.ndarray) -> np.ndarray:
    rows = rows.copy()
    if (overlaps := projectors.overlaps) is not None:
        for row in rows:
            projectors.add(row, projectors.times(overlaps, projectors.project(row)))
    return rows
