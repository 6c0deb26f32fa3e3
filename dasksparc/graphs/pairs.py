"""The graph that applies an operator made of pairs of orbitals, and readies a pass of the filter for it.

    blocks round a ring  →  W and the residuals R, to stripes  →  products with X  →  R less its part in X, to blocks

Each block meets every other as their guests move on by one seat a round, so a worker sees two blocks at a time.

Many orbitals meet on a coarse grid. A pass without a `Reference` takes them round on both grids, and leaves one.
"""

import math
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.graphs.exchange import cut, exchange
from dasksparc.graphs.graph import Graph, add
from dasksparc.graphs.layout import LARGEST_BLOCK, Share, Tiling, located
from dasksparc.graphs.orbitals import Block, Orbitals, blocks_of, sources
from dasksparc.graphs.terms import Geometry, Potential
from dasksparc.physics.orbitals.coarse import Coarse, Difference
from dasksparc.physics.orbitals.interaction import Interaction
from dasksparc.physics.orbitals.pair_solver import PairSolver
from dasksparc.physics.orbitals.pairs import (
    Compression,
    Partners,
    add_mixed_pairs,
    add_own_pairs,
    compress,
    difference_of,
)
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.orbitals.subspace import cross_products, density_of, remainders

PHASE = "exact exchange"
EMPTY_COST = 0.8  # of an empty orbital's pairs, against a filled one's
MANY = 32  # states, from which on the coarse grid saves more than its passes cost

Tiles = list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Reference:
    """What the coarse grid leaves out, as it stays on the workers."""

    tiling: Tiling
    parts: list[Any]  # the `Difference`, each band's tiles of X₀, and each band's of D X₀

    def tiles(self, band: int) -> list[Any]:
        return self.parts[1 + band :: len(self.tiling.bands)]


@dataclass(frozen=True, eq=False)
class Applied:
    compression: TaskRef
    actions: list[list[Any]]  # for each band, its tiles of W, and of any X₀ and D X₀
    residuals: list[TaskRef]  # a block for each task of the filter
    reference: Reference | None  # if this pass makes one


def apply_pairs(
    graph: Graph, geometry: Geometry, potential: TaskRef, orbitals: Orbitals, occupations: np.ndarray,
    levels: np.ndarray, dtype: np.dtype, tiling: Tiling, filtering: tuple[Share, ...], old: Reference | None,
) -> Applied:
    """`occupations` and `levels` have a column for each orbital. Missing orbitals count as zeros."""
    layout, stripes, bands, first = geometry.layout, tiling.stripes, tiling.bands, tiling.stripes[0].worker
    costs = np.where(occupations.max(axis=0) > 1e-3, 1, EMPTY_COST)
    rounds = math.ceil(2 * tiling.bytes / (layout.width * LARGEST_BLOCK))  # a seat has sums beside its orbitals
    seats = layout.deal(costs, layout.block_count or max(layout.width * rounds, 2))
    own = graph.stage(PHASE, _partners, [
        (seat.worker, (seat.items, sources(graph, layout, orbitals, seat.items), tuple(orbitals.missing), occupations,
                       geometry.projectors, dtype)) for seat in seats
    ])
    exact: list[list] = [[] for _ in seats] if old else _ring(graph, geometry.interaction, seats, own)
    rough, coarse = [list[TaskRef]() for _ in seats], None
    if orbitals.count >= MANY:
        coarse = graph.single(PHASE, first, Coarse.of, geometry.interaction)
        restricted = graph.stage(PHASE, _restricted, [(s.worker, (coarse, x)) for s, x in zip(seats, own, strict=True)])
        rough = _ring(graph, graph.single(PHASE, first, getattr, coarse, "interaction"), seats, restricted)
    made = graph.stage(PHASE, _residuals, [
        (seat.worker, (*mine, coarse, potential, geometry.projectors, levels, tuple(band.items for band in bands)))
        for seat, *mine in zip(seats, own, exact, rough, strict=True)
    ])
    x, r, w, *d = exchange(graph, made, seats, bands, 4 if coarse and not old else 3)
    kept = [old.tiles(band) if old else [] for band in range(len(bands))]
    by_stripe = [(stripe.worker, *place) for stripe, place in zip(stripes, located(stripes, bands), strict=True)]
    sums = graph.reduce("projection", graph.stage("projection", _products, [
        (worker, ([tiles[band] for tiles in (x, r, w, *d)] + kept[band], points)) for worker, band, points in by_stripe
    ]))
    squares = graph.reduce("projection", graph.stage("projection", _squares, [
        (worker, (x[band], occupations, kept[band][0], old.parts[0], points)) for worker, band, points in by_stripe
    ])) if old else []
    compression = graph.single("eigenproblem", first, _compress, sums, occupations, dtype, old and old.parts[0],
                               squares)
    groups = tuple(group.items for group in tiling.grouped(filtering))
    outside = graph.stage("rotation", _outside, [
        (worker, (r[band], [x[band], *kept[band]], points, compression, groups)) for worker, band, points in by_stripe
    ])
    new = None
    if d:
        new = Reference(tiling, [graph.single("eigenproblem", first, _difference, sums, occupations, dtype), *x, *d[0]])
    return Applied(compression, [[tiles, *more] for tiles, more in zip(w, kept, strict=True)],
                   blocks_of(graph, outside, tiling, filtering, geometry.projectors), new)


