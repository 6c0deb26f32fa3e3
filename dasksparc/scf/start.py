"""Orbitals for a Hamiltonian that cannot be made without any. PBE's stand in, until the first pass has the real one."""

from dataclasses import replace

import numpy as np

from dasksparc.graphs.arithmetic import orbital_dtype
from dasksparc.graphs.engine import Engine
from dasksparc.physics.terms.variables import Variables
from dasksparc.scf.eigensolver import OCCUPIED, Subspace, arrived, improve

ROUGH = 1e-2  # about the relative difference between PBE's density and another functional's


def stand_in(engine: Engine) -> Engine:
    problem = engine.problem
    return Engine(engine.pool, replace(problem, settings=problem.settings.replace(xc="pbe")), engine.layout)


def with_occupied(engine: Engine, subspace: Subspace, density: np.ndarray) -> Subspace:
    """The same, unless occupied orbitals have been lost."""
    assert subspace.filling
    occupied = np.flatnonzero(subspace.filling.occupations.max(axis=0) > OCCUPIED)
    if not np.isin(occupied, subspace.orbitals.missing).any():
        return subspace
    return solved_roughly(engine, subspace, density)[0]


def solved_roughly(engine: Engine, subspace: Subspace, density: np.ndarray) -> tuple[Subspace, np.ndarray]:
    """PBE's orbitals for a density, and their own density."""
    simpler, lagging = stand_in(engine), replace(subspace, settled=False, upper_bound=None)
    potential = simpler.effective_potential(Variables(density, matrices_of(engine, subspace)), {})
    remade, made = improve(simpler, potential, lagging, ROUGH, orbital_dtype(engine.problem.settings))
    return replace(arrived(simpler, remade), settled=False, upper_bound=None), made


def matrices_of(engine: Engine, subspace: Subspace) -> np.ndarray:
    """The last orbitals' on-site matrices, or else the free atoms'."""
    return engine.terms.first_matrices(engine.problem.moments) if subspace.matrices is None else subspace.matrices
