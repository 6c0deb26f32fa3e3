"""The graphs that turn atoms into ionic fields, and a density into the effective potential V = φ + V_xc."""

from collections import Counter
from dataclasses import dataclass
from operator import getitem

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from dasksparc.parallel.fields import as_field, chunks_of, joined, map_overlap, upload
from dasksparc.parallel.graph import Graph
from dasksparc.parallel.layout import Layout
from dasksparc.physics.grid import Grid, part_of
from dasksparc.physics.ions import CORE_DENSITY, PSEUDOCHARGE, Ions, ionic_fields, local_forces
from dasksparc.physics.poisson import electrostatic_potential
from dasksparc.physics.projectors import place_projectors
from dasksparc.physics.xc import exchange_correlation, halo_depth
from dasksparc.settings import Settings

Term = tuple[np.ndarray, dict[str, float]]  # part of the potential, and the energies that go with it


@dataclass(frozen=True, eq=False)
class Geometry:
    """What stays on the workers while the atoms stand still. Its lineage is short, so Dask can remake it."""

    layout: Layout
    ions: TaskRef
    projectors: TaskRef
    fields: da.Array  # the rows of `ionic_fields`
    energies: list[TaskRef]  # each slab's share


@dataclass(frozen=True, eq=False)
class Potential:
    values: np.ndarray  # (spins, nx, ny, nz): every worker filters with the whole of it
    energies: dict[str, float]  # of the density that made it; "double_counting" is -∫ V ρ


def place_ions(graph: Graph, layout: Layout, ions: Ions) -> Geometry:
    [shared] = graph.data("ions", [(layout.slabs[0].worker, ions)])
    projectors = graph.single("ions", layout.slabs[-1].worker, place_projectors, shared)
    placed = graph.stage("ions", ionic_fields, [(slab.worker, (shared, slab.items)) for slab in layout.slabs])
    fields, energies = (_pick(graph, "ions", placed, index) for index in range(2))
    return Geometry(layout, shared, projectors, as_field(layout, 4, fields, graph), energies)


def effective_potential(graph: Graph, geometry: Geometry, settings: Settings, density: np.ndarray) -> TaskRef:
    electrostatic, xc = _terms(graph, geometry, settings, density)
    return graph.single("potential", geometry.layout.slabs[0].worker, _total, electrostatic, xc, geometry.energies)


def local_force_terms(graph: Graph, geometry: Geometry, settings: Settings, density: np.ndarray) -> list[TaskRef]:
    layout = geometry.layout
    electrostatic, xc = _terms(graph, geometry, settings, density)
    cuts = graph.stage("forces", _slab_of, [(layout.slabs[0].worker, (electrostatic, s.items)) for s in layout.slabs])
    fields = [geometry.fields, as_field(layout, 1, cuts, graph),
              as_field(layout, len(density), _pick(graph, "forces", xc, 0), graph)]
    return map_overlap(graph, layout, "forces", local_forces, fields, layout.grid.halo, geometry.ions)


def _terms(graph: Graph, geometry: Geometry, settings: Settings, values: np.ndarray) -> tuple[TaskRef, list[TaskRef]]:
    """The direct Poisson solver couples all planes, so it is one task, which runs beside the slabs of V_xc."""
    layout, grid = geometry.layout, geometry.layout.grid
    density = upload(graph, layout, "density", values)
    fields = [density, geometry.fields]
    worker = layout.slabs[0].worker
    electrostatic = graph.single("potential", worker, _poisson, grid, settings.boundary, *map(chunks_of, fields))
    depth = halo_depth(settings.xc, grid)
    return electrostatic, map_overlap(graph, layout, "potential", _xc, fields, depth, settings.xc, grid)


def _pick(graph: Graph, phase: str, pairs: list[TaskRef], index: int) -> list[TaskRef]:
    return graph.stage(phase, getitem, [(graph.places[pair.key], (pair, index)) for pair in pairs])


def _poisson(grid: Grid, boundary: str, density: list[np.ndarray], ionic: list[np.ndarray]) -> Term:
    electrons = np.concatenate([chunk.sum(axis=0) for chunk in density])
    charge = electrons + np.concatenate([chunk[PSEUDOCHARGE] for chunk in ionic])
    phi = electrostatic_potential(grid, charge, boundary)
    energies = {"electrostatic": np.vdot(phi, charge) / 2, "double_counting": -np.vdot(phi, electrons)}
    return phi[None], {name: energy * grid.node_volume for name, energy in energies.items()}


def _xc(xc: str, grid: Grid, planes: range, haloed: range, density: np.ndarray, ionic: np.ndarray) -> Term:
    potential, energy = exchange_correlation(xc, grid, planes, haloed, density + ionic[CORE_DENSITY] / len(density))
    counted = np.vdot(potential, density[:, part_of(planes, haloed)]) * grid.node_volume
    return potential, {"exchange_correlation": energy, "double_counting": -counted}


def _total(electrostatic: Term, xc: list[Term], ionic: list[dict[str, float]]) -> Potential:
    energies: Counter = Counter()
    for share in electrostatic[1], *(energy for _, energy in xc), *ionic:
        energies.update(share)
    values = joined([chunk for chunk, _ in xc])
    values += electrostatic[0]
    return Potential(values, {name: float(energy) for name, energy in energies.items()})


def _slab_of(term: Term, planes: range) -> np.ndarray:
    return term[0][:, planes.start : planes.stop]
