"""Nearby geometries of one system, each begun from a solved one. What is sent and what comes back are plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dasksparc.graphs.engine import Engine
from dasksparc.graphs.orbitals import Orbitals
from dasksparc.physics.model.problem import Problem
from dasksparc.result.from_scf import dipole
from dasksparc.scf import loop
from dasksparc.scf.eigensolver import Subspace
from dasksparc.scf.extrapolation import MEMORY, PastGeometry
from dasksparc.scf.solver import Solver
from dasksparc.tasks.side_by_side.team import Team, with_cached_potentials

MOST_SENT = 2**28  # bytes of orbitals that may gather in one place; larger ones are made anew from the density


def sends_orbitals(problem: Problem) -> bool:
    return 4 * problem.spins * problem.states * problem.grid.size <= MOST_SENT


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A converged SCF, as far as it helps with the next. It has no futures, so it outlives any worker."""

    state: loop.State
    trail: tuple[PastGeometry, ...]  # its own geometry last
    orbitals: list[np.ndarray]  # for each state, or none

    @classmethod
    def of(cls, solver: Solver, earlier: int = MEMORY - 1) -> "WarmStart":
        """With this many of the geometries before the present one."""

        def take(engine: Engine) -> "WarmStart":
            state = loop.with_orbitals(engine, solver.state)
            subspace, problem, held = state.subspace, solver.problem, state.subspace.orbitals
            orbitals = engine.visit_orbitals(held, _single) if sends_orbitals(problem) else []
            here = loop.as_past(engine, state)
            bare = Subspace(Orbitals(held.spins, held.count, np.dtype(np.float32)), subspace.levels, subspace.filling,
                            pair_plans=subspace.pair_plans)
            return cls(loop.State(bare, history=state.history, records=state.records),
                       (*solver.trail, here)[-1 - earlier :], orbitals)

        return solver.on_workers(take)

    def apply(self, solver: Solver, problem: Problem) -> None:
        """Has a solver go on from here, to another geometry or field on the same grid."""
        solver.problem, solver.state, solver.trail = problem, self.state, self.trail
        keeper, solver.checkpointer = solver.checkpointer, _Orbitals(self.orbitals)  # type: ignore[assignment]
        try:
            solver.move(problem.positions)
        finally:
            solver.checkpointer = keeper


@dataclass(frozen=True, eq=False)
class _Orbitals:
    """As much of a Checkpointer as hands a solver its first orbitals."""

    values: list[np.ndarray]

    def restore_orbitals(self, engine: Engine, orbitals: Orbitals) -> Orbitals:
        return engine.load_orbitals(orbitals, partial(list.__getitem__, self.values), len(self.values))

    def save(self, solver: Solver) -> None:
        """A warm start is no state to go on from."""


def _single(state: int, values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Solved:
    rows: list[dict[str, Any]]  # for each geometry up to the first that did not converge
    residual: float  # of the last that was tried
    iterations: int
    warnings: list[str]
    start: WarmStart | None


def solve_in_turn(team: Team, start: WarmStart | None, problems: Sequence[Problem], give_start: bool) -> Solved:
    """The first begins from `start`, or from atoms, and each other from the one before, whose settings it has."""
    problems = [with_cached_potentials(problem) for problem in problems]
    solver, rows = Solver(problems[0], team.client), list[dict[str, Any]]()
    team.adopt(solver)
    try:
        for problem in problems:
            if rows:
                solver.move(problem.positions)
            elif start:
                start.apply(solver, problem)
            solver.solve()
            if not solver.converged:
                break
            rows.append(row_of(solver))
        last = WarmStart.of(solver) if give_start and solver.converged else None
        return Solved(rows, solver.state.residual, solver.iterations, solver.warnings, last)
    finally:
        solver.release()


def row_of(solver: Solver) -> dict[str, Any]:
    """What a task records of a solved geometry."""
    problem, state = solver.problem, solver.state
    assert state.density is not None
    return {"positions": problem.positions, "forces": state.forces, "free_energy": state.records[-1].free_energy,
            "dipole": dipole(problem, state.density.sum(axis=0)), "iterations": len(state.records)}
