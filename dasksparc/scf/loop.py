"""The self-consistent field as a map from one state to the next (paper, §3).

    F = Σ g λ - ∫ V_in ρ + Σ E_term[ρ] - TS

With the input density for ρ, this is the Harris-Foulkes free energy. Potential mixing has only the output density.

For a meta-GGA, ρ has further rows for the kinetic energy density, which is mixed with it. Exact exchange is not mixed:
each pass makes its operator from the orbitals as they are, and the residual is no less than their density's change,
nor than what a coarse grid for their pairs may hide.
"""

from dataclasses import dataclass, replace

import numpy as np
from dask.system import CPU_COUNT

from dasksparc.errors import DaskSparcError
from dasksparc.graphs.engine import Engine, RemotePotential
from dasksparc.physics.model.problem import Problem
from dasksparc.scf import start, strategy
from dasksparc.scf.eigensolver import GAIN, Subspace, arrived, improve
from dasksparc.scf.mixing import History
from dasksparc.scf.strategy import Record
from dasksparc.threads import using_threads

SINGLE_PRECISION_REACH = 1e-5  # the residual at which a run that needs double precision changes over
ILL_CONDITIONED_REACH = 1e-2  # the same for an ill-conditioned one, whose occupations amplify rounding
ILL_CONDITIONED_GAIN = 100.0
SHARP = 1e-4  # the relative error of a density whose levels tell which shells are degenerate
ASTRAY = 100.0  # residuals, by which orbitals that were made anew may miss the density
MIXING_THREADS = 4  # of the client, which may be on a shared machine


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
    long_step_start: History | None = None  # where the last long step began
    old_history: History | None = None  # the last geometry's: how the electrons respond changes little as atoms move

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
    field = _first_input(engine, state) if state.input is None else state.input
    potential, dtype = _potential(engine, field), _precision(engine, state)
    if (lead := _lead(engine, state, field)) is not None:
        potential = engine.shifted_potential(potential, lead)
    gain = ILL_CONDITIONED_GAIN if strategy.ill_conditioned(state.records, state.subspace) else GAIN
    subspace, density = improve(engine, potential, state.subspace, state.residual, dtype, gain)
    if from_atoms and strategy.choose_treatment(problem, state.records, subspace, from_atoms) != "plain":
        subspace = replace(subspace, settled=False)
        subspace, density = improve(engine, potential, subspace, SHARP, dtype, ILL_CONDITIONED_GAIN)

    output, energies = _output(engine, field, potential, subspace, density)
    if lead is not None:
        energies["double_counting"] -= float(np.vdot(lead, density)) * problem.grid.node_volume
    residual = output - field
    treatment = strategy.choose_treatment(problem, state.records, subspace, from_atoms)
    size = float(np.linalg.norm(residual) / np.linalg.norm(output))
    if engine.geometry.pair_term:
        size = max(size, _change(state, density), subspace.pair_lag)
    records: strategy.Records = (*state.records, Record(sum(energies.values()), size, treatment))

    field, residual = strategy.treated(engine, records, subspace, field, residual)
    with using_threads(min(engine.layout.width, CPU_COUNT, MIXING_THREADS)):
        change = None if lead is None or state.density is None else (density - state.density).astype(np.float32)
        history = strategy.remember(problem, records, state.history, field, residual, change)
        renewed = state.records and state.subspace.pair_lag and not subspace.pair_lag
        if (earlier := state.history if renewed else state.old_history) and treatment == "plain":
            history = earlier.moved(history)
        following, records, long_step_start = strategy.step(problem, records, subspace, history, state.long_step_start)
    return State(arrived(engine, subspace), density, following, history, energies, records, None, long_step_start)


def _change(state: State, density: np.ndarray) -> float:
    return 0.0 if state.density is None else float(np.linalg.norm(density - state.density) / np.linalg.norm(density))


