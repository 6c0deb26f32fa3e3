"""One pass of Chebyshev-filtered subspace iteration, as one graph.

    filter each block  →  tiles to slabs  →  partial products  →  tree of sums  →  Rayleigh-Ritz
                                          →  rotate each slab, with its density  →  tiles back to blocks

An operator that is made of the orbitals' pairs is applied first, by `pairs`, and then enters in its compressed form.
"""

from dataclasses import dataclass, replace
from operator import getitem

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.ions.placement import Ions
from dasksparc.orbitals.chebyshev import Filter
from dasksparc.orbitals.guess import Guesses
from dasksparc.orbitals.occupations import Smearing
from dasksparc.orbitals.pairs import Compression
from dasksparc.orbitals.projectors import Projectors
from dasksparc.orbitals.subspace import Ritz, cross_products, partial_products, rayleigh_ritz, rotate
from dasksparc.parallel.exchange import Parcels, exchange, unpacked
from dasksparc.parallel.graph import Graph, add
from dasksparc.parallel.layout import Share, merged
from dasksparc.parallel.orbitals import Addressed, Block, Orbitals, blocks_of, sources
from dasksparc.parallel.pairs import apply_pairs
from dasksparc.parallel.terms import Geometry, Potential

RESIDUAL_COST = 3  # of copying an orbital in and out and taking its residual, in filter steps
GUESS_COST = 5  # of making a missing orbital


@dataclass(frozen=True, eq=False)
class Plan:
    filter: Filter  # for the orbitals that come in
    states: int  # how many go out
    smearing: Smearing
    dtype: np.dtype
    seed: int  # for the guesses that stand in for missing orbitals
    occupations: np.ndarray | None = None  # of those that come in, if they make an operator


@dataclass(frozen=True, eq=False)
class SweepTasks:
    ritz: TaskRef
    density: list[TaskRef]  # each slab's Σ g ψ², flat
    shares: tuple[Share, ...]
    blocks: list[TaskRef]


def sweep(graph: Graph, geometry: Geometry, potential: TaskRef, orbitals: Orbitals, plan: Plan) -> SweepTasks:
    layout = geometry.layout
    regions = layout.regions
    slabs = layout.subspace_slabs(orbitals.spins, orbitals.count)
    costs = plan.filter.degrees.sum(axis=0) + RESIDUAL_COST * orbitals.spins
    size, missing = orbitals.spins * layout.grid.size * plan.dtype.itemsize, tuple(orbitals.missing)
    guessing = GUESS_COST * orbitals.spins * np.isin(range(orbitals.count), missing)
    incoming = layout.filter_blocks(costs + guessing, size)
    outgoing = layout.blocks(costs[: plan.states], size)

    pairs = None if plan.occupations is None else apply_pairs(graph, geometry, potential, orbitals, plan.occupations,
                                                              plan.filter.levels, plan.dtype, incoming)
    compression = pairs and pairs.compression
    filtered = graph.stage("filter", _filter, [
        (share.worker, (share.items, sources(graph, layout, orbitals, share.items), potential, geometry.projectors,
                        geometry.ions, plan, missing, regions, pairs and pairs.residuals[index], compression))
        for index, share in enumerate(incoming)
    ])
    y, w = (exchange(graph, filtered, incoming, list(regions), item) for item in range(2))
    by_slab = list(zip(slabs, map(layout.points, slabs), strict=True))

    products = graph.stage("projection", _project, [
        (s.worker, (y[s.worker], w[s.worker], p, pairs and pairs.actions[s.worker])) for s, p in by_slab
    ])
    sums = graph.reduce("projection", products)
    ritz = graph.single("eigenproblem", slabs[0].worker, _solve, sums, plan, compression)
    groups = merged(outgoing)
    rotated = graph.stage("rotation", _rotate, [(s.worker, (y[s.worker], p, ritz, groups)) for s, p in by_slab])
    density = graph.stage("rotation", getitem, [(s.worker, (r, 1)) for s, r in zip(slabs, rotated, strict=True)])
    return SweepTasks(ritz, density, outgoing, blocks_of(graph, rotated, slabs, outgoing))


def _filter(
    states: range,
    blocks: list[Block],
    potential: Potential,
    projectors: Projectors,
    ions: Ions,
    plan: Plan,
    missing: tuple[int, ...],
    regions: dict[str, range],
    residuals: Block | None,
    compression: Compression | None,
) -> tuple[Addressed, Addressed]:
    """The whole recurrence for one block: the filtered orbitals and their residuals, cut for each worker's planes."""
    spins, (_, _, ny, nz) = potential.spins, potential.values.shape
    held = {state: block for block in blocks for state in block.states if state in states and state not in missing}
    guesses = Guesses(ions, len(missing), potential.values[0], plan.seed) if len(held) < len(states) else None
    y, w = ({worker: np.empty((spins, len(states), len(planes) * ny * nz), plan.dtype)
             for worker, planes in regions.items()} for _ in range(2))
    for spin in range(spins):
        hamiltonian = potential.hamiltonian(spin, projectors, plan.dtype)
        padding = hamiltonian.padding
        orbital, scratch = padding.zeros(plan.dtype), padding.zeros(plan.dtype)
        for row, state in enumerate(states):
            if state in held:
                held[state].copy_to(padding.nodes(orbital), spin, state)
            elif guesses is not None:
                padding.nodes(orbital)[:] = guesses[missing.index(state)]
            if residuals and compression and plan.filter.degrees[spin, state]:
                source, shift = padding.zeros(np.dtype(np.float32)), compression.within[spin, state, state]
                residuals.copy_to(padding.nodes(source), spin, state)
                results = plan.filter.correct(hamiltonian, spin, state, orbital, scratch, source, shift)
            else:
                results = plan.filter.apply(hamiltonian, spin, state, orbital, scratch)
            for tiles, result in zip((y, w), results, strict=True):
                for worker, planes in regions.items():
                    tiles[worker][spin, row].reshape(-1, ny, nz)[:] = padding.nodes(result)[planes.start : planes.stop]
    return y, w


def _project(y: Parcels, w: Parcels, points: slice, actions: Parcels | None) -> np.ndarray:
    products = partial_products(unpacked(y, points), unpacked(w, points))
    if actions is None:
        return products
    return np.concatenate([products, cross_products(unpacked(actions, points), unpacked(y, points))[None]])


def _solve(shares: list[np.ndarray], plan: Plan, compression: Compression | None) -> Ritz:
    products = add(shares)
    if compression:
        products = np.stack([products[0], products[1] + compression.projected(products[2])])
    ritz = rayleigh_ritz(products, plan.filter.levels, plan.states, plan.smearing, plan.dtype)
    return replace(ritz, pair_energy=compression.energy) if compression else ritz


def _rotate(y: Parcels, points: slice, ritz: Ritz, groups: dict[str, range]) -> tuple[Addressed, np.ndarray]:
    tiles, density = rotate(unpacked(y, points), ritz, list(groups.values()))
    return dict(zip(groups, tiles, strict=True)), density
