"""The graph that applies an operator made of pairs of orbitals, and readies a pass of the filter for it.

    blocks round a ring  →  W and the residuals R, to stripes  →  products with χ  →  R less its part in χ, to blocks

Each block meets every other as their guests move on by one place a round, so a worker sees two blocks at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.graphs.arithmetic import Arithmetic
from dasksparc.graphs.exchange import cut, exchange
from dasksparc.graphs.graph import Graph, add
from dasksparc.graphs.layout import Share, Tiling
from dasksparc.graphs.localised import PHASE, Localised, Wanted, localise
from dasksparc.graphs.orbitals import Orbitals, blocks_of
from dasksparc.graphs.terms import Geometry, Potential
from dasksparc.physics.exchange.compression import Compression, compress
from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.exchange.localisation import full_count, still_full
from dasksparc.physics.exchange.pairs import EMPTY, Partners, add_pairs
from dasksparc.physics.exchange.plan import PairPlan
from dasksparc.physics.kernels import recycling
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.orbitals.subspace import combinations, cross_products, in_runs
from dasksparc.physics.terms.interface import Energies, PairTerm
from dasksparc.physics.terms.variables import TermSet
from dasksparc.threads import in_parts

Tiles = list[np.ndarray]
Plans = tuple[PairPlan, ...]  # one for each spin, or none


@dataclass(frozen=True, eq=False)
class Applied:
    compression: TaskRef
    actions: list[TaskRef]  # for each section, its tiles of W
    summary: TaskRef  # the energies and the plans
    residuals: list[TaskRef]  # a block for each task of the filter


@dataclass(frozen=True, eq=False)
class PairOperator:
    """A pair term on one set of workers."""

    geometry: Geometry
    term: PairTerm
    interaction: TaskRef

    def apply(
        self, graph: Graph, potential: TaskRef, orbitals: Orbitals, occupations: np.ndarray, levels: np.ndarray,
        plans: Plans, arithmetic: Arithmetic, tiling: Tiling, filtering: tuple[Share, ...],
    ) -> Applied:
        """`occupations` and `levels` have a column for each orbital."""
        geometry, first = self.geometry, tiling.stripes[0].worker
        count = owner.sizes.sum() if (owner := geometry.terms.augmenting) else 0
        own = self._localised(graph, orbitals, occupations, plans, arithmetic, tiling)
        cuts = tuple(section.items for section in tiling.sections)
        made = graph.threaded_stage(PHASE, _residuals, geometry.layout, [
            (share.worker, (*mine, potential, geometry.projectors, count, levels, cuts))
            for share, *mine in zip(own.shares, own.partners, self._ring(graph, own, False), strict=True)
        ])
        x, r, w = exchange(graph, made, own.shares, tiling.sections, 3)
        products = graph.reduce("projection", graph.threaded_stage("projection", _products, geometry.layout, [
            (worker, ([x[section], r[section], w[section]], points)) for worker, section, points in tiling.by_stripe
        ]))
        compression = graph.single("eigenproblem", first, _compress, products, own.matrices, own.fillings, levels,
                                   arithmetic.dtype, graph.items(PHASE, made, 3), geometry.projectors)
        groups = tuple(group.items for group in tiling.grouped(filtering))
        outside = graph.threaded_stage("rotation", _outside, geometry.layout, [
            (worker, (r[section], x[section], points, compression, groups))
            for worker, section, points in tiling.by_stripe
        ])
        summary = graph.single("eigenproblem", first, _summary, self.term.name, compression, own.plans)
        return Applied(compression, w, summary, blocks_of(graph, outside, tiling, filtering, geometry.projectors))

    def forces(
        self, graph: Graph, orbitals: Orbitals, occupations: np.ndarray, plans: Plans, arithmetic: Arithmetic,
        tiling: Tiling,
    ) -> list[TaskRef]:
        """Their shares, from one more round of the occupied orbitals."""
        geometry = self.geometry
        if not geometry.terms.augmenting:
            return []
        filled = occupations[:, : np.flatnonzero(occupations.max(axis=0) > EMPTY)[-1] + 1]
        own = self._localised(graph, orbitals, filled, plans, arithmetic, tiling)
        return graph.threaded_stage("forces", _forces, geometry.layout, [
            (share.worker, (geometry.remote_terms, geometry.projectors, *mine))
            for share, *mine in zip(own.shares, own.partners, self._ring(graph, own, True), strict=True)
        ])

    def _localised(
        self, graph: Graph, orbitals: Orbitals, occupations: np.ndarray, plans: Plans, arithmetic: Arithmetic,
        tiling: Tiling,
    ) -> Localised:
        fillings, present = occupations * len(occupations) / 2, min(orbitals.missing, default=orbitals.count)
        wanted: list[Wanted] = [0] * len(fillings)
        for spin, row in enumerate(fillings[:, :present] if arithmetic.pair_tolerance else ()):
            kept = plans and plans[spin].lasting and still_full(row, len(plans[spin].pivots))
            wanted[spin] = plans[spin] if kept else full_count(row)
        budget = self.term.budget(arithmetic.pair_tolerance, arithmetic.lasting_pairs)
        return localise(graph, self.geometry, orbitals, fillings, wanted, budget, tiling, arithmetic.dtype)

    def _ring(self, graph: Graph, own: Localised, forces: bool) -> list[list[TaskRef]]:
        """For each share, the sums that were made there, and those that were made elsewhere."""
        layout, shares, count = self.geometry.layout, own.shares, len(own.shares)
        homes, guests = own.partners, own.partners
        shared = self.interaction, own.plans, forces
        if count == 1:
            homes = graph.threaded_stage(PHASE, _alone, layout, [(shares[0].worker, (*shared, homes[0]))])
            return [graph.stage(PHASE, getattr, [(shares[0].worker, (homes[0], "sums"))])]
        for turn in range(1, count // 2 + 1):
            met = graph.threaded_stage(PHASE, _meet, layout, [
                (share.worker, (*shared, homes[i], guests[(i + 1) % count], 2 * turn == count))
                for i, share in enumerate(shares)
            ])
            homes, guests = (graph.items(PHASE, met, item) for item in range(2))
        here, away = (graph.stage(PHASE, getattr, [(share.worker, (block, "sums"))
                                                   for share, block in zip(shares, blocks, strict=True)])
                      for blocks in (homes, guests))
        return [[here[i], away[i - count // 2]] for i in range(count)]


def _alone(interaction: Interaction, plans: Plans, forces: bool, home: Partners) -> Partners:
    home = home.to_add_to()
    add_pairs(interaction, plans, home, home, False, forces)
    return home


def _meet(
    interaction: Interaction, plans: Plans, forces: bool, home: Partners, guest: Partners, half: bool
) -> tuple[Partners, Partners]:
    home = _alone(interaction, plans, forces, home) if home.sums is None else home.to_add_to()
    add_pairs(interaction, plans, home, guest := guest.to_add_to(), half, forces)
    return home, guest


def _forces(terms: TermSet, projectors: Projectors, own: Partners, sums: Tiles) -> np.ndarray:
    assert (owner := terms.augmenting)
    dtype, count, rows = own.orbitals.dtype, owner.sizes.sum(), list(np.ndindex(own.shares.shape))
    weighted = sum(part[..., own.domain.size :] for part in sums) * (own.shares * 2 / terms.spins)[..., None]
    factors = np.pad(weighted[..., :count], ((0, 0), (0, 0), (0, projectors.count - count))).astype(dtype)
    pulls = in_parts(lambda part, parts: owner.pulls(
        projectors, ((factors[row], own.orbitals[row]) for row in rows[part::parts]), dtype), len(rows))
    return sum(pulls) + weighted[..., count:].sum(axis=(0, 1)).reshape(-1, 3)


def _residuals(
    own: Partners, sums: Tiles, potential: Potential, projectors: Projectors, count: int, levels: np.ndarray,
    sections: tuple[range, ...],
) -> tuple[Tiles, Tiles, Tiles, np.ndarray]:
    """χ, R and W, with a tile for each section, and χ's projections. The sums have factors for `count` projectors."""
    x, size = own.orbitals, own.domain.size
    r, w = ([recycling.empty((*x.shape[:2], len(section)), x.dtype) for section in sections] for _ in range(2))

    def fill(part: int, parts: int) -> None:
        for spin in range(len(x)):
            hamiltonian = potential.hamiltonian(spin, projectors, x.dtype)
            for row in range(part, len(own.states), parts):
                action = sum((other[spin, row] for other in sums[1:]), sums[0][spin, row].copy())
                if count:
                    projectors.add(action, np.pad(action[size:][:count], (0, projectors.count - count)))
                residual = hamiltonian.residual(x[spin, row], levels[spin, own.states[row]])
                for r_tile, w_tile, section in zip(r, w, sections, strict=True):
                    w_tile[spin, row] = own_part = action[section.start : section.stop]
                    np.add(residual[section.start : section.stop], own_part, r_tile[spin, row])

    in_parts(fill, len(own.states))
    return [x[..., section.start : section.stop] for section in sections], r, w, x[..., size:][..., :count].copy()


