"""The self-consistent field as a map from one state to the next (paper, §3).

    F = Σ g λ - ∫ V_in ρ + Σ E_term[ρ] - TS

With the input density for ρ, this is the Harris-Foulkes free energy. Potential mixing has only the output density.

The mixer sees one flat array: ρ, any kinetic energy density, and the on-site terms' matrices. An operator that is made
of orbitals follows in `orbital_mixing`. Each pass makes it from the orbitals as they then are, and the residual is no
less than their density's change.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from dask.system import CPU_COUNT

from dasksparc.errors import DaskSparcError
from dasksparc.graphs.arithmetic import orbital_dtype
from dasksparc.graphs.engine import Engine, RemotePotential
from dasksparc.graphs.spin import spin_squared
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.interface import Arrays, total_energies
from dasksparc.physics.terms.variables import Variables
from dasksparc.scf import stability, start, strategy, symmetry
from dasksparc.scf.eigensolver import GAIN, Subspace, arrived, improve
from dasksparc.scf.extrapolation import PastGeometry
from dasksparc.scf.frontier import damping, frontier_of
from dasksparc.scf.mixing import MixingHistory
from dasksparc.scf.orbital_mixing import PastOrbitals, mixed
from dasksparc.scf.strategy import IterationRecord
from dasksparc.threads import using_threads

ILL_CONDITIONED_GAIN = 100.0
SHARP = 1e-4  # the relative error of a density whose levels tell which shells are degenerate
ASTRAY = 100.0  # residuals, by which orbitals that were made anew may miss the density
MIXING_THREADS = 4  # of the client, which may be on a shared machine


@dataclass(frozen=True, eq=False)
class State:
    """An SCF between two iterations. All but the orbitals lives on the client, and so outlives any worker."""

    subspace: Subspace
    density: np.ndarray | None = None  # the last output; before the first iteration, the guess (None: atoms)
    input: np.ndarray | None = None  # the flat densities or potentials that the next iteration starts from
    history: MixingHistory | None = None
    energies: dict[str, float] | None = None  # they add up to the free energy
    records: tuple[IterationRecord, ...] = ()  # one for each iteration at this geometry
    forces: np.ndarray | None = None
    old_history: MixingHistory | None = None  # the last geometry's, since the electrons respond much as they did there
    memory: Arrays = field(default_factory=dict)  # what the terms keep of their last solves
    warm_up: "State | None" = None  # the SCF of the functional that stands in, while that makes the first orbitals
    spin_squared: float | None = None  # it comes with the forces
    past: PastOrbitals = field(default_factory=PastOrbitals)

    @property
    def residual(self) -> float:
        return self.records[-1].residual if self.records else 0.1

    def converged(self, problem: Problem) -> bool:
        return len(self.records) >= problem.settings.min_iterations and self.residual < problem.settings.tolerance

    def finished(self, problem: Problem) -> bool:
        return self.converged(problem) or len(self.records) >= problem.settings.max_iterations


def iterate(engine: Engine, state: State) -> State:
    state = _ready(engine, state)
    problem, from_atoms = engine.problem, state.density is None
    given = _first_input(engine, state) if state.input is None else state.input
    potential, dtype = _potential(engine, given, state.memory), _precision(engine, state)
    if (shift := _anticipation(engine, state, given)) is not None:
        potential = engine.shifted_potential(potential, shift)
    gain = ILL_CONDITIONED_GAIN if strategy.ill_conditioned(state.records, state.subspace) else GAIN
    subspace, density = improve(engine, potential, state.subspace, state.residual, dtype, gain)
    if from_atoms and strategy.is_open_shell(problem, subspace):
        subspace = replace(subspace, settled=False)
        subspace, density = improve(engine, potential, subspace, SHARP, dtype, ILL_CONDITIONED_GAIN)

    output, energies, memory = _output(engine, given, potential, subspace, density, state.memory)
    if shift is not None:
        smooth = engine.compensated(density, start.matrices_of(engine, subspace), -1)
        energies["double_counting"] -= float(np.vdot(shift, smooth)) * problem.grid.node_volume
    damped, turns = strategy.needs_damping(problem, state.records, subspace), np.zeros((0, 0))
    if _mixes_density(engine) and (damped or problem.spins == 2):
        turns = symmetry.free_turns(problem, engine.terms, engine.terms.split(given))
    residual, change = symmetry.without(turns, output - given), None
    size = float(np.linalg.norm(residual) / np.linalg.norm(output))
    if engine.terms.needs_orbitals and state.density is not None:
        change = symmetry.without(turns, density - state.density).astype(np.float32)
        size = max(size, float(np.linalg.norm(change) / np.linalg.norm(density)))
    if not subspace.settled:
        size = max(size, state.residual, problem.settings.tolerance)

    found, unmatched = engine.terms.split(output), engine.terms.split(residual).fields[: problem.spins]
    tested = strategy.needs_test(problem, state.records, subspace, size, from_atoms)
    descent = stability.way_down(engine, subspace, potential, found, unmatched, memory, from_atoms) if tested else None
    if descent:
        residual = residual + descent.flat
        size = max(size, float(np.linalg.norm(residual) / np.linalg.norm(output)))
    elif damped:
        residual = residual + symmetry.without(turns, _damping(engine, subspace, density, unmatched))
    treatment = "descent" if descent else "damped" if damped else "plain"
    records = *state.records, IterationRecord(sum(energies.values()), size, treatment, subspace.shortcuts, tested)

    with using_threads(min(engine.layout.width, CPU_COUNT, MIXING_THREADS)):
        history = strategy.remember(problem, records, state.history, given, residual, None if shift is None else change)
        past = state.past
        if state.old_history and treatment == "plain":
            history, past = state.old_history.moved(history), PastOrbitals()
        following, gammas = strategy.step(problem, records, history, subspace.insulating)
    subspace = arrived(engine, subspace)
    past = past.following(engine, subspace, gammas) if shift is not None else PastOrbitals()
    return State(subspace, density, following, history, energies, records, memory=memory, past=past)


def _damping(engine: Engine, subspace: Subspace, density: np.ndarray, residual: np.ndarray) -> np.ndarray:
    assert subspace.levels is not None and subspace.filling
    if not (shell := frontier_of(subspace.levels, subspace.filling, engine.problem.smearing)):
        return np.zeros(engine.terms.size)
    return engine.on_states(subspace.orbitals, shell.states, damping, engine.terms, shell, density, residual).flat


def _ready(engine: Engine, state: State) -> State:
    """With orbitals that fit the density, if the Hamiltonian is made of them."""
    terms = engine.terms
    if state.density is None or state.subspace.levels is None:
        return state
    if terms.takes_tau and state.input is None:  # a guessed density would not fit the old orbitals' τ
        subspace, density = start.solved_roughly(engine, state.subspace, state.density)
        return replace(state, subspace=subspace, density=density)
    if not terms.needs_orbitals:
        return state
    if state.input is not None and state.records and state.records[-1].treatment == "descent":
        lower = terms.split(state.input)
        moved = replace(state.subspace, matrices=lower.matrices)
        subspace, density = start.solved_roughly(engine, moved, lower.fields[: terms.spins])
        return replace(state, subspace=subspace, density=density)
    subspace = start.with_occupied(engine, state.subspace, state.density)
    subspace, density = mixed(engine, state.past, subspace, state.density)
    return replace(state, subspace=subspace, density=density)


def _anticipation(engine: Engine, state: State, given: np.ndarray) -> np.ndarray | None:
    """How the operator of the last orbitals would change if they had the input's density.

    Without it the output would depend on more than the input, and mislead the mixer. It vanishes with the residual.
    """
    terms = engine.terms
    if not terms.needs_orbitals or state.density is None or not _mixes_density(engine):
        return None
    return terms.local_model(terms.split(given).fields[: terms.spins]) - terms.local_model(state.density)


def _output(
    engine: Engine, given: np.ndarray, potential: RemotePotential, subspace: Subspace, density: np.ndarray,
    memory: Arrays,
) -> tuple[np.ndarray, dict[str, float], Arrays]:
    """What the map makes of its input, the terms of the free energy, and the terms' memory."""
    filling = subspace.filling
    assert filling and subspace.levels is not None
    found = densities_of(engine, subspace, density)
    if _mixes_density(engine):
        made = engine.summary(potential)
        output, energies = found, made.energies
    else:
        made, values = engine.fetch(engine.effective_potential(found, memory).potential), engine.terms.split(given)
        counted = engine.terms.pairing(values, found)
        output, energies = Variables(made.values, made.matrices), made.energies | {"double_counting": -counted}
    band = {"band": float(np.vdot(filling.occupations, subspace.levels))}
    energies = total_energies([band, energies, subspace.energies, {"entropy": filling.entropy_term}])
    return output.flat, energies, made.memory


