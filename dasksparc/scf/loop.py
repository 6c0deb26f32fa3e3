"""The self-consistent field as a map from one state to the next (paper, §3).

    F = Σ g λ - ∫ V_in ρ + Σ E_term[ρ] - TS

With the input density for ρ, this is the Harris-Foulkes free energy. Potential mixing has only the output density.

The mixer sees one flat array: ρ, any kinetic energy density, and the on-site terms' matrices. An operator that is made
of orbitals is not mixed. Each pass makes it from the orbitals as they are, and the residual is then no less than their
density's change, nor than what the operator's approximations may hide.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from dask.system import CPU_COUNT

from dasksparc.errors import DaskSparcError
from dasksparc.graphs.arithmetic import orbital_dtype
from dasksparc.graphs.engine import Engine, RemotePotential
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.interface import Arrays, total_energies
from dasksparc.physics.terms.variables import Variables
from dasksparc.scf import start, strategy
from dasksparc.scf.eigensolver import GAIN, Subspace, arrived, improve
from dasksparc.scf.extrapolation import PastGeometry
from dasksparc.scf.mixing import MixingHistory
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
    long_step_start: MixingHistory | None = None  # where the last long step began
    old_history: MixingHistory | None = None  # the last geometry's, since the electrons respond much as they did there
    memory: Arrays = field(default_factory=dict)  # what the terms keep of their last solves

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
    if from_atoms and strategy.choose_treatment(problem, state.records, subspace, from_atoms) != "plain":
        subspace = replace(subspace, settled=False)
        subspace, density = improve(engine, potential, subspace, SHARP, dtype, ILL_CONDITIONED_GAIN)

    output, energies, memory = _output(engine, given, potential, subspace, density, state.memory)
    if shift is not None:
        smooth = engine.compensated(density, start.matrices_of(engine, subspace), -1)
        energies["double_counting"] -= float(np.vdot(shift, smooth)) * problem.grid.node_volume
    residual = output - given
    treatment = strategy.choose_treatment(problem, state.records, subspace, from_atoms)
    size = float(np.linalg.norm(residual) / np.linalg.norm(output))
    if engine.terms.needs_orbitals:
        size = max(size, _change(state, density), subspace.lag)
    record = IterationRecord(sum(energies.values()), size, treatment, subspace.shortcuts)
    records: strategy.Records = (*state.records, record)

    given, residual = strategy.treated(engine, records, subspace, given, residual)
    with using_threads(min(engine.layout.width, CPU_COUNT, MIXING_THREADS)):
        change = None if shift is None or state.density is None else (density - state.density).astype(np.float32)
        history = strategy.remember(problem, records, state.history, given, residual, change)
        renewed = state.records and state.subspace.lag and not subspace.lag
        if (earlier := state.history if renewed else state.old_history) and treatment == "plain":
            history = earlier.moved(history)
        following, records, long_step_start = strategy.step(problem, records, subspace, history, state.long_step_start)
    return State(arrived(engine, subspace), density, following, history, energies, records, None, long_step_start,
                 memory=memory)


def _change(state: State, density: np.ndarray) -> float:
    return 0.0 if state.density is None else float(np.linalg.norm(density - state.density) / np.linalg.norm(density))


def _ready(engine: Engine, state: State) -> State:
    """With orbitals, if the Hamiltonian is to be made of them."""
    terms = engine.terms
    if not (terms.needs_orbitals or (terms.takes_tau and state.input is None)):
        return state
    if state.subspace.levels is not None and state.density is not None:
        if terms.takes_tau and state.input is None:  # a guessed density would not fit the old orbitals' τ
            subspace, density = start.solved_roughly(engine, state.subspace, state.density)
            return replace(state, subspace=subspace, density=density)
        return replace(state, subspace=start.with_occupied(engine, state.subspace, state.density))
    simpler = start.stand_in(engine)
    while len(state.records) < start.MOST_ROUGH_ITERATIONS and state.residual > start.ROUGH:
        state = iterate(simpler, state)
    ready = State(replace(state.subspace, upper_bound=None), state.density, memory=state.memory)
    if terms.takes_tau or not _mixes_density(engine):
        return ready
    plain = state.records[-1].treatment == "plain"
    return replace(ready, input=state.input, old_history=state.history if plain else None)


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
    found = _densities(engine, subspace, density)
    if _mixes_density(engine):
        made = engine.fetch(potential.summary)
        output, energies = found, made.energies
    else:
        made, values = engine.fetch(engine.effective_potential(found, memory).potential), engine.terms.split(given)
        smooth = np.concatenate([engine.compensated(density, found.matrices, -1), found.fields[len(density) :]])
        counted = np.vdot(values.fields, smooth) * engine.problem.grid.node_volume
        counted += np.vdot(values.matrices, found.matrices)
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
    if engine.terms.needs_orbitals and _change(state, density) > ASTRAY * state.residual + SHARP:
        raise DaskSparcError("The orbitals were lost, and those made anew found another self-consistent state. "
                             "Resume with a smaller --tolerance, or run again.")
    return replace(state, subspace=arrived(engine, remade))


def with_forces(engine: Engine, state: State) -> State:
    """From the density that the free energy has."""
    subspace = state.subspace
    assert state.history and state.density is not None and subspace.filling and subspace.levels is not None
    mixed = _mixes_density(engine)
    density = engine.terms.split(state.history.input) if mixed else _densities(engine, subspace, state.density)
    forces = engine.forces(density, state.memory, subspace.orbitals, subspace.filling.occupations, subspace.levels)
    return replace(state, forces=forces)


def as_past(engine: Engine, state: State) -> PastGeometry:
    assert state.density is not None
    bonding = state.density - engine.atomic_density()
    return PastGeometry(engine.problem.positions, bonding, start.matrices_of(engine, state.subspace))


def _densities(engine: Engine, subspace: Subspace, density: np.ndarray) -> Variables:
    """With all else that the terms take of the orbitals."""
    if subspace.filling:
        density = engine.with_tau(density, subspace.orbitals, subspace.filling.occupations)
    return Variables(density, start.matrices_of(engine, subspace))


def _first_input(engine: Engine, state: State) -> np.ndarray:
    density = _densities(engine, state.subspace, engine.atomic_density() if state.density is None else state.density)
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
