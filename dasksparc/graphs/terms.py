"""The graphs that evaluate the energy's terms: once for a geometry, for each density, and for the forces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from distributed import Client

from dasksparc.graphs.fields import as_field, chunks_of, joined, map_overlap, upload
from dasksparc.graphs.graph import Graph
from dasksparc.graphs.layout import Layout
from dasksparc.graphs.orbitals import Block, Orbitals, occupied
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.kernels.recycling import stop_recycling
from dasksparc.physics.orbitals import projectors
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian
from dasksparc.physics.orbitals.interaction import Interaction
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.terms.interface import (
    Contribution,
    DensityTerm,
    Energies,
    OrbitalTerm,
    PairTerm,
    PositionTerm,
    Slab,
    Term,
    contribution,
    total_energies,
    total_potential,
)

Terms = Sequence[Any]  # on a worker, where an index picks one


@dataclass(frozen=True, eq=False)
class Geometry:
    """What stays on the workers while the atoms stand still. Its lineage is short, so Dask can remake it."""

    layout: Layout
    terms: tuple[Term, ...]
    remote_terms: TaskRef
    ions: TaskRef
    projectors: TaskRef  # the sum of the operators
    placed: tuple[list[Any], ...]  # for each term: its energies and forces, its chunks of fields, or its operator

    def each(self, kind: type[Term]) -> Iterator[tuple[int, Any, list[TaskRef]]]:
        return ((i, term, self.placed[i]) for i, term in enumerate(self.terms) if isinstance(term, kind))

    @property
    def pair_term(self) -> PairTerm | None:
        return next((term for _, term, _ in self.each(PairTerm)), None)

    @property
    def interaction(self) -> TaskRef:
        [(_, _, [interaction])] = self.each(PairTerm)
        return interaction

    @property
    def takes_tau(self) -> bool:
        return any(term.takes_tau for _, term, _ in self.each(DensityTerm))

    def submitted(self, graph: Graph, client: Client) -> Self:
        """With futures in place of the graph's references."""
        (terms, ions, total), *placed = graph.submit(client, [self.remote_terms, self.ions, self.projectors],
                                                     *self.placed)
        return replace(self, remote_terms=terms, ions=ions, projectors=total, placed=tuple(placed))


@dataclass(frozen=True, eq=False)
class Potential:
    values: np.ndarray  # (rows, nx, ny, nz), as `Slab.of` has them: every worker filters with the whole of it
    energies: Energies  # of the density that made it
    spins: int

    def astype(self, dtype: np.dtype) -> "Potential":
        return replace(self, values=self.values.astype(dtype, copy=False))

    def by_tau(self, spin: int) -> np.ndarray | None:
        return self.values[self.spins + spin] if len(self.values) > self.spins else None

    def hamiltonian(self, spin: int, projectors: Projectors, dtype: np.dtype) -> Hamiltonian:
        return Hamiltonian(self.values[spin], projectors, dtype, self.by_tau(spin))


def place_terms(graph: Graph, layout: Layout, terms: tuple[Term, ...]) -> Geometry:
    first, last = layout.slabs[0].worker, layout.slabs[-1].worker
    [remote] = graph.data("terms", [(first, terms)])
    placed, operators = [], []
    for index, term in enumerate(terms):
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


def effective_potential(graph: Graph, geometry: Geometry, values: np.ndarray) -> TaskRef:
    """A term that couples all planes is one task, which runs beside the slabs of the others."""
    layout, parts = geometry.layout, []
    density = upload(graph, layout, "density", values)
    for index, term, chunks in geometry.each(DensityTerm):
        if term.whole_grid:
            parts.append(_whole(graph, geometry, index, density))
        else:
            parts += map_overlap(graph, layout, "potential", _potential, [density, as_field(layout, chunks)], term.halo,
                                 geometry.remote_terms, index)
    fixed = [share for _, _, shares in geometry.each(PositionTerm) for share in shares]
    return graph.threaded("potential", layout.threads[0], _total, values.shape, geometry.terms[0].spins, parts, fixed)


def force_shares(
    graph: Graph, geometry: Geometry, values: np.ndarray, orbitals: Orbitals, occupations: np.ndarray
) -> list[TaskRef]:
    """They add up to the forces. Tasks on orbitals are unplaced, and so run where each block is."""
    layout, terms, shares = geometry.layout, geometry.remote_terms, []
    density = upload(graph, layout, "density", values)
    for index, term, chunks in geometry.each(DensityTerm):
        fields = [density, as_field(layout, chunks)]
        if term.whole_grid:
            whole = _whole(graph, geometry, index, density)
            cuts = [(layout.slabs[0].worker, (whole, slab.items)) for slab in layout.slabs]
            fields.append(as_field(layout, graph.stage("forces", _slab_of, cuts), graph))
        shares += map_overlap(graph, layout, "forces", _forces, fields, term.halo, terms, index)
    for _, _, placed in geometry.each(PositionTerm):
        shares += graph.stage("forces", getitem, [(None, (share, 1)) for share in placed])
    for index, _, [operator] in geometry.each(OrbitalTerm):
        calls = [(None, (terms, index, operator, occupations, *block)) for block in orbitals.blocks]
        shares += graph.stage("forces", _block_forces, calls)
    return shares


def _whole(graph: Graph, geometry: Geometry, index: int, density: da.Array) -> TaskRef:
    return graph.threaded("potential", geometry.layout.threads[0], _whole_potential, geometry.remote_terms, index,
                          chunks_of(density), geometry.placed[index])


def _ions(terms: Terms) -> Ions:
    return terms[0].ions


def _evaluate(terms: Terms, index: int, planes: range) -> tuple[Energies, np.ndarray]:
    return terms[index].evaluate(planes)


def _place(terms: Terms, index: int, planes: range) -> np.ndarray:
    return terms[index].place(planes)


def _operator(terms: Terms, index: int) -> Projectors:
    return terms[index].operator()


def _interaction(terms: Terms, index: int) -> Interaction:
    return terms[index].interaction()


def _potential(terms: Terms, index: int, *slab: Any) -> Contribution:
    return contribution(terms[index], Slab.of(terms[index].spins, *slab))


def _whole_potential(terms: Terms, index: int, density: list[np.ndarray], fields: list[np.ndarray]) -> Contribution:
    planes = terms[index].grid.box[0]
    return _potential(terms, index, planes, planes, joined(density), joined(fields))


def _total(
    shape: tuple[int, ...], spins: int, parts: list[Contribution], fixed: list[tuple[Energies, np.ndarray]]
) -> Potential:
    energies = total_energies([*(part.energies for part in parts), *(energies for energies, _ in fixed)])
    return Potential(total_potential(shape, spins, parts), energies, spins)


def _slab_of(whole: Contribution, planes: range) -> np.ndarray:
    return whole.potential[:, planes.start : planes.stop]


def _forces(terms: Terms, index: int, *slab: Any) -> np.ndarray:
    return terms[index].forces(Slab.of(terms[index].spins, *slab))


def _block_forces(
    terms: Terms, index: int, operator: Projectors, occupations: np.ndarray, states: range, block: Block
) -> np.ndarray:
    stop_recycling()  # the passes are over
    term = terms[index]
    return term.forces(operator, occupied(term.grid, occupations, states, block), block.tiles[0].dtype)
