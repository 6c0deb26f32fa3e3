"""The graph that makes the first orbitals in the basis of atomic ones.

    place the basis by runs of atoms  →  their rows of S and H  →  Rayleigh-Ritz  →  each block on the grid
"""

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.graphs.graph import Graph
from dasksparc.graphs.layout import Share, Tiling
from dasksparc.graphs.orbitals import Block
from dasksparc.graphs.terms import Geometry, Potential
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.kernels import recycling
from dasksparc.physics.orbitals.atomic_basis import SINGLE, basis_products, combinations, place_basis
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
    cuts = graph.stage("exchange", _coefficients, [(runs[0].worker, (ritz, share.items)) for share in shares])
    blocks = graph.stage("rotation", _block, [(share.worker, (basis, share.items, coefficients))
                                              for share, coefficients in zip(shares, cuts, strict=True)])
    return graph.single("eigenproblem", runs[0].worker, Ritz.without_rotation, ritz), shares, blocks


def _rows(basis: list[Projectors], own: int, ions: Ions, potential: Potential, projectors: Projectors) -> np.ndarray:
    hamiltonians = [potential.hamiltonian(spin, projectors, SINGLE) for spin in range(potential.spins)]
    return basis_products(basis, own, ions.positions, hamiltonians)


def _solve(rows: list[np.ndarray], states: int, smearing: Smearing) -> Ritz:
    products = np.concatenate(rows, axis=2, dtype=float)
    return rayleigh_ritz(products, np.zeros(products.shape[1:3]), states, smearing, SINGLE)


def _coefficients(ritz: Ritz, states: range) -> np.ndarray:
    return ritz.rotation[:, states.start : states.stop].astype(SINGLE)


def _block(basis: list[Projectors], states: range, coefficients: np.ndarray) -> Block:
    domain = basis[0].domain
    tile = recycling.empty((*coefficients.shape[:2], domain.size), SINGLE)
    for spin, rows in enumerate(coefficients):
        for row, orbital in enumerate(combinations(basis, rows, states)):
            tile[spin, row] = orbital
    return Block(states, [tile], domain)
