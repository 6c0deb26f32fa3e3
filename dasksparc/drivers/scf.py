"""The self-consistent field as a map from one state to the next (paper, §3).

    F = Σ g λ - ∫ V_in ρ + E_xc[ρ] + ½ ∫ (ρ + b) φ - E_self + E_c - TS

With the input density for ρ, this is the Harris-Foulkes free energy. Potential mixing has only the output density.
"""

from dataclasses import dataclass, replace

import numpy as np

from dasksparc.drivers.eigensolver import Subspace, improve
from dasksparc.parallel.engine import Engine, Held
from dasksparc.physics.mixing import History
from dasksparc.physics.problem import Problem

SINGLE_PRECISION_REACH = 1e-5  # the residual at which a run that needs double precision changes over


@dataclass(frozen=True)
class Record:
    free_energy: float
    residual: float


@dataclass(frozen=True, eq=False)
class State:
    """An SCF between two iterations. All but the orbitals lives on the client, and so outlives any worker."""

    subspace: Subspace
    density: np.ndarray | None = None  # the last output; before the first iteration, the guess (None: atoms)
    input: np.ndarray | None = None  # the density or potential that the next iteration starts from
    history: History | None = None
    energies: dict[str, float] | None = None  # they add up to the free energy
    records: tuple[Record, ...] = ()  # one for each iteration at this geometry
    forces: np.ndarray | None = None

    @property
    def residual(self) -> float:
        return self.records[-1].residual if self.records else 0.1

    def converged(self, problem: Problem) -> bool:
        return len(self.records) >= problem.settings.min_iterations and self.residual < problem.settings.tolerance

    def finished(self, problem: Problem) -> bool:
        return self.converged(problem) or len(self.records) >= problem.settings.max_iterations


def iterate(engine: Engine, state: State) -> State:
    problem = engine.problem
    field = _first_input(engine, state) if state.input is None else state.input
    potential = _potential(engine, field)
    subspace, density = improve(engine, potential, state.subspace, state.residual, _precision(problem, state))

    if problem.settings.mixing_variable == "density":
        output, energies = density, engine.fetch(potential.energies)
    else:
        made = engine.fetch(engine.effective_potential(density).potential)
        output = made.values
        energies = made.energies | {"double_counting": -float(np.vdot(field, density)) * problem.grid.node_volume}
    assert subspace.filling and subspace.levels is not None
    band = float(np.vdot(subspace.filling.occupations, subspace.levels))
    energies = {"band": band, **energies, "entropy": subspace.filling.entropy_term}

    history = problem.mixer.remember(state.history, field, output - field)
    record = Record(sum(energies.values()), float(np.linalg.norm(history.residual) / np.linalg.norm(output)))
    records = *state.records, record
    return State(subspace, density, problem.mixer.next_input(history, _caution(records)), history, energies, records)


def with_orbitals(engine: Engine, state: State) -> State:
    """The same state, with the orbitals of its last iteration made anew if they were lost."""
    if state.subspace.settled or state.history is None:
        return state
    potential, dtype = _potential(engine, state.history.input), _precision(engine.problem, state)
    remade, _ = improve(engine, potential, state.subspace, state.residual, dtype)
    return replace(state, subspace=remade)


def with_forces(engine: Engine, state: State) -> State:
    assert state.history and state.density is not None and state.subspace.filling
    mixes_density = engine.problem.settings.mixing_variable == "density"
    density = state.history.input if mixes_density else state.density  # the one in the free energy
    forces = engine.forces(density, state.subspace.orbitals, state.subspace.filling.occupations)
    return replace(state, forces=forces)


def _first_input(engine: Engine, state: State) -> np.ndarray:
    density = engine.atomic_density() if state.density is None else state.density
    if engine.problem.settings.mixing_variable == "density":
        return density
    return engine.fetch(engine.effective_potential(density).potential).values


def _potential(engine: Engine, field: np.ndarray) -> Held:
    mixes_density = engine.problem.settings.mixing_variable == "density"
    return engine.effective_potential(field) if mixes_density else engine.given_potential(field)


def _precision(problem: Problem, state: State) -> np.dtype:
    settings = problem.settings
    close = any(record.residual < SINGLE_PRECISION_REACH for record in state.records)
    return np.dtype(np.float64 if settings.precision == "double" or (settings.needs_double and close) else np.float32)


def _caution(records: tuple[Record, ...]) -> float:
    """The share of the mixing weight to use: it halves when the residual grows, and recovers as it falls."""
    caution = 1.0
    for before, after in zip(records, records[1:], strict=False):
        caution = max(caution / 2, 0.125) if after.residual > 1.2 * before.residual else min(1.3 * caution, 1.0)
    return caution