def _ready(engine: Engine, state: State) -> State:
    """With orbitals, if the Hamiltonian is to be made of them."""
    geometry = engine.geometry
    if not (geometry.pair_term or (geometry.takes_tau and state.input is None)):
        return state
    if state.subspace.levels is not None and state.density is not None:
        if geometry.takes_tau and state.input is None:  # a guessed density would not fit the old orbitals' τ
            subspace, density = start.solved_roughly(engine, state.subspace, state.density)
            return replace(state, subspace=subspace, density=density)
        return replace(state, subspace=start.with_occupied(engine, state.subspace, state.density))
    simpler = start.stand_in(engine)
    while len(state.records) < start.MOST_ROUGH_ITERATIONS and state.residual > start.ROUGH:
        state = iterate(simpler, state)
    subspace = replace(state.subspace, upper_bound=None)
    if geometry.takes_tau or engine.problem.settings.mixing_variable != "density":
        return State(subspace, state.density)
    plain = state.records[-1].treatment == "plain"
    return State(subspace, state.density, state.input, old_history=state.history if plain else None)


def _lead(engine: Engine, state: State, field: np.ndarray) -> np.ndarray | None:
    """How the operator of the last orbitals would change if they had the input's density.

    Without it the output would depend on more than the input, and mislead the mixer. It vanishes with the residual.
    """
    term = engine.geometry.pair_term
    if term is None or state.density is None or engine.problem.settings.mixing_variable != "density":
        return None
    return term.local_model(field[: len(state.density)]) - term.local_model(state.density)


def _output(
    engine: Engine, field: np.ndarray, potential: RemotePotential, subspace: Subspace, density: np.ndarray
) -> tuple[np.ndarray, dict[str, float]]:
    """What the map makes of `field`, and the terms of the free energy."""
    problem, filling = engine.problem, subspace.filling
    assert filling and subspace.levels is not None
    density = engine.with_tau(density, subspace.orbitals, filling.occupations)
    if problem.settings.mixing_variable == "density":
        output, energies = density, engine.fetch(potential.energies)
    else:
        made = engine.fetch(engine.effective_potential(density).potential)
        output = made.values
        energies = made.energies | {"double_counting": -float(np.vdot(field, density)) * problem.grid.node_volume}
    if term := engine.geometry.pair_term:  # the band energy has it twice
        counted = energies["double_counting"] - 2 * subspace.pair_energy
        energies = energies | {term.name: subspace.pair_energy, "double_counting": counted}
    band = float(np.vdot(filling.occupations, subspace.levels))
    return output, {"band": band, **energies, "entropy": filling.entropy_term}


def with_orbitals(engine: Engine, state: State) -> State:
    """The same state, with the orbitals of its last iteration made anew if they were lost."""
    if state.subspace.settled or state.history is None:
        return state
    potential, dtype = _potential(engine, state.history.input), _precision(engine, state)
    remade, density = improve(engine, potential, _ready(engine, state).subspace, state.residual, dtype)
    if engine.geometry.pair_term and _change(state, density) > ASTRAY * state.residual + SHARP:
        raise DaskSparcError("The orbitals were lost, and those made anew found another state of the exact exchange. "
                             "Resume with a smaller --tolerance, or run again.")
    return replace(state, subspace=arrived(engine, remade))


def with_forces(engine: Engine, state: State) -> State:
    assert state.history and state.density is not None and state.subspace.filling
    mixes_density = engine.problem.settings.mixing_variable == "density"
    density = state.history.input if mixes_density else state.density  # the one in the free energy
    forces = engine.forces(density, state.subspace.orbitals, state.subspace.filling.occupations)
    return replace(state, forces=forces)


def _first_input(engine: Engine, state: State) -> np.ndarray:
    density = engine.atomic_density() if state.density is None else state.density
    if filling := state.subspace.filling:
        density = engine.with_tau(density, state.subspace.orbitals, filling.occupations)
    if engine.problem.settings.mixing_variable == "density":
        return density
    return engine.fetch(engine.effective_potential(density).potential).values


def _potential(engine: Engine, field: np.ndarray) -> RemotePotential:
    mixes_density = engine.problem.settings.mixing_variable == "density"
    return engine.effective_potential(field) if mixes_density else engine.given_potential(field)


def _precision(engine: Engine, state: State) -> np.dtype:
    settings, least = engine.problem.settings, min((record.residual for record in state.records), default=1.0)
    double = (settings.precision == "double" or settings.needs_double and least < SINGLE_PRECISION_REACH
              or least < ILL_CONDITIONED_REACH and strategy.ill_conditioned(state.records, state.subspace)
              and engine.fits_double)
    return np.dtype(np.float64 if double else np.float32)
