"""The graph that applies an operator made of pairs of orbitals, and readies a pass of the filter for it.

    blocks round a ring  →  W and the residuals R, to stripes  →  products with X  →  R less its part in X, to blocks

Each block meets every other as their guests move on by one seat a round, so a worker sees two blocks at a time.
"""

import math
from dataclasses import dataclass
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.orbitals.interaction import Interaction
from dasksparc.orbitals.pairs import Compression, Partners, add_mixed_pairs, add_own_pairs, compress
from dasksparc.orbitals.projectors import Projectors
from dasksparc.orbitals.subspace import cross_products, remainders
from dasksparc.parallel.exchange import cut, exchange
from dasksparc.parallel.graph import Graph, add
from dasksparc.parallel.layout import LARGEST_BLOCK, Share, Tiling, located
from dasksparc.parallel.orbitals import Block, Orbitals, blocks_of, sources
from dasksparc.parallel.terms import Geometry, Potential

PHASE = "exact exchange"
EMPTY_COST = 0.8  # of an empty orbital's pairs, against a filled one's


@dataclass(frozen=True, eq=False)
class Applied:
    compression: TaskRef
    actions: list[TaskRef]  # each band's tiles of W
    residuals: list[TaskRef]  # a block for each task of the filter


def apply_pairs(
    graph: Graph, geometry: Geometry, potential: TaskRef, orbitals: Orbitals, occupations: np.ndarray,
    levels: np.ndarray, dtype: np.dtype, tiling: Tiling, filtering: tuple[Share, ...],
) -> Applied:
    """`occupations` and `levels` have a column for each orbital. Missing orbitals count as zeros."""
    layout, stripes, bands = geometry.layout, tiling.stripes, tiling.bands
    costs = np.where(occupations.max(axis=0) > 1e-3, 1, EMPTY_COST)
    rounds = math.ceil(2 * tiling.bytes / (layout.width * LARGEST_BLOCK))  # a seat has sums beside its orbitals
    seats = layout.deal(costs, layout.block_count or max(layout.width * rounds, 2))
    own = graph.stage(PHASE, _partners, [
        (seat.worker, (seat.items, sources(graph, layout, orbitals, seat.items), tuple(orbitals.missing), occupations,
                       geometry.projectors, dtype)) for seat in seats
    ])
    homes, returned = _ring(graph, geometry.interaction, seats, own)
    made = graph.stage(PHASE, _residuals, [
        (seat.worker, (home, back, potential, geometry.projectors, levels, tuple(band.items for band in bands)))
        for seat, home, back in zip(seats, homes, returned, strict=True)
    ])
    x, r, w = exchange(graph, made, seats, bands, 3)
    by_stripe = [(stripe.worker, *place) for stripe, place in zip(stripes, located(stripes, bands), strict=True)]
    products = graph.stage("projection", _products, [(worker, (x[band], r[band], w[band], points))
                                                     for worker, band, points in by_stripe])
    compression = graph.single("eigenproblem", stripes[0].worker, _compress, graph.reduce("projection", products),
                               occupations, dtype)
    groups = tuple(group.items for group in tiling.grouped(filtering))
    outside = graph.stage("rotation", _outside, [(worker, (x[band], r[band], points, compression, groups))
                                                 for worker, band, points in by_stripe])
    return Applied(compression, w, blocks_of(graph, outside, tiling, filtering, geometry.projectors))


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
    states: range, blocks: list[Block], missing: tuple[int, ...], occupations: np.ndarray, projectors: Projectors,
    dtype: np.dtype,
) -> Partners:
    spins, domain = len(occupations), projectors.domain
    values = np.zeros((spins, len(states), domain.size), dtype)
    for block in blocks:
        for state in set(block.states).intersection(states).difference(missing):
            for spin in range(spins):
                values[spin, state - states.start] = block.packed(spin, state, domain)
    return Partners(states, domain, values, occupations[:, states.start : states.stop] * spins / 2)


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
    bands: tuple[range, ...],
) -> tuple[list[np.ndarray], ...]:
    """X, R and W, with a tile for each band."""
    assert home.sums is not None
    x, w = home.orbitals, home.sums if returned is None else home.sums + returned
    r = w.copy()
    for spin in range(len(x)):
        hamiltonian = potential.hamiltonian(spin, projectors, x.dtype)
        for row, state in enumerate(home.states):
            r[spin, row] += hamiltonian.residual(x[spin, row], levels[spin, state])
    return tuple([np.ascontiguousarray(values[..., band.start : band.stop]) for band in bands] for values in (x, r, w))


def _products(x: list[np.ndarray], r: list[np.ndarray], w: list[np.ndarray], points: slice) -> np.ndarray:
    return np.stack([cross_products(cut(x, points), cut(other, points)) for other in (x, r, w)])


def _compress(products: list[np.ndarray], occupations: np.ndarray, dtype: np.dtype) -> Compression:
    return compress(add(products), occupations, dtype)


def _outside(
    x: list[np.ndarray], r: list[np.ndarray], points: slice, compression: Compression, groups: tuple[range, ...]
) -> tuple[list[np.ndarray]]:
    return (remainders(cut(r, points), cut(x, points), compression.within, groups),)
