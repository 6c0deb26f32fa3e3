"""The rate of each heavy phase of a real SCF, beside what this machine can do at best.

    python -m benchmarks.limits INPUT [--probe RATE]

The filter's limit is the bare stencil on the same grid; that of the subspace steps is a large matrix product.
"""

import argparse
import timeit
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import dasksparc
from benchmarks.measure import print_table
from dasksparc.cluster.connection import local_client
from dasksparc.cluster.timing import one_blas_thread
from dasksparc.graphs.engine import Engine
from dasksparc.graphs.orbitals import Orbitals
from dasksparc.graphs.sweep import Pass
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian
from dasksparc.physics.terms.non_local import BandLimitedNonLocal

SINGLE = np.dtype(np.float32)


def work_of(plan: Pass, nodes: int) -> Counter:
    """Of one pass: nodes times applications of H, and floating-point operations."""
    spins, count = plan.filter.degrees.shape
    return Counter(filter=int((plan.filter.degrees + 1).sum()) * nodes,
                   projection=2 * spins * count**2 * nodes,  # two lower triangles
                   rotation=2 * spins * count * plan.states * nodes)


def stencil_rate(problem: Problem) -> float:
    """Nodes a second."""
    projectors = BandLimitedNonLocal(problem.ions, problem.settings).operator()
    hamiltonian = Hamiltonian(np.zeros(problem.grid.shape), replace(projectors, atoms=0 * projectors.atoms[:2]), SINGLE)
    x, y = (hamiltonian.padding.zeros(SINGLE) for _ in range(2))
    hamiltonian.padding.nodes(x)[:] = problem.domain.mask
    steps = np.array([(1e-3, 1, 0)] * 20)
    return len(steps) * problem.domain.nodes / min(timeit.repeat(lambda: hamiltonian.recur(x, y, steps), number=1))


def product_rate() -> float:
    """Operations a second."""
    matrix = np.ones((2000, 2000), SINGLE)
    with one_blas_thread():
        return 2 * len(matrix) ** 3 / min(timeit.repeat(lambda: matrix @ matrix, number=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", type=Path)
    parser.add_argument("--probe", type=float, metavar="RATE",
                        help="another stencil's rate on this machine, in million nodes a second, as a second limit")
    arguments = parser.parse_args()
    job, work, sweep = dasksparc.read_input(arguments.input), Counter(), Engine.sweep

    def counted(engine: Engine, held: Any, orbitals: Orbitals, plan: Pass) -> Any:
        work.update(work_of(plan, engine.problem.domain.nodes) + Counter(passes=1, states=plan.filter.degrees.size))
        return sweep(engine, held, orbitals, plan)

    with patch.object(Engine, "sweep", counted), local_client() as client:
        result = dasksparc.ground_state(job.atoms, client=client, **job.settings)
        threads = sum(client.nthreads().values())
    problem, _ = prepare(job.atoms, job.settings)
    stencil, product = stencil_rate(problem), product_rate()
    probe = [("filter", 1e6 * arguments.probe, "nodes")] if arguments.probe else []
    limits = [("filter", stencil, "nodes"), *probe, ("projection", product, "flop"), ("rotation", product, "flop")]
    rows = []
    for phase, limit, unit in limits:
        rate = work[phase] / (threads * result.seconds[phase])
        rows.append([phase, f"{rate / 1e9:.3g} G{unit}/s", f"{limit / 1e9:.3g} G{unit}/s", f"{rate / limit:.0%}"])
    print_table(["phase", "rate a core", "limit", "share"], rows)
    print(f"{work['passes']} passes, with {work['filter'] / problem.domain.nodes / work['states']:.1f} applications "
          f"of H to each orbital. Cores are outside tasks {result.seconds['other'] / sum(result.seconds.values()):.1%} "
          "of the time.")


if __name__ == "__main__":
    main()