def _products(factors: list[Tiles], points: slice) -> np.ndarray:
    """Of the first with each."""
    return add(in_runs(lambda run: cross_products(*(cut(tiles, run) for tiles in (factors[0], *factors))), points))


def _compress(
    products: list[np.ndarray], localising: np.ndarray | None, fillings: np.ndarray, levels: np.ndarray,
    dtype: np.dtype, blocks: Sequence[np.ndarray], projectors: Projectors,
) -> Compression:
    if (q := projectors.overlaps) is None:
        return compress(add(products), localising, fillings, levels, dtype, 0.0)
    projections = np.pad(np.hstack(blocks), ((0, 0), (0, 0), (0, projectors.count - blocks[0].shape[2])))
    made = compress(add(products), localising, fillings, levels, dtype, projectors.overlap_products(projections))
    return replace(made, augmented=made.outside[..., -levels.shape[1] :] @ projectors.times(q, projections))


def _outside(r: Tiles, x: Tiles, points: slice, compression: Compression, groups: tuple[range, ...]) -> tuple[Tiles]:
    return (combinations(cut([*r, *x], points), compression.outside, groups, np.dtype(np.float32)),)


def _summary(name: str, compression: Compression, plans: Plans) -> tuple[Energies, Plans]:
    return {name: compression.energy, "double_counting": -2 * compression.energy}, plans  # the levels have it twice
