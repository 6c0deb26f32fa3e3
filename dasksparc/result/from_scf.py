"""A solver's present state as a Result."""

import dask.array as da
import numpy as np

from dasksparc.graphs.held import HeldArray
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.result.result import Result
from dasksparc.scf.loop import State
from dasksparc.scf.solver import Solver

CHUNK_NODES = 2**21


def result_of(solver: Solver, orbitals: da.Array | None = None) -> Result:
    """Its orbitals stay on the workers, unless those are threads of this process and may soon be closed."""
    if orbitals is None and solver.checkpointer and not solver.state.subspace.orbitals.blocks:
        orbitals = solver.checkpointer.stored_orbitals(solver)
    if orbitals is None:
        held, client = solver.state.subspace.orbitals.shared(), solver.pool.client
        local = client.scheduler is not None and client.scheduler.address.startswith("inproc://")
        grid, futures = solver.problem.grid, [block for _, block in held.blocks]
        owner = terms_of(solver.problem).augmenting
        orbitals = held.to_dask(grid, owner, solver.pool.gather(futures) if local else None)
        if not local:
            spare = solver.checkpointer.spare_orbitals(solver) if solver.checkpointer else None
            orbitals = HeldArray.of(orbitals, futures, spare)
    return describe(solver.problem, solver.state, orbitals, solver.iterations, dict(solver.seconds), solver.warnings)


def describe(
    problem: Problem, state: State, orbitals: da.Array, iterations: int, seconds: dict[str, float], warnings: list[str]
) -> Result:
    levels, filling, density, grid = state.subspace.levels, state.subspace.filling, state.density, problem.grid
    assert levels is not None and filling and density is not None and state.energies and state.forces is not None
    chunks = max(CHUNK_NODES // (grid.shape[1] * grid.shape[2]), 1), -1, -1
    total, pull = density.sum(axis=0), state.forces.sum(axis=0) - force_on_whole(problem)
    return Result(
        title=problem.title or problem.formula,
        converged=state.converged(problem),
        free_energy=state.records[-1].free_energy,
        energy_terms=dict(state.energies),
        forces=state.forces - pull / len(state.forces),
        net_force=pull,
        symbols=problem.symbols,
        positions=problem.positions.copy(),
        eigenvalues=levels.copy(),
        occupations=filling.occupations.copy(),
        fermi_level=filling.fermi_level,
        dipole=dipole(problem, total),
        magnetic_moment=filling.moment,
        spin_squared=0.0 if problem.spins == 1 else state.spin_squared,
        density=da.from_array(total, chunks, name=False),
        spin_density=da.from_array(density[0] - density[-1], chunks, name=False),
        orbitals=orbitals,
        grid=grid,
        settings=problem.settings.model_dump() | {"states": levels.shape[1]},
        potentials=[
            {"element": p.element, "name": p.name, "sha256": p.checksum, "xc": p.xc, "valence": p.valence}
            for p in dict.fromkeys(problem.potentials)
        ],
        scf_iterations=iterations,
        scf_history=[{"free_energy_ha": r.free_energy, "residual": r.residual} for r in state.records],
        arithmetic=[None if r.shortcuts is None else list(r.shortcuts) for r in state.records],
        seconds=seconds,
        warnings=list(warnings),
        problem=problem,
    )


def force_on_whole(problem: Problem) -> np.ndarray:
    """A field's, on an ion. Any other net force is the grid's doing."""
    return (problem.settings.charge or 0) * np.array(problem.settings.field or (0.0, 0.0, 0.0))


def dipole(problem: Problem, density: np.ndarray) -> np.ndarray:
    grid = problem.grid
    lines = grid.offsets(grid.box, np.zeros(3))
    electronic = [x @ density.sum(axis=tuple({0, 1, 2} - {axis})) for axis, x in enumerate(lines)]
    return problem.valences @ problem.positions - np.array(electronic) * grid.node_volume
