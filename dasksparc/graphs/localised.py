"""The orbitals whose pairs are solved, in a block for each worker, and the plans for those pairs.

    X to stripes, with its values at the pivots  →  the localising matrix  →  χ, to blocks  →  any new plan
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.graphs.exchange import cut, exchange
from dasksparc.graphs.graph import Graph
from dasksparc.graphs.layout import LARGEST_BLOCK, Share, Tiling
from dasksparc.graphs.orbitals import Block, Orbitals, blocks_of, sources
from dasksparc.graphs.terms import Geometry
from dasksparc.physics.exchange.localisation import candidates, chosen_pivots, localising
from dasksparc.physics.exchange.pairs import Partners
from dasksparc.physics.exchange.plan import Budget, PairPlan, cell_weights, centres_of, planned
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.kernels import recycling
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.orbitals.subspace import combinations
from dasksparc.threads import in_parts, together

PHASE = "exact exchange"

Wanted = PairPlan | int  # for one spin: a plan to keep, or how many orbitals to localise under a new one


@dataclass(frozen=True, eq=False)
class Localised:
    shares: tuple[Share, ...]
    partners: list[TaskRef]
    fillings: np.ndarray  # as `Partners` has them
    matrices: TaskRef | None  # χ = matrix X, for each spin; None if no orbital is localised
    plans: TaskRef


def localise(
    graph: Graph, geometry: Geometry, orbitals: Orbitals, fillings: np.ndarray, wanted: Sequence[Wanted],
    budget: Budget, tiling: Tiling, dtype: np.dtype,
) -> Localised:
    """The orbitals that `fillings` has a column for. Missing ones count as zeros."""
    layout, (spins, count), wanted = geometry.layout, fillings.shape, tuple(wanted)
    workers, first = len(layout.threads), layout.threads[0]
    rounds = math.ceil(2 * tiling.bytes / (workers * LARGEST_BLOCK)) if workers > 1 else 1  # sums travel too
    shares = layout.deal(np.ones(count), layout.block_count or workers * rounds)
    counts = [own if isinstance(own, int) else len(own.pivots) for own in wanted]
    rest = np.where(np.arange(count) < np.array(counts)[:, None], 1.0, fillings)
    if any(counts):
        nodes = graph.single(PHASE, first[0], _nodes, geometry.ions, wanted)
        rows = replace(tiling, states=count).blocks()
        made = graph.stage("exchange", _tiles, [
            (share.worker, (share.items, sources(graph, layout, orbitals, share.items), tuple(orbitals.missing), spins,
                            geometry.projectors, dtype, tuple(section.items for section in tiling.sections), nodes))
            for share in rows
        ])
        [x] = exchange(graph, made, rows, tiling.sections)
        samples = graph.items("exchange", made, 1)
        found = graph.threaded(PHASE, first, _localising, samples, nodes, tuple(counts), fillings)
        matrices, pivots = (graph.items(PHASE, [found], item)[0] for item in range(2))
        groups = tuple(group.items for group in tiling.grouped(shares))
        rotated = graph.threaded_stage("rotation", _rotated, layout, [
            (worker, (x[section], points, matrices, groups)) for worker, section, points in tiling.by_stripe
        ])
        blocks, missing = [[block] for block in blocks_of(graph, rotated, tiling, shares, geometry.projectors)], []
    else:
        matrices, missing = None, orbitals.missing
        blocks = [sources(graph, layout, orbitals, share.items) for share in shares]
    sizes = owner.sizes if (owner := geometry.terms.augmenting) else np.zeros(0, int)
    partners = graph.threaded_stage(PHASE, _partners, layout, [
        (share.worker, (share.items, own, tuple(missing), rest, geometry.projectors, sizes, dtype))
        for share, own in zip(shares, blocks, strict=True)
    ])
    if not any(counts):
        return Localised(shares, partners, rest, None,
                         graph.single(PHASE, first[0], tuple, [PairPlan.of_all_pairs()] * spins))
    anew = tuple(isinstance(own, int) for own in wanted)
    places = graph.threaded_stage(PHASE, _whereabouts, layout, [(share.worker, (own, tuple(counts), anew))
                                                                for share, own in zip(shares, partners, strict=True)])
    plans = graph.threaded(PHASE, first, _plans, layout.grid, wanted, pivots, places, budget)
    return Localised(shares, partners, rest, matrices, plans)


def _nodes(ions: Ions, wanted: tuple[Wanted, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each spin, its pivots or the candidates for them: their places in the box, and in a packed orbital."""
    domain = ions.domain
    inside = np.flatnonzero(domain.mask)
    nodes = [candidates(domain, ions.positions) if isinstance(own, int) else own.pivots for own in wanted]
    return [(own, np.searchsorted(inside, own).clip(0, len(inside) - 1)) for own in nodes]


