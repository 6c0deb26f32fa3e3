"""The lowest orbitals of one potential, by Chebyshev-filtered subspace iteration (paper, §3.4).

One pass is enough in a normal SCF iteration. More follow when orbitals are new, when there were too few of them,
or when a pass went wrong.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dasksparc.errors import DaskSparcError
from dasksparc.graphs.arithmetic import Arithmetic, choose
from dasksparc.graphs.engine import Engine, RemotePotential
from dasksparc.graphs.orbitals import Orbitals
from dasksparc.graphs.pairs import Plans
from dasksparc.graphs.sweep import Pass
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.chebyshev import Filter, design_filter, no_filter
from dasksparc.physics.orbitals.occupations import Filling, gap

GAIN = 10.0  # by which a pass lifts each occupied orbital over the damped interval
GENTLEST_GAIN = 1.05
MARGIN = 0.15  # Ha: the least distance from the highest occupied level to the filter's cutoff
INSULATOR_MARGIN = 0.25  # the same for an insulator, whose density the empty levels below the cutoff disturb less
INSULATOR_GAP = 0.04  # Ha
OCCUPIED = 1e-3  # electrons in a level that the filter must converge
EMPTY = 1e-7  # electrons that the highest state may hold
WIDEST_SPREAD = 1e6  # by which a filter lifts the lowest level over an orbital's own
CAREFUL_SPREAD = 3e3  # the same with an overlap, or where the SCF cannot bear a deep level's error times the spread
NARROW_SPREAD = 1e3  # the same where it lacks an operator, and so lifts levels that are not quite the orbitals'
MOST_PASSES = 40


@dataclass(frozen=True, eq=False)
class Subspace:
    orbitals: Orbitals
    levels: np.ndarray | None = None  # (spins, states)
    filling: Filling | None = None
    upper_bound: float | None = None
    rough_bound: float | None = None  # that of the rough Hamiltonian, if it is known
    spread_factor: float = 1.0  # on the filter's spread, after ill-conditioned overlaps
    settled: bool = True  # False when the orbitals lag behind the SCF, after a loss
    matrices: np.ndarray | None = None  # the orbitals' on-site density matrices
    energies: dict[str, float] = field(default_factory=dict)  # of any operator that the last orbitals made
    pair_plans: Plans = ()  # of that operator
    shortcuts: tuple[str, ...] = ()  # in the arithmetic of the last pass

    @property
    def insulating(self) -> bool:
        """Whether it is a closed shell with a clear gap."""
        if self.levels is None or self.filling is None or len(self.levels) == 2:
            return False
        return (gap(self.levels, self.filling.occupations) or 0.0) > INSULATOR_GAP


def first_subspace(problem: Problem) -> Subspace:
    return Subspace(Orbitals(problem.spins, problem.states, np.dtype(np.float32)))


def arrived(engine: Engine, subspace: Subspace) -> Subspace:
    return replace(subspace, orbitals=engine.arrived(subspace.orbitals))


def improve(
    engine: Engine, potential: RemotePotential, subspace: Subspace, residual: float, dtype: np.dtype, aim: float = GAIN
) -> tuple[Subspace, np.ndarray]:
    """Better orbitals, which are still arriving, and their density. `residual` is the SCF's, which tells how good they
    must be. They are not settled if the passes ran out first."""
    problem, nonlinear = engine.problem, engine.terms.needs_orbitals
    if subspace.upper_bound is None or engine.terms.takes_tau:  # which scales the kinetic energy
        true, rough = engine.upper_bounds(potential)
        subspace = replace(subspace, upper_bound=true, rough_bound=rough)
    rounding = 3 * float(np.finfo(dtype).eps)
    previous, error, lift = None, residual if subspace.settled else 1.0, 1.0
    for attempt in range(MOST_PASSES):
        subspace = arrived(engine, subspace)
        if not subspace.orbitals.blocks and not nonlinear and problem.starts_sparse(subspace.orbitals.count):
            orbitals, ritz = engine.first_orbitals(potential, subspace.orbitals.count)
            subspace = replace(subspace, orbitals=orbitals.without(ritz.independent), levels=ritz.levels,
                               filling=ritz.filling)
        orbitals, plan, gain = _plan(problem, subspace, error, dtype, aim, attempt, nonlinear)
        swept = engine.sweep(potential, orbitals, plan)
        orbitals, ritz, density = swept.orbitals, swept.ritz, swept.density
        if gain > 1 and ritz.overshoot > (plan.filter.cutoffs.max() + plan.filter.upper_bound) / 4:
            subspace = replace(subspace, upper_bound=1.01 * engine.upper_bounds(potential, True)[0], rough_bound=None)
            if not ritz.independent:  # it overflowed, as a level now lies far below the last ones: go gently
                aim, subspace = max(math.sqrt(aim), GENTLEST_GAIN), replace(subspace, settled=False)
            if subspace.orbitals.given_up:
                subspace = replace(subspace, orbitals=replace(subspace.orbitals, blocks=()), settled=False)
            continue
        subspace = replace(subspace, orbitals=orbitals.without(ritz.independent), levels=ritz.levels,
                           filling=ritz.filling, matrices=ritz.matrices, energies=swept.energies,
                           pair_plans=swept.pair_plans or subspace.pair_plans, shortcuts=plan.arithmetic.shortcuts)
        lift *= gain
        if ritz.independent < plan.states or ritz.error > max(0.03 * error, 3 * rounding):
            subspace = replace(subspace, spread_factor=max(subspace.spread_factor / (10 if gain > 1 else 1), 1e-4))
        elif more := _more_states(problem, ritz.filling) if gain > 1 else 0:
            subspace, lift = replace(subspace, orbitals=replace(orbitals, count=orbitals.count + more)), 1.0
        elif subspace.settled and (lift >= math.sqrt(aim) or gain > 1 and problem.settings.degree):
            return replace(subspace, spread_factor=min(2 * subspace.spread_factor, 1.0)), density
        elif not subspace.settled and previous is not None:
            error = float(np.linalg.norm(density - previous) / np.linalg.norm(density))
            if error < max(0.2 * residual, rounding):
                return replace(subspace, settled=True), density
        previous = density
    if previous is None or subspace.orbitals.missing:
        raise DaskSparcError(f"The eigensolver found no independent orbitals in {MOST_PASSES} passes. "
                             "Check the potentials for ghost states, and try precision='double'.")
    return replace(subspace, settled=False), density


def _plan(
    problem: Problem, subspace: Subspace, error: float, dtype: np.dtype, aim: float, seed: int, nonlinear: bool
) -> tuple[Orbitals, Pass, float]:
    """The orbitals to start from, what to do with them, and the gain that the highest occupied one will get."""
    orbitals, states = subspace.orbitals, subspace.orbitals.count
    if not orbitals.blocks:
        orbitals = replace(orbitals, count=max(problem.guesses, states))
    careful = aim > GAIN or bool(orbitals.missing)
    arithmetic = choose(problem, orbitals.count, problem.domain.size, dtype, error, careful)
    if orbitals.missing:  # guesses must be orthogonal to the deep levels before a filter lifts those
        chebyshev, gain = no_filter(orbitals.spins, orbitals.count), 1.0
    else:
        chebyshev, gain = _filter(problem, subspace, error, arithmetic, aim, nonlinear)
    occupations = None
    if nonlinear:
        assert subspace.filling
        known = subspace.filling.occupations
        occupations = np.pad(known, ((0, 0), (0, orbitals.count - known.shape[1])))
    return orbitals, Pass(chebyshev, states, problem.smearing, arithmetic, seed, occupations,
                          subspace.pair_plans if nonlinear else ()), gain


def _filter(
    problem: Problem, subspace: Subspace, error: float, arithmetic: Arithmetic, aim: float, nonlinear: bool
) -> tuple[Filter, float]:
    levels, filling, settings = subspace.levels, subspace.filling, problem.settings
    assert levels is not None and filling is not None and subspace.upper_bound is not None
    frontier = np.where(filling.occupations > OCCUPIED, levels, levels[:, :1]).max(axis=1)
    cutoffs = np.maximum(levels[:, -1], frontier + (INSULATOR_MARGIN if subspace.insulating else MARGIN))
    if settings.filter_cutoff:
        cutoffs = np.maximum(filling.fermi_levels, frontier) + settings.filter_cutoff
    cutoffs = np.minimum(cutoffs, (frontier + (subspace.rough_bound or subspace.upper_bound)) / 2)
    # A change of potential mixes each orbital with the deep ones in proportion to `error`, which single-precision
    # products must then undo.
    spread = WIDEST_SPREAD if arithmetic.dtype == np.float64 else min(max(300 / error, 3e3), WIDEST_SPREAD)
    if aim > GAIN or any(potential.augmentation for potential in problem.potentials):
        spread = min(spread, CAREFUL_SPREAD)
    spread = (NARROW_SPREAD if nonlinear else spread) * subspace.spread_factor
    chebyshev = design_filter(levels, frontier, cutoffs, subspace.upper_bound, aim, max(spread, 30), settings.degree,
                              arithmetic.rough_filter, arithmetic.single_filter, subspace.rough_bound)
    return chebyshev, chebyshev.gain(frontier)


def _more_states(problem: Problem, filling: Filling) -> int:
    """How many states to add, if the highest is occupied."""
    states = filling.occupations.shape[1]
    if filling.occupations[:, -1].max() <= EMPTY:
        return 0
    return max(min(3 + states // 12, problem.grid.size // 3 - states), 0)