def _ring(graph: Graph, interaction: Any, seats: tuple[Share, ...], own: list[TaskRef]) -> list[list[TaskRef]]:
    """For each seat, the sums that were made there, and those that were made elsewhere."""
    count, homes, guests = len(seats), own, own
    if count == 1:
        homes = graph.stage(PHASE, _alone, [(seats[0].worker, (interaction, own[0]))])
        return [graph.stage(PHASE, getattr, [(seats[0].worker, (homes[0], "sums"))])]
    for turn in range(1, count // 2 + 1):
        met = graph.stage(PHASE, _meet, [
            (seat.worker, (interaction, homes[i], guests[(i + 1) % count], 2 * turn == count))
            for i, seat in enumerate(seats)
        ])
        homes, guests = (graph.stage(PHASE, getitem, [(seat.worker, (pair, item)) for seat, pair in
                                                      zip(seats, met, strict=True)]) for item in range(2))
    here, away = (graph.stage(PHASE, getattr, [(seat.worker, (blocks[i], "sums")) for i, seat in enumerate(seats)])
                  for blocks in (homes, guests))
    return [[here[i], away[i - count // 2]] for i in range(count)]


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


def _restricted(coarse: Coarse, own: Partners) -> Partners:
    return replace(own, domain=coarse.domain, orbitals=coarse.restricted(own.orbitals, own.domain))


def _alone(interaction: Interaction, home: Partners) -> Partners:
    home = home.to_add_to()
    add_own_pairs(PairSolver(interaction, home.domain, home.orbitals.dtype), home)
    return home


def _meet(interaction: Interaction, home: Partners, guest: Partners, half: bool) -> tuple[Partners, Partners]:
    home, guest = _alone(interaction, home) if home.sums is None else home.to_add_to(), guest.to_add_to()
    add_mixed_pairs(PairSolver(interaction, home.domain, home.orbitals.dtype), home, guest, half)
    return home, guest


def _residuals(
    own: Partners, exact: Tiles, rough: Tiles, coarse: Coarse | None, potential: Potential, projectors: Projectors,
    levels: np.ndarray, bands: tuple[range, ...],
) -> tuple[Tiles, ...]:
    """X, R and W, with a tile for each band. With the sums of both grids, D X follows."""

    def tiles(values: np.ndarray) -> Tiles:
        return [values[..., band.start : band.stop].copy() for band in bands]

    x, found = own.orbitals, [add(exact)] if exact else []
    if coarse:
        found.append(coarse.prolonged(add(rough), own.domain))
    difference = [tiles(found[0] - found.pop())] if len(found) > 1 else []
    w = tiles(r := found.pop().copy())
    for spin in range(len(x)):
        hamiltonian = potential.hamiltonian(spin, projectors, x.dtype)
        for row, state in enumerate(own.states):
            r[spin, row] += hamiltonian.residual(x[spin, row], levels[spin, state])
    return tiles(x), tiles(r), w, *difference


def _products(factors: list[Tiles], points: slice) -> np.ndarray:
    """Of each with the first."""
    return np.stack([cross_products(cut(other, points), cut(factors[0], points)) for other in factors])


def _squares(x: Tiles, occupations: np.ndarray, old_x: Tiles, old: Difference, points: slice) -> np.ndarray:
    """Of the density's change, and of the density."""
    now, then = density_of(cut(x, points), occupations), density_of(cut(old_x, points), old.occupations)
    return np.array([np.vdot(now - then, now - then), np.vdot(now, now)])


def _compress(
    products: list[np.ndarray], occupations: np.ndarray, dtype: np.dtype, old: Difference | None, squares: list
) -> Compression:
    compression = compress(add(products), occupations, dtype, old)
    return replace(compression, drift=math.sqrt(np.divide(*add(squares)))) if old else compression


def _difference(products: list[np.ndarray], occupations: np.ndarray, dtype: np.dtype) -> Difference:
    return difference_of(add(products), occupations, dtype)


def _outside(
    r: Tiles, bases: list[Tiles], points: slice, compression: Compression, groups: tuple[range, ...]
) -> tuple[Tiles]:
    return (remainders(cut(r, points), [tile for x in bases for tile in cut(x, points)], compression.taken, groups),)
