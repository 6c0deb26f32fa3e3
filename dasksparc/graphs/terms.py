"""The graphs that evaluate the energy's terms: once for a geometry, for each density, and for the forces."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import getitem
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from distributed import Client

from dasksparc.graphs.fields import as_field, chunks_of, joined, map_overlap, upload
from dasksparc.graphs.graph import Graph
from dasksparc.graphs.layout import Layout
from dasksparc.graphs.orbitals import Block, Orbitals
from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.kernels.recycling import stop_recycling
from dasksparc.physics.orbitals import projectors
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.terms.interface import (
    Arrays,
    Contribution,
    DensityTerm,
    Energies,
    OnSiteTerm,
    OrbitalTerm,
    PairTerm,
    PositionTerm,
    Slab,
    Term,
    site_contribution,
    total_energies,
    total_potential,
)
from dasksparc.physics.terms.variables import TermSet, Variables


@dataclass(frozen=True, eq=False)
class Geometry:
    """What stays on the workers while the atoms stand still. Its lineage is short, so Dask can remake it."""

    layout: Layout
    terms: TermSet
    remote_terms: TaskRef
    ions: TaskRef
    projectors: TaskRef  # the sum of the operators
    placed: tuple[list[Any], ...]  # for each term: its energies and forces, its chunks of fields, or its operator

    def each(self, kind: type[Term]) -> Iterator[tuple[int, Any, list[TaskRef]]]:
        return ((i, term, self.placed[i]) for i, term in enumerate(self.terms.terms) if isinstance(term, kind))

    def submitted(self, graph: Graph, client: Client) -> Self:
        """With futures in place of the graph's references."""
        (terms, ions, total), *placed = graph.submit(client, [self.remote_terms, self.ions, self.projectors],
                                                     *self.placed)
        return replace(self, remote_terms=terms, ions=ions, projectors=total, placed=tuple(placed))


@dataclass(frozen=True, eq=False)
class Potential:
    values: np.ndarray  # (rows, nx, ny, nz), as `Slab.of` has them: every worker filters with the whole of it
    matrices: np.ndarray  # (spins, entries): the change to the first of the projectors' matrices
    energies: Energies = field(default_factory=dict)  # of the density that made it
    memory: Arrays = field(default_factory=dict)

    @property
    def spins(self) -> int:
        return len(self.matrices)

    def astype(self, dtype: np.dtype) -> "Potential":
        return replace(self, values=self.values.astype(dtype, copy=False))

    def hamiltonian(self, spin: int, projectors: Projectors, dtype: np.dtype) -> Hamiltonian:
        by_tau = self.values[self.spins + spin] if len(self.values) > self.spins else None
        return Hamiltonian(self.values[spin], projectors, dtype, by_tau, projectors.changed(self.matrices[spin]))


def place_terms(graph: Graph, layout: Layout, terms: TermSet) -> Geometry:
    first, last = layout.slabs[0].worker, layout.slabs[-1].worker
    [remote] = graph.data("terms", [(first, terms)])
    placed, operators = [], []
    for index, term in enumerate(terms.terms):
        by_slab = [(slab.worker, (remote, index, slab.items)) for slab in layout.slabs]
        if isinstance(term, PositionTerm):
            whole = [(last, (remote, index, layout.grid.box[0]))]
            placed.append(graph.stage("ions", _evaluate, by_slab if term.by_slab else whole))
        elif isinstance(term, DensityTerm):
            placed.append(graph.stage("ions", _place, by_slab))
        elif isinstance(term, PairTerm):
            placed.append([graph.single("ions", first, _interaction, remote, index)])
        else:
            placed.append([graph.single("ions", last, _operator, remote, index)])
            operators += placed[-1]
    total = operators[0]
    if len(operators) > 1:
        total = graph.single("ions", last, projectors.joined, operators)
    return Geometry(layout, terms, remote, graph.single("ions", first, _ions, remote), total, tuple(placed))


@dataclass(frozen=True, eq=False)
class Given:
    """What the terms are evaluated for, as a graph has it."""

    fields: da.Array
    shape: tuple[int, ...]
    state: TaskRef  # the matrices and the memory

    @classmethod
    def of(cls, graph: Graph, geometry: Geometry, values: Variables, memory: Arrays) -> Self:
        state = geometry.terms.by_name(values.matrices), memory
        return cls(upload(graph, geometry.layout, "density", values.fields), values.fields.shape,
                   *graph.data("matrices", [(geometry.layout.slabs[0].worker, state)]))


def effective_potential(graph: Graph, geometry: Geometry, given: Given) -> TaskRef:
    """A term that couples all planes is one task, which runs beside the slabs of the others."""
    layout, parts = geometry.layout, _sites(graph, geometry, given)
    for index, term, chunks in geometry.each(DensityTerm):
        if term.whole_grid:
            parts.append(_whole(graph, geometry, index, given))
        else:
            parts += map_overlap(graph, layout, "potential", _potential, [given.fields, as_field(layout, chunks)],
                                 term.halo, geometry.remote_terms, index, given.state)
    fixed = [share for _, _, shares in geometry.each(PositionTerm) for share in shares]
    return graph.threaded("potential", layout.threads[0], _total, given.shape, geometry.remote_terms, parts, fixed)