def _tiles(
    states: range, blocks: list[Block], missing: tuple[int, ...], spins: int, projectors: Projectors, dtype: np.dtype,
    sections: tuple[range, ...], nodes: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """A tile for each section, and each spin's values at its nodes."""
    tiles = [recycling.empty((spins, len(states), len(section)), dtype) for section in sections]
    samples = [np.empty((len(states), len(places)), dtype) for _, places in nodes]
    for spin, row in np.ndindex(spins, len(states)):
        orbital = _orbital(blocks, missing, spin, states[row], projectors)
        samples[spin][row] = orbital[nodes[spin][1]]
        for tile, section in zip(tiles, sections, strict=True):
            tile[spin, row] = orbital[section.start : section.stop]
    return tiles, samples


def _orbital(blocks: list[Block], missing: tuple[int, ...], spin: int, state: int, on: Projectors) -> np.ndarray:
    if state in missing:
        return np.zeros(on.domain.size, np.float32)
    return next(block for block in blocks if state in block.states).packed(spin, state, on.domain)


def _localising(
    samples: list[list[np.ndarray]], nodes: list[tuple[np.ndarray, np.ndarray]], counts: tuple[int, ...],
    fillings: np.ndarray,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The matrices, and each spin's pivots."""

    def of(spin: int) -> tuple[np.ndarray, np.ndarray]:
        values = np.vstack([block[spin] for block in samples])[: counts[spin]]
        chosen = np.arange(len(values)) if values.shape[1] == len(values) else chosen_pivots(values)
        return localising(values[:, chosen], fillings[spin]), nodes[spin][0][chosen]

    matrices, pivots = zip(*together([partial(of, spin) for spin in range(len(counts))]), strict=True)
    return np.array(matrices), list(pivots)


def _rotated(
    x: list[np.ndarray], points: slice, matrices: np.ndarray, groups: tuple[range, ...]
) -> tuple[list[np.ndarray]]:
    return (combinations(cut(x, points), matrices, groups, x[0].dtype),)


def _partners(
    states: range, blocks: list[Block], missing: tuple[int, ...], fillings: np.ndarray, projectors: Projectors,
    sizes: np.ndarray, dtype: np.dtype,
) -> Partners:
    """`sizes` are the PAW atoms' numbers of projectors."""
    spins, domain, count = len(fillings), projectors.domain, sizes.sum()
    values = recycling.empty((spins, len(states), domain.size + count + 3 * len(sizes)), dtype)

    def fill(part: int, parts: int) -> None:
        for spin, index in list(np.ndindex(spins, len(states)))[part::parts]:
            row = values[spin, index]
            row[: domain.size], row[domain.size :] = _orbital(blocks, missing, spin, states[index], projectors), 0
            if count:
                row[domain.size :][:count] = projectors.project(row)[:count]

    in_parts(fill, spins * len(states))
    return Partners(states, domain, values, fillings[:, states.start : states.stop])


def _whereabouts(own: Partners, counts: tuple[int, ...], anew: tuple[bool, ...]) -> list[np.ndarray]:
    """For each spin, the localised orbitals' weights if there is to be a new plan, and else only their centres."""
    weights = (cell_weights(own.domain, rows[: max(count - own.states.start, 0)])
               for rows, count in zip(own.orbitals, counts, strict=True))
    return [cells if new else centres_of(own.domain.grid, cells) for cells, new in zip(weights, anew, strict=True)]


def _plans(
    grid: Grid, wanted: tuple[Wanted, ...], pivots: list[np.ndarray], places: list[list[np.ndarray]], budget: Budget
) -> tuple[PairPlan, ...]:
    found = (np.concatenate([block[spin] for block in places]) for spin in range(len(wanted)))
    return tuple(planned(grid, nodes, where, budget) if isinstance(own, int) else own.checked(where)
                 for own, nodes, where in zip(wanted, pivots, found, strict=True))
