"""The graph that makes the first orbitals in the basis of atomic ones.

    place the basis by runs of atoms  →  their rows of S and H  →  Rayleigh-Ritz  →  each stripe  →  blocks
"""

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.graphs.graph import Graph
from dasksparc.graphs.layout import Share, Tiling
from dasksparc.graphs.orbitals import blocks_of
from dasksparc.graphs.terms import Geometry, Potential
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.orbitals.atomic_basis import SINGLE, basis_products, combinations, place_basis, with_noise
from dasksparc.physics.orbitals.occupations import Smearing
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.orbitals.ritz import rayleigh_ritz
from dasksparc.physics.orbitals.subspace import Ritz

MOST_RUNS = 32  # every worker needs them all


def start(
    graph: Graph, geometry: Geometry, potential: TaskRef, tiling: Tiling, smearing: Smearing
) -> tuple[TaskRef, tuple[Share, ...], list[TaskRef]]:
    """The levels, and the blocks with their shares."""
    layout, shares = geometry.layout, tiling.blocks()
    atoms = len(geometry.terms.terms[0].ions.species)
    runs = layout.deal(np.ones(atoms), min(layout.width * (4 if tiling.large else 2), MOST_RUNS))
    basis = graph.stage("ions", place_basis, [(run.worker, (geometry.ions, run.items)) for run in runs])
    rows = graph.stage("projection", _rows, [(run.worker, (basis, index, geometry.ions, potential, geometry.projectors))
                                             for index, run in enumerate(runs)])
    ritz = graph.threaded("eigenproblem", layout.threads[0], _solve, rows, tiling.states, smearing)
    workers = [worker for worker, _ in layout.threads]
    coefficients = graph.spread(graph.single("eigenproblem", workers[0], _coefficients, ritz), workers)
    groups = tuple(group.items for group in tiling.grouped(shares))
    made = graph.stage("rotation", _stripe, [(stripe.worker, (basis, coefficients[stripe.worker], stripe.items, groups))
                                             for stripe in tiling.stripes])
    return (graph.single("eigenproblem", workers[0], Ritz.without_rotation, ritz), shares,
            blocks_of(graph, made, tiling, shares, geometry.projectors))


def _rows(basis: list[Projectors], own: int, ions: Ions, potential: Potential, projectors: Projectors) -> np.ndarray:
    hamiltonians = [potential.hamiltonian(spin, projectors, SINGLE) for spin in range(potential.spins)]
    return basis_products(basis, own, ions.positions, hamiltonians)


def _solve(rows: list[np.ndarray], states: int, smearing: Smearing) -> Ritz:
    products = np.concatenate(rows, axis=2, dtype=float)
    return rayleigh_ritz(products, np.zeros(products.shape[1:3]), states, smearing, SINGLE)


def _coefficients(ritz: Ritz) -> np.ndarray:
    return with_noise(ritz.rotation)


def _stripe(
    basis: list[Projectors], coefficients: np.ndarray, points: range, groups: tuple[range, ...]
) -> tuple[list[np.ndarray]]:
    return (combinations(basis, coefficients, points, groups),)
