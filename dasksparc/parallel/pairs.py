"""The graph that applies an operator made of pairs of orbitals, and readies a pass of the filter for it.

    blocks round a ring  →  W and the residuals R, to slabs  →  products with X  →  R less its part in X, to blocks

Each block meets every other as their guests move on by one seat a round, so a worker sees two blocks at a time.
"""

from dataclasses import dataclass
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.orbitals.interaction import Interaction
from dasksparc.orbitals.pairs import Compression, Partners, add_mixed_pairs, add_own_pairs, compress
from dasksparc.orbitals.projectors import Projectors
from dasksparc.orbitals.subspace import cross_products, remainders
from dasksparc.parallel.exchange import Parcels, exchange, unpacked
from dasksparc.parallel.graph import Graph, add
from dasksparc.parallel.layout import Share, merged
from dasksparc.parallel.orbitals import Addressed, Block, Orbitals, addressed, blocks_of, sources
from dasksparc.parallel.terms import Geometry, Potential

PHASE = "exact exchange"
EMPTY_COST = 0.8  # of an empty orbital's pairs, against a filled one's


@dataclass(frozen=True, eq=False)
class Applied:
    compression: TaskRef
    actions: dict[str, list[TaskRef]]  # each worker's parcels of W
    residuals: list[TaskRef]  # a block for each task of the filter


def apply_pairs(
    graph: Graph, geometry: Geometry, potential: TaskRef, orbitals: Orbitals, occupations: np.ndarray,
    levels: np.ndarray, dtype: np.dtype, filtering: tuple[Share, ...],
) -> Applied:
    """`occupations` and `levels` have a column for each orbital. Missing orbitals count as zeros."""
    layout, regions = geometry.layout, geometry.layout.regions
    costs = np.where(occupations.max(axis=0) > 1e-3, 1, EMPTY_COST)
    seats = layout.blocks(costs, 2 * orbitals.spins * layout.grid.size * dtype.itemsize)
    own = graph.stage(PHASE, _partners, [
        (seat.worker, (seat.items, sources(graph, layout, orbitals, seat.items), tuple(orbitals.missing), occupations,
                       layout.grid.size, dtype)) for seat in seats
    ])
    homes, returned = _ring(graph, geometry.interaction, seats, own)
    made = graph.stage(PHASE, _residuals, [
        (seat.worker, (home, back, potential, geometry.projectors, levels, regions))
        for seat, home, back in zip(seats, homes, returned, strict=True)
    ])
    x, r, w = (exchange(graph, made, seats, list(regions), item) for item in range(3))
    by_slab = list(zip(layout.slabs, map(layout.points, layout.slabs), strict=True))
    products = graph.stage("projection", _products, [(s.worker, (x[s.worker], r[s.worker], w[s.worker], p))
                                                     for s, p in by_slab])
    compression = graph.single("eigenproblem", layout.slabs[0].worker, _compress, graph.reduce("projection", products),
                               occupations, dtype)
    outside = graph.stage("rotation", _outside, [
        (s.worker, (x[s.worker], r[s.worker], p, compression, merged(filtering))) for s, p in by_slab
    ])
    return Applied(compression, w, blocks_of(graph, outside, layout.slabs, filtering))


def _ring(graph: Graph, interaction: Any, seats: tuple[Share, ...], own: list[TaskRef]) -> tuple[list, list]:
    """For each seat, its block with the sums that were made there, and with those that were made elsewhere."""
    count, homes, guests = len(seats), own, own
    if count == 1:
        return graph.stage(PHASE, _alone, [(seats[0].worker, (interaction, own[0]))]), [None]
    for turn in range(1, count // 2 + 1):
        met = graph.stage(PHASE, _meet, [
            (seat.worker, (interaction, homes[i], guests[(i + 1) % count], 2 * turn == count))
            for i, seat in enumerate(seats)
        ])
        homes, guests = (graph.stage(PHASE, getitem, [(seat.worker, (pair, item)) for seat, pair in
                                                      zip(seats, met, strict=True)]) for item in range(2))
    sums = graph.stage(PHASE, getattr, [(seat.worker, (guests[i], "sums")) for i, seat in enumerate(seats)])
    return homes, [sums[i - count // 2] for i in range(count)]


def _partners(
    states: range, blocks: list[Block], missing: tuple[int, ...], occupations: np.ndarray, size: int, dtype: np.dtype
) -> Partners:
    spins = len(occupations)
    values = np.zeros((spins, len(states), size), dtype)
    for block in blocks:
        for state in set(block.states).intersection(states).difference(missing):
            for spin in range(spins):
                block.copy_to(values[spin, state - states.start], spin, state)
    return Partners(states, values, occupations[:, states.start : states.stop] * spins / 2)


def _alone(interaction: Interaction, home: Partners) -> Partners:
    home = home.to_add_to()
    add_own_pairs(interaction.astype(home.orbitals.dtype), home)
    return home


def _meet(interaction: Interaction, home: Partners, guest: Partners, half: bool) -> tuple[Partners, Partners]:
    home, guest = _alone(interaction, home) if home.sums is None else home.to_add_to(), guest.to_add_to()
    add_mixed_pairs(interaction.astype(home.orbitals.dtype), home, guest, half)
    return home, guest


def _residuals(
    home: Partners, returned: np.ndarray | None, potential: Potential, projectors: Projectors, levels: np.ndarray,
    regions: dict[str, range],
) -> tuple[Addressed, ...]:
    """X, R and W, cut for each worker's planes."""
    assert home.sums is not None
    x, w, grid = home.orbitals, home.sums if returned is None else home.sums + returned, projectors.grid
    r = w.copy()
    for spin in range(len(x)):
        hamiltonian = potential.hamiltonian(spin, projectors, x.dtype)
        padding = hamiltonian.padding
        orbital, scratch = padding.zeros(x.dtype), padding.zeros(x.dtype)
        for row, state in enumerate(home.states):
            padding.nodes(orbital)[:] = x[spin, row].reshape(grid.shape)
            local, _ = hamiltonian.recur(orbital, scratch, np.array([[1, 0, levels[spin, state]]]))
            r[spin, row].reshape(grid.shape)[:] += padding.nodes(local)
    return tuple(addressed(values, grid, regions) for values in (x, r, w))


def _products(x: Parcels, r: Parcels, w: Parcels, points: slice) -> np.ndarray:
    return np.stack([cross_products(unpacked(x, points), unpacked(other, points)) for other in (x, r, w)])


def _compress(products: list[np.ndarray], occupations: np.ndarray, dtype: np.dtype) -> Compression:
    return compress(add(products), occupations, dtype)


def _outside(
    x: Parcels, r: Parcels, points: slice, compression: Compression, groups: dict[str, range]
) -> tuple[Addressed]:
    tiles = remainders(unpacked(r, points), unpacked(x, points), compression.within, list(groups.values()))
    return (dict(zip(groups, tiles, strict=True)),)