def with_orbitals(engine: Engine, state: State) -> State:
    """The same state, with the orbitals of its last iteration made anew if they were lost."""
    if state.subspace.settled or state.history is None:
        return state
    potential, dtype = _potential(engine, state.history.input, state.memory), _precision(engine, state)
    remade, density = improve(engine, potential, _ready(engine, state).subspace, state.residual, dtype)
    if not remade.settled:
        raise DaskSparcError("The orbitals were lost, and those made anew did not converge, so the forces would be "
                             "wrong. Resume with a smaller --tolerance, or run again.")
    astray = np.linalg.norm(density - state.density) / np.linalg.norm(density) > ASTRAY * state.residual + SHARP
    if engine.terms.needs_orbitals and astray:
        raise DaskSparcError("The orbitals were lost, and those made anew found another self-consistent state. "
                             "Resume with a smaller --tolerance, or run again.")
    return replace(state, subspace=arrived(engine, remade))


def with_forces(engine: Engine, state: State) -> State:
    """From the density that the free energy has."""
    subspace = state.subspace
    assert state.history and state.density is not None and subspace.filling and subspace.levels is not None
    density = (engine.terms.split(state.history.input) if _mixes_density(engine)
               else densities_of(engine, subspace, state.density))
    forces = engine.forces(density, state.memory, subspace.orbitals, subspace.filling.occupations, subspace.levels,
                           subspace.pair_plans)
    squared = spin_squared(engine, subspace.orbitals, subspace.filling.occupations)
    return replace(state, forces=forces, spin_squared=squared)


