"""The operations of an SCF, carried out by whichever workers there are. Any may raise WorkersLostError."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import TaskRef
from distributed import Future

from dasksparc.cluster.pool import WorkerPool
from dasksparc.graphs import atomic_basis, fields, terms
from dasksparc.graphs.arithmetic import choose
from dasksparc.graphs.graph import Graph, add
from dasksparc.graphs.layout import Layout, Share, Tiling
from dasksparc.graphs.memory import estimate, fitted, keeps_old_orbitals
from dasksparc.graphs.orbitals import Block, Orbitals, block_tau, read_block, visit_block, with_states
from dasksparc.graphs.pairs import PairOperator, Plans
from dasksparc.graphs.sweep import Pass, sweep
from dasksparc.graphs.terms import Given, Potential
from dasksparc.physics.grid.mesh import common
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.guess import atomic_density
from dasksparc.physics.orbitals.hamiltonian import analytic_upper_bound, lanczos_upper_bound, rough_upper_bound
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.orbitals.subspace import Ritz
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.physics.terms.interface import Arrays, Energies, PairTerm
from dasksparc.physics.terms.variables import Variables


@dataclass(eq=False)
class RemotePotential:
    """An effective potential on the workers, and all of it there but its fields."""

    potential: TaskRef
    summary: Future
    fetched: Potential | None = None  # the summary, once a pass has brought it along


@dataclass(frozen=True, eq=False)
class Swept:
    """What a pass has made."""

    orbitals: Orbitals  # they are still arriving
    ritz: Ritz
    density: np.ndarray
    energies: Energies  # of any operator that the incoming orbitals made
    pair_plans: Plans


class Engine:
    """One geometry on one set of workers."""

    def __init__(self, pool: WorkerPool, problem: Problem, layout: Layout) -> None:
        self.pool, self.problem, self.layout = pool, problem, layout
        self._first = layout.slabs[0].worker
        graph, self.terms = Graph(pool.run), terms_of(problem)
        self.geometry = terms.place_terms(graph, layout, self.terms).submitted(graph, pool.client)
        self._operator = next((PairOperator(self.geometry, term, *placed)
                               for _, term, placed in self.geometry.each(PairTerm)), None)

    @property
    def fits_double(self) -> bool:
        """Whether the workers have the memory for orbitals in double precision."""
        workers, threads, limit = self.pool.room
        return estimate(self.problem, workers, threads, double=True).per_worker <= limit

    def _compute(self, graph: Graph, references: Sequence[TaskRef]) -> list[Any]:
        return self.pool.gather(*graph.submit(self.pool.client, references))

    def atomic_density(self) -> np.ndarray:
        """Overlapping atoms, with the right number of electrons."""
        graph, problem = Graph(self.pool.run), self.problem
        calls = [(slab.worker, (self.geometry.ions, slab.items, problem.moments)) for slab in self.layout.slabs]
        total, spin = fields.joined(self._compute(graph, graph.stage("ions", atomic_density, calls)))
        spin = spin.clip(-total, total)
        smooth = total[None] if problem.spins == 1 else np.stack([total + spin, total - spin]) / 2
        whole = self.compensated(smooth, self.terms.first_matrices(problem.moments))
        lacking = problem.electrons / problem.grid.node_volume - whole.sum()
        return whole + total * (lacking / total.sum() / problem.spins)

    def compensated(self, density: np.ndarray, matrices: np.ndarray, sign: int = 1) -> np.ndarray:
        """With PAW's compensation charges added, or taken out."""
        return self.terms.compensated(density, self.terms.by_name(matrices), sign)

    def effective_potential(self, density: Variables, memory: Arrays) -> RemotePotential:
        """Returns at once."""
        graph = Graph(self.pool.run)
        given = Given.of(graph, self.geometry, density, memory)
        return self._hold(graph, terms.effective_potential(graph, self.geometry, given))

    def given_potential(self, values: Variables) -> RemotePotential:
        graph, potential = Graph(self.pool.run), Potential(values.fields, values.matrices)
        return self._hold(graph, *graph.data("potential", [(self._first, potential)]))

    def shifted_potential(self, held: RemotePotential, change: np.ndarray) -> RemotePotential:
        """With a change to each spin's local potential, and the same energies."""
        graph = Graph(self.pool.run)
        [sent] = graph.data("potential", [(self._first, change)])
        return self._hold(graph, graph.single("potential", self._first, _shifted, held.potential, sent))

    def _hold(self, graph: Graph, whole: TaskRef) -> RemotePotential:
        summary = graph.single("potential", self._first, _summary, whole)
        [held] = graph.submit(self.pool.client, [whole, summary])
        return RemotePotential(held[0], held[1])

    def fetch(self, future: Any) -> Any:
        return self.pool.gather([future])[0]

    def summary(self, held: RemotePotential) -> Potential:
        return held.fetched or self.fetch(held.summary)

    def upper_bounds(self, held: RemotePotential, rigorous: bool = False) -> tuple[float, float]:
        """Of the true Hamiltonian's spectrum, and of the rough one's."""
        graph, spins = Graph(self.pool.run), self.problem.spins
        bounds = [analytic_upper_bound] if rigorous else [lanczos_upper_bound, rough_upper_bound]
        calls = [(self._first, (bound, held.potential, spin, self.geometry.projectors))
                 for bound in bounds[: 1 if self.terms.takes_tau else 2]  # a meta-GGA asks in every iteration
                 for spin in range(spins)]
        found = self._compute(graph, graph.stage("filter", _upper_bound, calls))
        return max(found[:spins]), max(found[-spins:])

    def tiling(self, orbitals: Orbitals, dtype: np.dtype) -> Tiling:
        tiling = Tiling(self.layout.for_orbitals, orbitals.spins, orbitals.count, self.problem.domain.size,
                        dtype.itemsize)
        return fitted(self.problem, tiling, self.pool.room[2])

    def first_orbitals(self, held: RemotePotential, states: int) -> tuple[Orbitals, Ritz]:
        """The best combinations of atomic orbitals, and their levels."""
        graph, orbitals = Graph(self.pool.run), Orbitals(self.problem.spins, states, np.dtype(np.float32))
        levels, shares, made = atomic_basis.start(graph, self.geometry, held.potential,
                                                  self.tiling(orbitals, orbitals.dtype), self.problem.smearing)
        wanted, blocks = graph.submit(self.pool.client, [levels], made)
        [ritz] = self.pool.gather(wanted, also=blocks)
        return self.arrived(_arriving(orbitals, shares, blocks)), ritz

    def sweep(self, held: RemotePotential, orbitals: Orbitals, plan: Pass) -> Swept:
        """Large old orbitals may be given up for their memory."""
        graph, problem, tiling = Graph(self.pool.run), self.problem, self.tiling(orbitals, plan.dtype)
        tasks = sweep(graph, self.geometry, held.potential, orbitals, plan, tiling, self._operator)
        summary = [tasks.applied.summary] if tasks.applied else []
        wanted, blocks = graph.submit(self.pool.client, [tasks.ritz, *summary, *tasks.density], tasks.blocks)
        if not keeps_old_orbitals(problem, tiling, self.pool.room[2]):
            orbitals.give_up()
        also = blocks if len(self.layout.threads) == 1 else []
        held.fetched, ritz, *chunks = self.pool.gather([held.summary, *wanted], also)
        energies, pair_plans = chunks.pop(0) if summary else ({}, ())
        density = np.zeros((orbitals.spins, *problem.grid.shape))
        for spin, row in enumerate(np.hstack(chunks)):
            problem.domain.unpack(row, density[spin])
        assert ritz.matrices is not None
        return Swept(_arriving(Orbitals(orbitals.spins, plan.states, plan.dtype), tasks.shares, blocks), ritz,
                     self.compensated(density, ritz.matrices), energies, pair_plans)

    def arrived(self, orbitals: Orbitals) -> Orbitals:
        """Once their blocks are whole, and rid of their ancestry. The handle that is given is of no more use."""
        if not orbitals.arriving:
            return orbitals
        states, blocks = [run for run, _ in orbitals.blocks], [block for _, block in orbitals.blocks]
        self.pool.gather([], also=blocks)
        detached = tuple(zip(states, self.pool.detach(blocks), strict=True))
        orbitals.give_up()
        return replace(orbitals, blocks=detached, arriving=False)

    def with_tau(self, density: np.ndarray, orbitals: Orbitals, occupations: np.ndarray) -> np.ndarray:
        """The rows that the terms take: the density and, if any needs it, the orbitals' kinetic energy density."""
        if not self.terms.takes_tau:
            return density
        graph = Graph(self.pool.run)
        calls = [(None, (self.problem.grid, occupations, *block)) for block in orbitals.blocks]
        shares = graph.reduce("potential", graph.stage("potential", block_tau, calls))
        return np.concatenate([density, add(self._compute(graph, shares))])

    def forces(
        self, density: Variables, memory: Arrays, orbitals: Orbitals, occupations: np.ndarray, levels: np.ndarray,
        pair_plans: Plans,
    ) -> np.ndarray:
        graph, matrices = Graph(self.pool.run), density.matrices
        if matrices.size:
            matrices = self.summary(self.effective_potential(density, memory)).matrices
        given = Given.of(graph, self.geometry, density, memory)
        shares = terms.force_shares(graph, self.geometry, given, matrices, orbitals, occupations, levels)
        if self._operator:
            tiling = self.tiling(orbitals, orbitals.dtype)
            arithmetic = choose(self.problem, orbitals.count, tiling.points, orbitals.dtype, 0.0)
            shares += self._operator.forces(graph, orbitals, occupations, pair_plans, arithmetic, tiling)
        return add(self._compute(graph, graph.reduce("forces", shares)))

    def on_states(self, orbitals: Orbitals, states: Sequence[range], function: Callable, *arguments: Any) -> Any:
        """Calls function(rows of a few orbitals for each spin, their projections, *arguments) on a worker."""
        graph = Graph(self.pool.run)
        blocks = [block for held, block in orbitals.blocks if any(common(held, run) for run in states)]
        call = None, (self.geometry.projectors, tuple(states), blocks, function, *arguments)
        return self._compute(graph, graph.stage("eigenproblem", with_states, [call]))[0]

    def remade(self, orbitals: Orbitals, function: Callable, *arguments: Any) -> tuple[Orbitals, Any]:
        """Calls function(projectors, *arguments) on a worker, for a block in the orbitals' place and another result."""
        graph = Graph(self.pool.run)
        made = graph.single("rotation", self._first, function, self.geometry.projectors, *arguments)
        parts = [graph.single("rotation", self._first, getitem, made, item) for item in range(2)]
        [(block, other)] = graph.submit(self.pool.client, parts)
        [result] = self.pool.gather([other], also=[block])
        return replace(orbitals, blocks=((range(orbitals.count), self.pool.detach([block])[0]),)), result

    def for_both_spins(self, orbitals: Orbitals) -> Orbitals:
        """A closed shell's orbitals, copied."""
        graph, (runs, held) = Graph(self.pool.run), zip(*orbitals.blocks, strict=True)
        copies = graph.stage("exchange", Block.for_both_spins, [(None, (block,)) for block in held])
        [blocks] = graph.submit(self.pool.client, copies)
        self.pool.gather([], also=blocks)
        return replace(orbitals, spins=2, blocks=tuple(zip(runs, self.pool.detach(blocks), strict=True)))

    def visit_orbitals(self, orbitals: Orbitals, visit: Callable[[int, np.ndarray], Any]) -> list[Any]:
        """The results of visit(state, ψ of shape (spins, nx, ny, nz)), called on the workers for each state."""
        graph = Graph(self.pool.run)
        calls = [(None, (visit, self.geometry.projectors, *block)) for block in orbitals.blocks]  # where its block is
        visits = graph.stage("checkpoint", visit_block, calls)
        return [result for results in self._compute(graph, visits) for result in results]

    def load_orbitals(self, orbitals: Orbitals, read: Callable[[int], np.ndarray], stored: int) -> Orbitals:
        """Fills in those missing among the first `stored` states, by calls of read(state) on the workers."""
        missing = {state for state in orbitals.missing if state < stored}
        shares = self.tiling(orbitals, orbitals.dtype).blocks()
        runs = [(share.worker, run) for share in shares for run in _runs(sorted(missing.intersection(share.items)))]
        if not runs:
            return orbitals
        graph = Graph(self.pool.run)
        calls = [(worker, (read, self.geometry.projectors, orbitals.spins, run, orbitals.dtype))
                 for worker, run in runs]
        [blocks] = graph.submit(self.pool.client, graph.stage("checkpoint", read_block, calls))
        self.pool.gather([], also=blocks)
        loaded = zip((run for _, run in runs), self.pool.detach(blocks), strict=True)
        return replace(orbitals, blocks=tuple(sorted([*orbitals.blocks, *loaded], key=lambda block: block[0].start)))


def _arriving(orbitals: Orbitals, shares: Sequence[Share], blocks: Sequence[Future]) -> Orbitals:
    return replace(orbitals, blocks=tuple(zip((share.items for share in shares), blocks, strict=True)), arriving=True)


def _runs(states: list[int]) -> list[range]:
    pieces = np.split(states, np.flatnonzero(np.diff(states) > 1) + 1)
    return [range(piece[0], piece[-1] + 1) for piece in pieces if len(piece)]


def _shifted(whole: Potential, change: np.ndarray) -> Potential:
    values = whole.values.copy()
    values[: whole.spins] += change
    return replace(whole, values=values)


def _summary(whole: Potential) -> Potential:
    return replace(whole, values=whole.values[:0].copy())


def _upper_bound(bound: Callable, whole: Potential, spin: int, projectors: Projectors) -> float:
    return bound(whole.hamiltonian(spin, projectors, np.dtype(np.float32)))
