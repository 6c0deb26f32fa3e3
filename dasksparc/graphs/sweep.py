"""One pass of Chebyshev-filtered subspace iteration, as one graph.

    filter each block  →  tiles to stripes  →  partial products  →  tree of sums  →  Rayleigh-Ritz
                                            →  rotate each stripe, with its density  →  tiles back to blocks

An operator that the orbitals make themselves is applied first, and then enters in its compressed form.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.graphs.arithmetic import Arithmetic
from dasksparc.graphs.exchange import cut, exchange
from dasksparc.graphs.graph import FAN_IN, Graph, add
from dasksparc.graphs.layout import Share, Tiling
from dasksparc.graphs.orbitals import Block, Orbitals, blocks_of, sources
from dasksparc.graphs.pairs import Applied, PairOperator, Plans
from dasksparc.graphs.terms import Geometry, Potential
from dasksparc.physics.exchange.compression import Compression
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.kernels import recycling
from dasksparc.physics.kernels.integers import has_integers
from dasksparc.physics.orbitals import dense
from dasksparc.physics.orbitals.chebyshev import Filter
from dasksparc.physics.orbitals.guess import Guesses
from dasksparc.physics.orbitals.occupations import Smearing
from dasksparc.physics.orbitals.projectors import Projectors, outer_blocks
from dasksparc.physics.orbitals.ritz import rayleigh_ritz
from dasksparc.physics.orbitals.rounding import Rounded, Tile
from dasksparc.physics.orbitals.subspace import Ritz, cross_products, in_runs, partial_products, rotate
from dasksparc.threads import in_parts

RESIDUAL_COST = 3  # of copying an orbital in and out and taking its residual, in filter steps
GUESS_COST = 5  # of making a missing orbital
TOGETHER = 4  # orbitals that go through the filter at a time


@dataclass(frozen=True, eq=False)
class Pass:
    filter: Filter  # for the orbitals that come in
    states: int  # how many go out
    smearing: Smearing
    arithmetic: Arithmetic
    seed: int  # for the guesses that stand in for missing orbitals
    occupations: np.ndarray | None = None  # of those that come in, if they make an operator
    pair_plans: Plans = ()  # what the last pass left for that

    @property
    def dtype(self) -> np.dtype:
        return self.arithmetic.dtype


@dataclass(frozen=True, eq=False)
class SweepTasks:
    ritz: TaskRef
    density: list[TaskRef]  # each section's
    shares: tuple[Share, ...]
    blocks: list[TaskRef]
    applied: Applied | None


def sweep(
    graph: Graph, geometry: Geometry, potential: TaskRef, orbitals: Orbitals, plan: Pass, tiling: Tiling,
    operator: PairOperator | None,
) -> SweepTasks:
    sections, by_stripe, missing = tiling.sections, tiling.by_stripe, tuple(orbitals.missing)
    costs = plan.filter.costs + RESIDUAL_COST * orbitals.spins
    incoming = tiling.filter_blocks(costs + GUESS_COST * orbitals.spins * np.isin(range(orbitals.count), missing),
                                    [states for states, _ in orbitals.blocks])
    outgoing = tiling.blocks(costs[: plan.states])

    pairs = None
    if operator and plan.occupations is not None:
        pairs = operator.apply(graph, potential, orbitals, plan.occupations, plan.filter.levels, plan.pair_plans,
                               plan.arithmetic, tiling, incoming)
        plan = replace(plan, occupations=None, pair_plans=())  # each task of the filter gets a copy
    compression = pairs and pairs.compression
    layout = geometry.layout
    threads, first, workers = dict(layout.threads), layout.threads[0], [worker for worker, _ in layout.threads]
    if len(workers) > FAN_IN:
        potential = graph.single("exchange", workers[0], Potential.astype, potential, plan.dtype)
    potentials, cuts = graph.spread(potential, workers), tuple(section.items for section in sections)
    filtered = graph.threaded_stage("filter", _filter, layout, [
        (share.worker, (share.items, sources(graph, layout, orbitals, share.items), potentials[share.worker],
                        geometry.projectors, geometry.ions, plan, missing, cuts,
                        pairs and pairs.residuals[index], compression))
        for index, share in enumerate(incoming)
    ])
    y, w = exchange(graph, filtered, incoming, sections, 2)
    sizes = geometry.terms.sizes
    projections = graph.items("exchange", filtered if sizes.any() else [], 2)
    on_site = projections and graph.threaded("projection", first, _on_site, projections, geometry.projectors)

    travel = len(workers) > 1 and orbitals.count >= dense.LARGE  # whether the products take long to send
    products = graph.threaded_stage("projection", _project, layout, [
        (worker, (y[section], w[section], points, pairs and pairs.actions[section], travel and not pairs,
                  plan.arithmetic))
        for worker, section, points in by_stripe
    ])
    sums = graph.reduce("projection", products, threads if travel else None)
    ritz = graph.threaded("eigenproblem", first, _solve, sums, plan, compression, on_site, sizes)
    groups = tuple(group.items for group in tiling.grouped(outgoing))
    rotations = graph.spread(ritz, workers) if travel else dict.fromkeys(workers, ritz)
    rotated = graph.threaded_stage("rotation", _rotate, layout, [
        (worker, (y[section], points, rotations[worker], groups)) for worker, section, points in by_stripe
    ])
    in_section: list[list[TaskRef]] = [[] for _ in sections]
    for task, (_, section, _) in zip(rotated, by_stripe, strict=True):
        in_section[section].append(task)
    density = graph.stage("exchange", _density, [(section.worker, (own, layout.grid.node_volume))
                                                 for section, own in zip(sections, in_section, strict=True)])
    if travel:
        ritz = graph.single("exchange", workers[0], Ritz.without_rotation, ritz)
    blocks = blocks_of(graph, rotated, tiling, outgoing, geometry.projectors)
    return SweepTasks(ritz, density, outgoing, blocks, pairs)


def _filter(
    states: range,
    blocks: list[Block],
    potential: Potential,
    projectors: Projectors,
    ions: Ions,
    plan: Pass,
    missing: tuple[int, ...],
    sections: tuple[range, ...],
    residuals: Block | None,
    compression: Compression | None,
) -> tuple[list[np.ndarray], list[Tile], np.ndarray]:
    """The whole recurrence for one block: the filtered orbitals and their residuals, with a tile for each section,
    and the orbitals' projections."""
    spins, domain, bits = potential.spins, projectors.domain, plan.arithmetic.residual_bits
    held = {state: block for block in blocks for state in block.states if state in states and state not in missing}
    guesses = Guesses(ions, len(missing), potential.values[0], plan.seed) if len(held) < len(states) else None
    y = [recycling.empty((spins, len(states), len(section)), plan.dtype) for section in sections]
    w: list[Any] = [Rounded.empty(tile.shape, bits) if bits else recycling.empty(tile.shape, tile.dtype) for tile in y]
    projections = np.empty((spins, len(states), projectors.count), plan.dtype)

    def orbital(spin: int, state: int) -> np.ndarray:
        if guesses is None or state in held:
            return held[state].packed(spin, state, domain).astype(plan.dtype, copy=False)
        return domain.pack(guesses[missing.index(state)]).astype(plan.dtype, copy=False)

    def work(spin: int, part: int, parts: int) -> None:
        hamiltonian, own = potential.hamiltonian(spin, projectors, plan.dtype), states[part::parts]
        given = partial(compression.residual, projectors, residuals.packed, spin) if compression and residuals else None
        for some in np.array_split(own, -(-len(own) // TOGETHER)):
            made = plan.filter.apply(hamiltonian, spin, {state: orbital(spin, state) for state in some}, given)
            for row, results in zip(some - states.start, made, strict=True):
                projections[spin, row] = hamiltonian.projections
                for tiles, result in zip((y, w), results, strict=True):
                    for tile, section in zip(tiles, sections, strict=True):
                        tile[spin, row] = result[section.start : section.stop]

    for spin in range(spins):
        in_parts(partial(work, spin), len(states))
    return y, w, projections


def _on_site(blocks: list[np.ndarray], projectors: Projectors) -> tuple[np.ndarray, np.ndarray | float]:
    """The projections of all filtered orbitals, and what they add to the overlap."""
    projections = np.hstack(blocks)
    return projections, projectors.overlap_products(projections)


def _project(y: list[np.ndarray], w: list[Tile], points: slice, *rest: Any) -> np.ndarray:
    return add(in_runs(lambda run: _products(y, w, run, *rest), points))


def _products(
    y: list[np.ndarray], w: list[Tile], points: slice, actions: list[np.ndarray] | None, pack: bool,
    arithmetic: Arithmetic,
) -> np.ndarray:
    in_integers = 2 if arithmetic.overlap_error else int(arithmetic.integer_residual_product)
    products = partial_products(cut(y, points), cut(w, points), in_integers if has_integers() else 0)
    if actions is None:
        return dense.packed(products, np.float32 if in_integers == 2 else np.float64) if pack else products
    return np.concatenate([products, cross_products(cut(actions, points), cut(y, points))])


def _solve(
    shares: list[np.ndarray], plan: Pass, compression: Compression | None, on_site: tuple | None, sizes: np.ndarray
) -> Ritz:
    products, arithmetic = add(shares), plan.arithmetic
    if products.ndim < 4:
        products = dense.unpacked(products, plan.filter.levels.shape[1])
    if compression:
        products = np.stack([products[0], products[1] + compression.projected(products[2])])
    if on_site:
        products = np.stack([products[0] + on_site[1], products[1]])
    ritz = rayleigh_ritz(products, plan.filter.levels, plan.states, plan.smearing, plan.dtype,
                         arithmetic.overlap_error, arithmetic.eigenproblem_error)
    rotated = dense.product(ritz.rotation, on_site[0]) if on_site else ritz.rotation[..., :0]
    ritz = replace(ritz, matrices=outer_blocks(sizes, rotated, ritz.filling.occupations[..., None] * rotated))
    if arithmetic.rotation_error and ritz.independent == plan.states and has_integers():
        ritz = ritz.in_integers(products[0].diagonal(axis1=1, axis2=2), arithmetic.rotation_error)
    return ritz


def _rotate(
    y: list[np.ndarray], points: slice, ritz: Ritz, groups: tuple[range, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    return rotate(cut(y, points), ritz, groups)


def _density(rotated: list[tuple[list[np.ndarray], np.ndarray]], volume: float) -> np.ndarray:
    return np.hstack([density for _, density in rotated]) / volume