def as_past(engine: Engine, state: State) -> PastGeometry:
    assert state.density is not None
    bonding = state.density - engine.atomic_density()
    return PastGeometry(engine.problem.positions, bonding, start.matrices_of(engine, state.subspace))


def densities_of(engine: Engine, subspace: Subspace, density: np.ndarray) -> Variables:
    """With all else that the terms take of the orbitals."""
    if subspace.filling:
        density = engine.with_tau(density, subspace.orbitals, subspace.filling.occupations)
    return Variables(density, start.matrices_of(engine, subspace))


def _first_input(engine: Engine, state: State) -> np.ndarray:
    density = densities_of(engine, state.subspace, engine.atomic_density() if state.density is None else state.density)
    if _mixes_density(engine):
        return density.flat
    made = engine.fetch(engine.effective_potential(density, state.memory).potential)
    return Variables(made.values, made.matrices).flat


def _potential(engine: Engine, given: np.ndarray, memory: Arrays) -> RemotePotential:
    values = engine.terms.split(given)
    return engine.effective_potential(values, memory) if _mixes_density(engine) else engine.given_potential(values)


def _mixes_density(engine: Engine) -> bool:
    return engine.problem.settings.mixing_variable == "density"


def _precision(engine: Engine, state: State) -> np.dtype:
    least = min((record.residual for record in state.records), default=1.0)
    ill_conditioned = strategy.ill_conditioned(state.records, state.subspace) and engine.fits_double
    return orbital_dtype(engine.problem.settings, least, ill_conditioned)
