"""The graph that applies an operator made of pairs of orbitals, and readies a pass of the filter for it.

    blocks round a ring  →  W and the residuals R, to stripes  →  products with X  →  R less its part in X, to blocks

Each block meets every other as their guests move on by one place a round, so a worker sees two blocks at a time.

Many orbitals meet on a coarse grid. A pass without a `Reference` takes them round on both grids, and leaves one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.cluster.pool import WorkerPool
from dasksparc.graphs.arithmetic import Arithmetic
from dasksparc.graphs.exchange import cut, exchange
from dasksparc.graphs.graph import Graph, add
from dasksparc.graphs.layout import LARGEST_BLOCK, Share, Tiling
from dasksparc.graphs.orbitals import Block, Orbitals, blocks_of, sources
from dasksparc.graphs.terms import Geometry, Potential
from dasksparc.physics.orbitals.coarse import Coarse, Difference
from dasksparc.physics.orbitals.interaction import Interaction
from dasksparc.physics.orbitals.pair_solver import PairSolver
from dasksparc.physics.orbitals.pairs import (
    EMPTY,
    Compression,
    Partners,
    add_mixed_pairs,
    add_own_pairs,
    compress,
    difference_of,
)
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.orbitals.subspace import Ritz, cross_products, density_of, remainders
from dasksparc.physics.terms.interface import PairTerm
from dasksparc.physics.terms.variables import TermSet

PHASE = "exact exchange"
EMPTY_COST = 0.8  # of an empty orbital's pairs, against a filled one's
MOST_LAG = 0.4  # of the SCF's residual, above which the next pass makes the operator whole

Tiles = list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Reference:
    """What the coarse grid leaves out, as it stays on the workers."""

    tiling: Tiling
    parts: list[Any]  # the `Difference`, each section's tiles of X₀, and each section's of D X₀

    def tiles(self, section: int) -> list[Any]:
        return self.parts[1 + section :: len(self.tiling.sections)]


@dataclass(frozen=True, eq=False)
class Applied:
    compression: TaskRef
    actions: list[list[Any]]  # for each section, its tiles of W, and of any X₀ and D X₀
    summary: TaskRef  # its energy and drift
    residuals: list[TaskRef]  # a block for each task of the filter
    kept: list[TaskRef]  # the parts of a new `Reference`, if this pass makes one


class PairOperator:
    """A pair term on one set of workers, with what it keeps there from pass to pass."""

    def __init__(self, geometry: Geometry, term: PairTerm, interaction: TaskRef) -> None:
        self.geometry, self.term, self.interaction = geometry, term, interaction
        self._reference: Reference | None = None
        self._lag = 0.0

    def apply(
        self, graph: Graph, potential: TaskRef, orbitals: Orbitals, occupations: np.ndarray, levels: np.ndarray,
        arithmetic: Arithmetic, tiling: Tiling, filtering: tuple[Share, ...], error: float,
    ) -> Applied:
        """`occupations` and `levels` have a column for each orbital. `error` is the SCF's residual."""
        if self._reference and (self._reference.tiling != tiling or self._lag > MOST_LAG * error):
            self._reference = None
        return _apply(graph, self.geometry, self.interaction, potential, orbitals, occupations, levels, arithmetic,
                      tiling, filtering, self._reference)

    def forces(self, graph: Graph, orbitals: Orbitals, occupations: np.ndarray, tiling: Tiling) -> list[TaskRef]:
        """Their shares, from one more round of the occupied orbitals."""
        geometry = self.geometry
        if not geometry.terms.augmenting:
            return []
        filled = occupations[:, : np.flatnonzero(occupations.max(axis=0) > EMPTY)[-1] + 1]
        shares, own = _dealt(graph, geometry, orbitals, filled, tiling, orbitals.dtype)
        sums = _ring(graph, self.interaction, shares, own)
        return graph.stage("forces", _forces, [(share.worker, (geometry.remote_terms, geometry.projectors, *mine))
                                               for share, *mine in zip(shares, own, sums, strict=True)])

    def finish(self, pool: WorkerPool, tiling: Tiling, kept: Sequence[Any], ritz: Ritz, summary: np.ndarray) -> Ritz:
        """Keeps what a pass has left, and adds the operator's energy and lag to its result."""
        if kept:
            self._reference = Reference(tiling, pool.detach(list(kept)))
        energy, self._lag = float(summary[0]), self.term.lag(float(summary[1]))
        energies = {self.term.name: energy, "double_counting": -2 * energy}  # the band energy has it twice
        return replace(ritz, energies=energies, lag=self._lag)