def force_shares(
    graph: Graph, geometry: Geometry, given: Given, matrices: np.ndarray, orbitals: Orbitals, occupations: np.ndarray,
    levels: np.ndarray,
) -> list[TaskRef]:
    """They add up to the forces. `matrices` are the potential's. Tasks on orbitals run where each block is."""
    layout, terms, shares = geometry.layout, geometry.remote_terms, []
    for index, term, chunks in geometry.each(DensityTerm):
        fields = [given.fields, as_field(layout, chunks)]
        if term.whole_grid:
            whole = _whole(graph, geometry, index, given)
            cuts = [(layout.slabs[0].worker, (whole, slab.items)) for slab in layout.slabs]
            fields.append(as_field(layout, graph.stage("forces", _slab_of, cuts), graph))
        shares += map_overlap(graph, layout, "forces", _forces, fields, term.halo, terms, index, given.state)
    for _, _, placed in geometry.each(PositionTerm):
        shares += graph.stage("forces", getitem, [(None, (share, 1)) for share in placed])
    shares += graph.stage("forces", _site_forces, [(None, (terms, index, given.state))
                                                   for index, _, _ in geometry.each(OnSiteTerm)])
    changes = geometry.terms.by_name(matrices)
    for index, term, [operator] in geometry.each(OrbitalTerm):
        change = changes[term.name] if isinstance(term, OnSiteTerm) else matrices[:, :0]
        calls = [(None, (terms, index, operator, change, occupations, levels, *block)) for block in orbitals.blocks]
        shares += graph.stage("forces", _block_forces, calls)
    return shares


def _sites(graph: Graph, geometry: Geometry, given: Given) -> list[TaskRef]:
    layout = geometry.layout
    return graph.stage("potential", _site_potential, [
        (run.worker, (geometry.remote_terms, index, given.state, run.items))
        for index, term, _ in geometry.each(OnSiteTerm) for run in layout.deal(term.sizes + 1.0, len(layout.slabs))
    ])


def _whole(graph: Graph, geometry: Geometry, index: int, given: Given) -> TaskRef:
    return graph.threaded("potential", geometry.layout.threads[0], _whole_potential, geometry.remote_terms, index,
                          given.state, chunks_of(given.fields), geometry.placed[index])


def _term(terms: TermSet, index: int) -> Any:
    return terms.terms[index]


def _ions(terms: TermSet) -> Ions:
    return terms.terms[0].ions


def _evaluate(terms: TermSet, index: int, planes: range) -> tuple[Energies, np.ndarray]:
    return _term(terms, index).evaluate(planes)


def _place(terms: TermSet, index: int, planes: range) -> np.ndarray:
    return _term(terms, index).place(planes)


def _operator(terms: TermSet, index: int) -> Projectors:
    return _term(terms, index).operator()


def _interaction(terms: TermSet, index: int) -> Interaction:
    return _term(terms, index).interaction()


def _slab(terms: TermSet, state: tuple[Arrays, Arrays], *slab: Any) -> Slab:
    return replace(Slab.of(terms.spins, *slab), matrices=state[0], memory=state[1])


def _potential(terms: TermSet, index: int, *slab: Any) -> Contribution:
    return terms.contribution(_term(terms, index), _slab(terms, *slab))


def _site_potential(terms: TermSet, index: int, state: tuple[Arrays, Arrays], atoms: range) -> Contribution:
    term = _term(terms, index)
    return site_contribution(term, atoms, state[0][term.name])


def _whole_potential(
    terms: TermSet, index: int, state: tuple[Arrays, Arrays], density: list[np.ndarray], fields: list[np.ndarray]
) -> Contribution:
    planes = _term(terms, index).grid.box[0]
    return _potential(terms, index, state, planes, planes, joined(density), joined(fields))


def _total(
    shape: tuple[int, ...], terms: TermSet, parts: list[Contribution], fixed: list[tuple[Energies, np.ndarray]]
) -> Potential:
    energies = total_energies([*(part.energies for part in parts), *(energies for energies, _ in fixed)])
    memory = {name: values for part in parts for name, values in part.memory.items()}
    return Potential(total_potential(shape, terms.spins, parts), terms.total_by_matrices(parts), energies, memory)


def _slab_of(whole: Contribution, planes: range) -> np.ndarray:
    return whole.potential[:, planes.start : planes.stop]


def _forces(terms: TermSet, index: int, *slab: Any) -> np.ndarray:
    return terms.forces(_term(terms, index), _slab(terms, *slab))


def _site_forces(terms: TermSet, index: int, state: tuple[Arrays, Arrays]) -> np.ndarray:
    term = _term(terms, index)
    return term.site_forces(state[0][term.name])


def _block_forces(
    terms: TermSet, index: int, operator: Projectors, change: np.ndarray, occupations: np.ndarray, levels: np.ndarray,
    states: range, block: Block,
) -> np.ndarray:
    """The overlap moves with the atoms too, so the matrices are those of H - λS."""
    stop_recycling()  # the passes are over
    matrices, q = [operator.changed(row) for row in change], 0.0 if operator.overlaps is None else operator.overlaps
    weighted = ((row[state] * (matrices[spin] - levels[spin, state] * q), block.packed(spin, state, operator.domain))
                for spin, row in enumerate(occupations) for state in states if row[state] > 1e-14)
    return _term(terms, index).forces(operator, weighted, block.tiles[0].dtype)
