"""The first orbitals of a hybrid or a meta-GGA, from a few iterations with PBE, each of which can be saved."""

from dataclasses import replace

from dasksparc.graphs.engine import Engine
from dasksparc.physics.terms.variables import TermSet
from dasksparc.scf import strategy
from dasksparc.scf.loop import State, densities_of, iterate
from dasksparc.scf.start import ROUGH

MOST_ITERATIONS = 10
MOST_FOR_OPEN_SHELL = 30  # whose state is settled more cheaply here


def is_due(terms: TermSet, state: State) -> bool:
    """Whether the Hamiltonian is to be made of orbitals that there are not yet."""
    needed = terms.needs_orbitals or terms.takes_tau and state.input is None
    return needed and (state.warm_up is not None or state.subspace.levels is None or state.density is None)


def step(engine: Engine, simpler: Engine, state: State, hurry: bool) -> tuple[State, float]:
    """One iteration with the simpler engine, and its residual. After the last, the state's `warm_up` is None."""
    own = iterate(simpler, replace(state.warm_up or state, subspace=state.subspace))
    records, ready = own.records, State(own.subspace, own.density, memory=own.memory)
    if strategy.difficult(records):
        done = own.residual < strategy.LINEAR or len(records) >= MOST_FOR_OPEN_SHELL
    else:
        done = own.residual <= ROUGH or len(records) >= MOST_ITERATIONS
    if not (done or hurry):
        return replace(ready, warm_up=own), own.residual
    ready = replace(ready, subspace=replace(own.subspace, upper_bound=None))
    if engine.terms.takes_tau and own.density is not None:
        ready = replace(ready, input=densities_of(engine, own.subspace, own.density).flat)
    elif engine.problem.settings.mixing_variable == "density":
        ready = replace(ready, input=own.input, old_history=own.history if records[-1].treatment == "plain" else None)
    return ready, own.residual