def _apply(
    graph: Graph, geometry: Geometry, interaction: TaskRef, potential: TaskRef, orbitals: Orbitals,
    occupations: np.ndarray, levels: np.ndarray, arithmetic: Arithmetic, tiling: Tiling, filtering: tuple[Share, ...],
    old: Reference | None,
) -> Applied:
    """Missing orbitals count as zeros."""
    sections, by_stripe, first = tiling.sections, tiling.by_stripe, tiling.stripes[0].worker
    dtype, count = arithmetic.dtype, owner.sizes.sum() if (owner := geometry.terms.augmenting) else 0
    shares, own = _dealt(graph, geometry, orbitals, occupations, tiling, dtype)
    exact: list[list] = [[] for _ in shares] if old else _ring(graph, interaction, shares, own)
    rough, coarse = [list[TaskRef]() for _ in shares], None
    if arithmetic.coarse_pairs:
        coarse = graph.single(PHASE, first, Coarse.of, interaction)
        restricted = graph.stage(PHASE, _restricted, [(share.worker, (coarse, x))
                                                      for share, x in zip(shares, own, strict=True)])
        rough = _ring(graph, graph.single(PHASE, first, getattr, coarse, "interaction"), shares, restricted)
    cuts = tuple(section.items for section in sections)
    made = graph.stage(PHASE, _residuals, [
        (share.worker, (*mine, coarse, potential, geometry.projectors, count, levels, cuts))
        for share, *mine in zip(shares, own, exact, rough, strict=True)
    ])
    x, r, w, *d = exchange(graph, made, shares, sections, 4 if coarse and not old else 3)
    kept = [old.tiles(section) if old else [] for section in range(len(sections))]
    sums = graph.reduce("projection", graph.stage("projection", _products, [
        (worker, ([tiles[section] for tiles in (x, r, w, *d)] + kept[section], points))
        for worker, section, points in by_stripe
    ]))
    squares = graph.reduce("projection", graph.stage("projection", _squares, [
        (worker, (x[section], occupations, kept[section][0], old.parts[0], points))
        for worker, section, points in by_stripe
    ])) if old else []
    projections = graph.stage(PHASE, _projections, [(share.worker, (x, count))
                                                    for share, x in zip(shares, own, strict=True) if count])
    compression = graph.single("eigenproblem", first, _compress, sums, occupations, dtype, old and old.parts[0],
                               squares, projections, geometry.projectors)
    groups = tuple(group.items for group in tiling.grouped(filtering))
    outside = graph.stage("rotation", _outside, [
        (worker, (r[section], [x[section], *kept[section]], points, compression, groups))
        for worker, section, points in by_stripe
    ])
    new = [graph.single("eigenproblem", first, _difference, sums, occupations, dtype), *x, *d[0]] if d else []
    return Applied(compression, [[tiles, *more] for tiles, more in zip(w, kept, strict=True)],
                   graph.single("eigenproblem", first, _summary, compression),
                   blocks_of(graph, outside, tiling, filtering, geometry.projectors), new)


def _dealt(
    graph: Graph, geometry: Geometry, orbitals: Orbitals, occupations: np.ndarray, tiling: Tiling, dtype: np.dtype
) -> tuple[tuple[Share, ...], list[TaskRef]]:
    """The orbitals that `occupations` has a column for, in blocks of about equal cost."""
    layout, costs = geometry.layout, np.where(occupations.max(axis=0) > 1e-3, 1, EMPTY_COST)
    rounds = math.ceil(2 * tiling.bytes / (layout.width * LARGEST_BLOCK))  # a block has sums beside its orbitals
    shares = layout.deal(costs, layout.block_count or max(layout.width * rounds, 2))
    sizes = owner.sizes if (owner := geometry.terms.augmenting) else np.zeros(0, int)
    return shares, graph.stage(PHASE, _partners, [
        (share.worker, (share.items, sources(graph, layout, orbitals, share.items), tuple(orbitals.missing),
                        occupations, geometry.projectors, sizes, dtype)) for share in shares
    ])


