"""One pass of Chebyshev-filtered subspace iteration, as one graph.

    filter each block  →  tiles to slabs  →  partial products  →  tree of sums  →  Rayleigh-Ritz
                                          →  rotate each slab, with its density  →  tiles back to blocks
"""

from dataclasses import dataclass
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.grid.mesh import common, part_of
from dasksparc.ions.placement import Ions
from dasksparc.orbitals.chebyshev import Filter
from dasksparc.orbitals.guess import Guesses
from dasksparc.orbitals.hamiltonian import Hamiltonian
from dasksparc.orbitals.occupations import Smearing
from dasksparc.orbitals.projectors import Projectors
from dasksparc.orbitals.subspace import Ritz, partial_products, rayleigh_ritz, rotate
from dasksparc.parallel.exchange import Parcels, exchange, unpacked
from dasksparc.parallel.graph import Graph, add
from dasksparc.parallel.layout import Layout, Share, merged
from dasksparc.parallel.orbitals import Block, Orbitals
from dasksparc.parallel.terms import Geometry, Potential

Addressed = dict[str, np.ndarray]  # a tile for each worker
RESIDUAL_COST = 3  # of copying an orbital in and out and taking its residual, in filter steps
GUESS_COST = 5  # of making a missing orbital


@dataclass(frozen=True, eq=False)
class Plan:
    filter: Filter  # for the orbitals that come in
    states: int  # how many go out
    smearing: Smearing
    dtype: np.dtype
    seed: int  # for the guesses that stand in for missing orbitals


@dataclass(frozen=True, eq=False)
class SweepTasks:
    ritz: TaskRef
    density: list[TaskRef]  # each slab's Σ g ψ², flat
    shares: tuple[Share, ...]
    blocks: list[TaskRef]


def sweep(graph: Graph, geometry: Geometry, potential: TaskRef, orbitals: Orbitals, plan: Plan) -> SweepTasks:
    layout = geometry.layout
    regions, plane = layout.regions, layout.grid.size // layout.grid.shape[0]
    slabs = layout.subspace_slabs(orbitals.spins, orbitals.count)
    costs = plan.filter.degrees.sum(axis=0) + RESIDUAL_COST * orbitals.spins
    size, missing = orbitals.spins * layout.grid.size * plan.dtype.itemsize, tuple(orbitals.missing)
    guessing = GUESS_COST * orbitals.spins * np.isin(range(orbitals.count), missing)
    incoming = layout.filter_blocks(costs + guessing, size)
    outgoing = layout.blocks(costs[: plan.states], size)

    filtered = graph.stage("filter", _filter, [
        (share.worker, (share.items, _sources(graph, layout, orbitals, share.items), potential, geometry.projectors,
                        geometry.ions, plan, missing, regions))
        for share in incoming
    ])
    y, w = (exchange(graph, filtered, incoming, list(regions), item) for item in range(2))
    points = [part_of(slab.items, regions[slab.worker]) for slab in slabs]
    points = [slice(planes.start * plane, planes.stop * plane) for planes in points]
    by_slab = list(zip(slabs, points, strict=True))

    products = graph.stage("projection", _project, [(s.worker, (y[s.worker], w[s.worker], p)) for s, p in by_slab])
    ritz = graph.single("eigenproblem", slabs[0].worker, _solve, graph.reduce("projection", products), plan)
    groups = merged(outgoing)
    rotated = graph.stage("rotation", _rotate, [(s.worker, (y[s.worker], p, ritz, groups)) for s, p in by_slab])
    density = graph.stage("rotation", getitem, [(s.worker, (r, 1)) for s, r in zip(slabs, rotated, strict=True)])
    x = exchange(graph, rotated, slabs, list(groups), 0)
    blocks = graph.stage("rotation", _block, [(s.worker, (x[s.worker], groups[s.worker], s.items)) for s in outgoing])
    return SweepTasks(ritz, density, outgoing, blocks)


def _sources(graph: Graph, layout: Layout, orbitals: Orbitals, states: range) -> list[Any]:
    """The blocks that hold a run of states. Across workers they are cut where they lie, so only those states move."""
    sources: list[Any] = []
    for held, block in orbitals.blocks:
        if (part := common(held, states)) and part != held and len(layout.threads) > 1:
            [cut] = graph.stage("exchange", Block.cut, [(None, (block, part))])
            graph.urgent.add(cut.key)  # a neighbour waits for it
            sources.append(cut)
        elif part:
            sources.append(block)
    return sources


def _filter(
    states: range,
    blocks: list[Block],
    potential: Potential,
    projectors: Projectors,
    ions: Ions,
    plan: Plan,
    missing: tuple[int, ...],
    regions: dict[str, range],
) -> tuple[Addressed, Addressed]:
    """The whole recurrence for one block: the filtered orbitals and their residuals, cut for each worker's planes."""
    spins, _, ny, nz = potential.values.shape
    sources = {state: block for block in blocks for state in block.states if state in states and state not in missing}
    guesses = Guesses(ions, len(missing), potential.values[0], plan.seed) if len(sources) < len(states) else None
    y, w = ({worker: np.empty((spins, len(states), len(planes) * ny * nz), plan.dtype)
             for worker, planes in regions.items()} for _ in range(2))
    for spin in range(spins):
        hamiltonian = Hamiltonian(potential.values[spin], projectors, plan.dtype)
        padding = hamiltonian.padding
        orbital, scratch = padding.zeros(plan.dtype), padding.zeros(plan.dtype)
        for row, state in enumerate(states):
            if state in sources:
                sources[state].copy_to(padding.nodes(orbital), spin, state)
            elif guesses is not None:
                padding.nodes(orbital)[:] = guesses[missing.index(state)]
            results = plan.filter.apply(hamiltonian, spin, state, orbital, scratch)
            for tiles, result in zip((y, w), results, strict=True):
                for worker, planes in regions.items():
                    tiles[worker][spin, row].reshape(-1, ny, nz)[:] = padding.nodes(result)[planes.start : planes.stop]
    return y, w


def _project(y: Parcels, w: Parcels, points: slice) -> np.ndarray:
    return partial_products(unpacked(y, points), unpacked(w, points))


def _solve(products: list[np.ndarray], plan: Plan) -> Ritz:
    return rayleigh_ritz(add(products), plan.filter.levels, plan.states, plan.smearing, plan.dtype)


def _rotate(y: Parcels, points: slice, ritz: Ritz, groups: dict[str, range]) -> tuple[Addressed, np.ndarray]:
    tiles, density = rotate(unpacked(y, points), ritz, list(groups.values()))
    return dict(zip(groups, tiles, strict=True)), density


def _block(parcels: Parcels, group: range, states: range) -> Block:
    return Block(group, unpacked(parcels)).cut(states)
