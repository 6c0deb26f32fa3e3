"""The operations of an SCF, carried out by whichever workers there are. Any may raise WorkersLostError."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.parallel import fields, potential
from dasksparc.parallel.crew import Crew
from dasksparc.parallel.graph import Graph, add
from dasksparc.parallel.layout import Layout
from dasksparc.parallel.memory import estimate
from dasksparc.parallel.orbitals import Orbitals, block_forces, frontier_change, read_block, visit_block
from dasksparc.parallel.potential import Geometry, Potential
from dasksparc.parallel.sweep import Plan, sweep
from dasksparc.physics.frontier import Frontier
from dasksparc.physics.grid import common
from dasksparc.physics.guess import atomic_density
from dasksparc.physics.hamiltonian import analytic_upper_bound, lanczos_upper_bound
from dasksparc.physics.problem import Problem
from dasksparc.physics.projectors import Projectors
from dasksparc.physics.subspace import Ritz


@dataclass(frozen=True, eq=False)
class Held:
    """An effective potential on the workers, and its energies there."""

    potential: TaskRef
    energies: TaskRef


class Engine:
    """One geometry on one set of workers."""

    def __init__(self, crew: Crew, problem: Problem, layout: Layout) -> None:
        self.crew, self.problem, self.layout = crew, problem, layout
        self._first = layout.slabs[0].worker
        graph = Graph(crew.run)
        lazy = potential.place_ions(graph, layout, problem.ions)
        outputs = [lazy.ions, lazy.projectors], fields.chunks_of(lazy.fields), lazy.energies
        (ions, projectors), chunks, energies = graph.submit(crew.client, *outputs)
        self.geometry = Geometry(layout, ions, projectors, fields.as_field(layout, 4, chunks), list(energies))

    @property
    def fits_double(self) -> bool:
        """Whether the workers have the memory for orbitals in double precision."""
        workers, threads, limit = self.crew.room
        return estimate(self.problem, workers, threads, double=True).per_worker <= limit

    def _compute(self, graph: Graph, references: Sequence[TaskRef]) -> list[Any]:
        return self.crew.gather(*graph.submit(self.crew.client, references))

    def atomic_density(self) -> np.ndarray:
        """Overlapping atoms, with the right number of electrons."""
        graph, problem = Graph(self.crew.run), self.problem
        calls = [(slab.worker, (self.geometry.ions, slab.items, problem.moments)) for slab in self.layout.slabs]
        total, spin = fields.joined(self._compute(graph, graph.stage("ions", atomic_density, calls)))
        total *= problem.electrons / (total.sum() * problem.grid.node_volume)
        spin = spin.clip(-total, total)
        return total[None] if problem.spins == 1 else np.stack([total + spin, total - spin]) / 2

    def effective_potential(self, density: np.ndarray) -> Held:
        """Returns at once."""
        graph = Graph(self.crew.run)
        return self._hold(graph, potential.effective_potential(graph, self.geometry, self.problem.settings, density))

    def given_potential(self, values: np.ndarray) -> Held:
        graph = Graph(self.crew.run)
        return self._hold(graph, *graph.data("potential", [(self._first, Potential(values, {}))]))

    def _hold(self, graph: Graph, whole: TaskRef) -> Held:
        energies = graph.single("potential", self._first, _energies, whole)
        return Held(*graph.submit(self.crew.client, [whole, energies])[0])

    def fetch(self, future: Any) -> Any:
        return self.crew.gather([future])[0]

    def upper_bound(self, held: Held, rigorous: bool = False) -> float:
        graph = Graph(self.crew.run)
        bound = analytic_upper_bound if rigorous else lanczos_upper_bound
        calls = [(self._first, (bound, held.potential, spin, self.geometry.projectors))
                 for spin in range(self.problem.spins)]
        return max(self._compute(graph, graph.stage("filter", _upper_bound, calls)))

    def sweep(self, held: Held, orbitals: Orbitals, plan: Plan) -> tuple[Orbitals, Ritz, np.ndarray]:
        """The new orbitals, their levels and their density."""
        graph, grid = Graph(self.crew.run), self.problem.grid
        tasks = sweep(graph, self.geometry, held.potential, orbitals, plan)
        wanted, blocks = graph.submit(self.crew.client, [tasks.ritz, *tasks.density], tasks.blocks)
        ritz, *chunks = self.crew.gather(wanted, also=blocks)
        detached = zip((share.items for share in tasks.shares), self.crew.detach(blocks), strict=True)
        density = fields.joined(chunks).reshape(orbitals.spins, *grid.shape)
        density /= grid.node_volume
        return Orbitals(orbitals.spins, plan.states, plan.dtype, tuple(detached)), ritz, density

    def forces(self, density: np.ndarray, orbitals: Orbitals, occupations: np.ndarray) -> np.ndarray:
        graph = Graph(self.crew.run)
        terms = potential.local_force_terms(graph, self.geometry, self.problem.settings, density)
        terms += self._on_blocks(graph, "forces", block_forces, orbitals, self.geometry.projectors, occupations)
        return add(self._compute(graph, graph.reduce("forces", terms)))

    def frontier_change(
        self, shell: Frontier, orbitals: Orbitals, residual: np.ndarray, split: str | None
    ) -> np.ndarray:
        graph = Graph(self.crew.run)
        blocks = [block for held, block in orbitals.blocks if any(common(held, states) for states in shell.states)]
        call = None, (self.problem.grid, shell, residual, split, blocks)
        return self._compute(graph, graph.stage("eigenproblem", frontier_change, [call]))[0]

    def visit_orbitals(self, orbitals: Orbitals, visit: Callable[[int, np.ndarray], Any]) -> list[Any]:
        """The results of visit(state, ψ of shape (spins, nx, ny, nz)), called on the workers for each state."""
        graph = Graph(self.crew.run)
        visits = self._on_blocks(graph, "checkpoint", visit_block, orbitals, visit, self.problem.grid)
        return [result for results in self._compute(graph, visits) for result in results]

    def load_orbitals(self, orbitals: Orbitals, read: Callable[[int], np.ndarray], stored: int) -> Orbitals:
        """Fills in those missing among the first `stored` states, by calls of read(state) on the workers."""
        grid, missing = self.problem.grid, {state for state in orbitals.missing if state < stored}
        shares = self.layout.blocks(np.ones(orbitals.count), orbitals.spins * grid.size * orbitals.dtype.itemsize)
        runs = [(share.worker, run) for share in shares for run in _runs(sorted(missing.intersection(share.items)))]
        if not runs:
            return orbitals
        graph = Graph(self.crew.run)
        calls = [(worker, (read, grid, orbitals.spins, run, orbitals.dtype)) for worker, run in runs]
        [blocks] = graph.submit(self.crew.client, graph.stage("checkpoint", read_block, calls))
        self.crew.gather([], also=blocks)
        loaded = zip((run for _, run in runs), self.crew.detach(blocks), strict=True)
        return replace(orbitals, blocks=tuple(sorted([*orbitals.blocks, *loaded], key=lambda block: block[0].start)))

    def _on_blocks(self, graph: Graph, phase: str, function: Callable, orbitals: Orbitals, *shared: Any) -> list:
        """Unplaced, these run where each block is."""
        return graph.stage(phase, function, [(None, (*shared, states, block)) for states, block in orbitals.blocks])


def _runs(states: list[int]) -> list[range]:
    pieces = np.split(states, np.flatnonzero(np.diff(states) > 1) + 1)
    return [range(piece[0], piece[-1] + 1) for piece in pieces if len(piece)]


def _energies(whole: Potential) -> dict[str, float]:
    return whole.energies


def _upper_bound(bound: Callable, whole: Potential, spin: int, projectors: Projectors) -> float:
    return bound(whole.values[spin], projectors)
