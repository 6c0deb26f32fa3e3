"""How much memory a calculation needs, before it starts."""

from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from dasksparc.errors import InputError
from dasksparc.functionals.names import functional
from dasksparc.model.problem import Problem
from dasksparc.parallel.exchange import MOST_DIRECT
from dasksparc.parallel.layout import Layout

PROCESS = 350 * 2**20  # the interpreter, its libraries and the compiled kernels
PAIR_COPIES = 7  # with exact exchange: the orbitals, and X, W and R by block beside the sums and guests of the ring


@dataclass(frozen=True)
class Estimate:
    slabs: int
    blocks: int
    per_worker: int  # bytes at the peak
    client: int


def estimate(problem: Problem, workers: int, threads: int, double: bool = False) -> Estimate:
    """A pass holds the old orbitals, the filtered ones and their residuals, and the parcels from other workers."""
    grid, settings = problem.grid, problem.settings
    state = problem.spins * grid.size * (8 if double or settings.needs_double else 4)
    layout = Layout(grid, tuple((str(worker), threads) for worker in range(workers)))
    blocks = layout.blocks(np.ones(problem.states), state)
    sharing = len({block.worker for block in blocks})
    hops = 2 if sharing > MOST_DIRECT else 1
    copies = max(2 * problem.guesses, 3 * problem.states) + 2 * problem.guesses * hops * (1 - 1 / sharing)
    chosen = functional(settings.xc)
    if chosen.hybrid:
        copies = max(copies, problem.states * (PAIR_COPIES + 4 * hops * (1 - 1 / sharing)))
    field, rows = 8 * grid.size, problem.spins * (1 + chosen.meta)
    fields = field * (10 + (4 + 22 * rows) / workers + 3 * threads)
    fields += field * (chosen.hybrid * (2 + rows + 2 * threads) + chosen.meta * (rows + 4 * threads))
    products = max(threads, len(layout.subspace_slabs(problem.spins, problem.guesses)) // workers)
    matrices = 8 * problem.spins * problem.guesses**2 * (2 * products + 8) * (1 + chosen.hybrid)
    client = field * rows * (8 + (settings.mixing_history or 0))
    return Estimate(len(layout.slabs), len(blocks), int(PROCESS + copies * state / sharing + fields + matrices), client)


def check_fits(problem: Problem, workers: int, threads: int, limit: int, with_client: bool = False) -> None:
    needs = estimate(problem, workers, threads)
    needed = needs.per_worker + needs.client * with_client
    if limit and needed > limit:
        raise InputError(
            f"{problem.states} states on {' × '.join(map(str, problem.grid.shape))} nodes need about "
            f"{format_bytes(needed)} on each of {workers} worker(s), which have {format_bytes(limit)}. "
            "Use more workers or more memory (--cluster), a larger spacing, or less vacuum."
        )