def _ring(graph: Graph, interaction: Any, shares: tuple[Share, ...], own: list[TaskRef]) -> list[list[TaskRef]]:
    """For each share, the sums that were made there, and those that were made elsewhere."""
    count, homes, guests = len(shares), own, own
    if count == 1:
        homes = graph.stage(PHASE, _alone, [(shares[0].worker, (interaction, own[0]))])
        return [graph.stage(PHASE, getattr, [(shares[0].worker, (homes[0], "sums"))])]
    for turn in range(1, count // 2 + 1):
        met = graph.stage(PHASE, _meet, [
            (share.worker, (interaction, homes[i], guests[(i + 1) % count], 2 * turn == count))
            for i, share in enumerate(shares)
        ])
        homes, guests = (graph.stage(PHASE, getitem, [(share.worker, (pair, item)) for share, pair in
                                                      zip(shares, met, strict=True)]) for item in range(2))
    here, away = (graph.stage(PHASE, getattr, [(share.worker, (blocks[i], "sums")) for i, share in enumerate(shares)])
                  for blocks in (homes, guests))
    return [[here[i], away[i - count // 2]] for i in range(count)]


def _partners(
    states: range, blocks: list[Block], missing: tuple[int, ...], occupations: np.ndarray, projectors: Projectors,
    sizes: np.ndarray, dtype: np.dtype,
) -> Partners:
    """`sizes` are the PAW atoms' numbers of projectors."""
    spins, domain, count = len(occupations), projectors.domain, sizes.sum()
    values = np.zeros((spins, len(states), domain.size + count + 3 * len(sizes)), dtype)
    for block in blocks:
        for state in set(block.states).intersection(states).difference(missing):
            for spin, row in enumerate(values[:, state - states.start]):
                row[: domain.size] = block.packed(spin, state, domain)
                if count:
                    row[domain.size :][:count] = projectors.project(row)[:count]
    return Partners(states, domain, values, occupations[:, states.start : states.stop] * spins / 2)


def _projections(own: Partners, count: int) -> np.ndarray:
    return own.orbitals[..., own.domain.size :][..., :count].copy()


def _forces(terms: TermSet, projectors: Projectors, own: Partners, sums: Tiles) -> np.ndarray:
    assert (owner := terms.augmenting)
    weighted = add(sums)[..., own.domain.size :] * (own.shares * 2 / terms.spins)[..., None].astype(own.orbitals.dtype)
    count, rows = owner.sizes.sum(), list(np.ndindex(weighted.shape[:2]))
    factors = np.pad(weighted[..., :count], ((0, 0), (0, 0), (0, projectors.count - count)))
    pulls = owner.pulls(projectors, ((factors[row], own.orbitals[row]) for row in rows), own.orbitals.dtype)
    return pulls + weighted[..., count:].sum(axis=(0, 1), dtype=float).reshape(-1, 3)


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
    count: int, levels: np.ndarray, sections: tuple[range, ...],
) -> tuple[Tiles, ...]:
    """X, R and W, with a tile for each section. With the sums of both grids, D X follows."""

    def tiles(values: np.ndarray) -> Tiles:
        return [values[..., section.start : section.stop].copy() for section in sections]

    def action(sums: np.ndarray) -> np.ndarray:
        """On the points alone, with what the sums have for the first `count` projectors."""
        values = sums[..., : own.domain.size].copy()
        for row in np.ndindex(sums.shape[:2]) if count else ():
            projectors.add(values[row], np.pad(sums[row][own.domain.size :][:count], (0, projectors.count - count)))
        return values

    x, found = own.orbitals, [action(add(exact))] if exact else []
    if coarse:
        found.append(action(coarse.prolonged(add(rough), own.domain)))
    difference = [tiles(found[0] - found.pop())] if len(found) > 1 else []
    w = tiles(r := found.pop())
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
    products: list[np.ndarray], occupations: np.ndarray, dtype: np.dtype, old: Difference | None, squares: list,
    blocks: list[np.ndarray], projectors: Projectors,
) -> Compression:
    if blocks and (q := projectors.overlaps) is not None:
        projections = np.pad(np.hstack(blocks), ((0, 0), (0, 0), (0, projectors.count - blocks[0].shape[2])))
        compression = compress(add(products), occupations, dtype, old, projectors.overlap_products(projections))
        augmented = compression.within.swapaxes(1, 2) @ projectors.times(q, projections)
        compression = replace(compression, augmented=augmented)
    else:
        compression = compress(add(products), occupations, dtype, old, 0.0)
    return replace(compression, drift=math.sqrt(np.divide(*add(squares)))) if old else compression


def _summary(compression: Compression) -> np.ndarray:
    return np.array([compression.energy, compression.drift])


def _difference(products: list[np.ndarray], occupations: np.ndarray, dtype: np.dtype) -> Difference:
    return difference_of(add(products), occupations, dtype)


def _outside(
    r: Tiles, bases: list[Tiles], points: slice, compression: Compression, groups: tuple[range, ...]
) -> tuple[Tiles]:
    return (remainders(cut(r, points), [tile for x in bases for tile in cut(x, points)], compression.taken, groups),)
