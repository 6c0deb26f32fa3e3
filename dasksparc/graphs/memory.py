"""How much memory a calculation needs, before it starts."""

from dataclasses import dataclass, replace

import numpy as np
from dask.utils import format_bytes

from dasksparc.errors import InputError
from dasksparc.graphs.arithmetic import choose
from dasksparc.graphs.graph import FAN_IN
from dasksparc.graphs.layout import Layout, Tiling
from dasksparc.physics.kernels.packing import CHUNK
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.catalogue import terms_of

PAST_ORBITALS, FEWEST_PAST = 2**29, 3  # the bytes that a hybrid's mixing may keep, and the sets that must fit in them
CHEAP_TO_MIX = 20  # states
PROCESS = 350 * 2**20  # the interpreter, its libraries and the compiled kernels
COMFORTABLE = 0.8  # of a worker's memory
LARGEST_COUNTED = 2**26  # nodes, above which those near atoms are counted on a coarser grid


@dataclass(frozen=True)
class Estimate:
    slabs: int
    blocks: int
    points: int  # of an orbital
    per_worker: int  # bytes at the peak
    client: int


def fitted(problem: Problem, tiling: Tiling, limit: int) -> Tiling:
    """Frugal, if the workers' bytes are scarce."""
    scarce = tiling.large and _estimate(problem, tiling, keeps_old=False).per_worker > COMFORTABLE * limit
    return replace(tiling, frugal=True) if scarce else tiling


def keeps_old_orbitals(problem: Problem, tiling: Tiling, limit: int) -> bool:
    """Through a pass, so that a lost worker costs only its own. One worker gains nothing by that."""
    several = len(tiling.layout.threads) > 1
    if not tiling.large or terms_of(problem).needs_orbitals:  # a pass that is repeated needs their operator
        return True
    return several and not tiling.frugal and _estimate(problem, tiling, keeps_old=True).per_worker < COMFORTABLE * limit


def past_sets(problem: Problem, states: int, points: int, itemsize: int) -> int:
    """How many iterations' orbitals the mixing keeps. A closed shell seldom has soft modes to repay their cost."""
    fitting = PAST_ORBITALS // (problem.spins * states * points * itemsize)
    repays = problem.spins == 2 or states <= CHEAP_TO_MIX
    return fitting if repays and terms_of(problem).needs_orbitals and fitting >= FEWEST_PAST else 0


def estimate(problem: Problem, workers: int, threads: int, double: bool = False, limit: int = 0) -> Estimate:
    """The least that will do; or, given each worker's limit, what the run would take of that."""
    layout = Layout(problem.grid, tuple((str(worker), threads) for worker in range(workers)))
    itemsize = 8 if double or problem.settings.needs_double else 4
    tiling = fitted(problem, Tiling(layout, problem.spins, problem.guesses, _points(problem), itemsize), limit)
    return _estimate(problem, tiling, keeps_old_orbitals(problem, tiling, limit))


def _points(problem: Problem) -> int:
    if problem.grid.size <= LARGEST_COUNTED:
        return problem.domain.size
    return round(problem.domain.share() * problem.grid.size / CHUNK + 1) * CHUNK


def _estimate(problem: Problem, tiling: Tiling, keeps_old: bool) -> Estimate:
    """The peak has the filtered orbitals and their residuals, and what is on its way to replace them."""
    grid, settings, layout = problem.grid, problem.settings, tiling.layout
    workers, threads, blocks = len(layout.threads), layout.threads[0][1], tiling.blocks()
    sharing = len({block.worker for block in blocks})
    moving = 1 - 1 / sharing
    arithmetic = choose(problem, tiling.states, tiling.points, np.dtype(f"f{tiling.itemsize}"))
    made = 1 + (arithmetic.residual_bits or 8 * tiling.itemsize) / (8 * tiling.itemsize)
    copies = made * (1 + moving / tiling.rounds**0.5) + (1 + moving if keeps_old else 1 / tiling.rounds)
    terms = terms_of(problem)
    if extra := sum(term.extra_copies for term in terms.terms):
        copies = max(copies, 2 + extra + 4 * moving)
    field, rows = 8 * grid.size, terms.rows
    fields = field * (10 + (4 + 22 * rows) / workers + 3 * threads)
    fields += field * (terms.needs_orbitals * (2 + rows + 2 * threads) + terms.takes_tau * (rows + 4 * threads))
    products = min(max(threads, len(tiling.stripes) // workers), FAN_IN + threads)
    matrices = 8 * problem.spins * tiling.states**2 * (2 * products + 8) * (1 + terms.needs_orbitals)
    client = field * rows * (8 + (settings.mixing_history or 0) * (2 + terms.needs_orbitals) // 2)
    past = min(past_sets(problem, tiling.states, tiling.points, tiling.itemsize), (settings.mixing_history or 0) + 1)
    per_worker = int(PROCESS + (copies / sharing + past) * tiling.bytes + fields + matrices)
    return Estimate(len(layout.slabs), len(blocks), tiling.points, per_worker, client)


def check_fits(problem: Problem, workers: int, threads: int, limit: int, with_client: bool = False) -> None:
    needs = estimate(problem, workers, threads)
    needed = needs.per_worker + needs.client * with_client
    if limit and needed > limit:
        raise InputError(
            f"{problem.states} states on {' × '.join(map(str, problem.grid.shape))} nodes need about "
            f"{format_bytes(needed)} on each of {workers} worker(s), which have {format_bytes(limit)}. "
            "Use more workers or more memory (--cluster; any `ulimit -v` counts too), a larger spacing, or less vacuum."
        )
