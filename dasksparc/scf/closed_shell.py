"""Whether a closed shell would gain by letting its two spins part, as a stretched bond or a diradical does.

One iteration with spin, from copies of the orbitals, ends in the test of `stability`. That costs as much as several
without spin, so only a small molecule with a small gap is tried.
"""

from dataclasses import replace

import numpy as np

from dasksparc.functionals.names import functional
from dasksparc.graphs.engine import Engine
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.occupations import Filling, gap
from dasksparc.scf.loop import State, densities_of, iterate
from dasksparc.scf.strategy import SMALL_MOLECULE

SMALL_GAP, WIDENING = 0.1, 0.35  # Ha, and what full exact exchange adds to such a gap

UNSTABLE = ("This closed shell is unstable: a state in which the two spins differ has a lower energy. Give --stability "
            "to find it.")
BROKEN = ("The closed shell is unstable, so this is the lower state in which the two spins differ: a broken-symmetry "
          "singlet, unless it has a moment. Give --spin 0 to keep the closed shell.")


def in_doubt(problem: Problem, state: State) -> bool:
    settings, levels, filling = problem.settings, state.subspace.levels, state.subspace.filling
    assert levels is not None and filling
    if problem.spins == 2 or not 1 < len(problem.symbols) <= SMALL_MOLECULE or filling.partly_filled(0.1):
        return False
    if settings.stability is False or not settings.smooth or settings.mixing_variable != "density":
        return False
    width, exchange = gap(levels, filling.occupations), functional(settings.xc).exact_exchange
    return width is not None and width < SMALL_GAP + WIDENING * max(exchange[0], sum(exchange[:2]))


def way_down(engine: Engine, state: State) -> State | None:
    """The state of the unrestricted problem after its first iteration, if that has found a lower one."""
    subspace, filling = state.subspace, state.subspace.filling
    assert subspace.levels is not None and subspace.matrices is not None and filling and state.density is not None
    both = replace(
        subspace, orbitals=engine.for_both_spins(subspace.orbitals), levels=subspace.levels.repeat(2, axis=0),
        filling=Filling(_halves(filling.occupations), filling.fermi_levels.repeat(2), filling.entropy_term),
        matrices=_halves(subspace.matrices),
    )
    polarised = Engine(engine.pool, engine.problem.unrestricted(), engine.layout)
    given = densities_of(polarised, both, density := _halves(state.density)).flat
    tried = iterate(polarised, State(both, density, given))
    return tried if tried.records[-1].treatment == "descent" else None


def _halves(values: np.ndarray) -> np.ndarray:
    return values.repeat(2, axis=0) / 2
