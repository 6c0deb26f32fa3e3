"""What each shortcut in arithmetic saves, in CPU seconds.

    python -m benchmarks.arithmetic kernels INPUT
    python -m benchmarks.arithmetic runs INPUT [--iterations N]

`kernels` adds up one pass of a system that is too large to run often. Each part is timed on one orbital or one stripe
of random numbers, with the real Hamiltonian and a model of silicon's levels. `runs` is for the shortcuts that only a
real SCF shows: the bits of the residuals.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import dasksparc
from benchmarks.emulation.iterations import TOP, silicon_levels
from benchmarks.measure import print_table
from dasksparc.cluster.connection import local_client
from dasksparc.cluster.pool import WorkerPool
from dasksparc.cluster.timing import one_blas_thread
from dasksparc.graphs.arithmetic import choose
from dasksparc.graphs.engine import Engine
from dasksparc.graphs.layout import Layout
from dasksparc.inputs import read_input
from dasksparc.physics.grid.stencils import narrowed
from dasksparc.physics.kernels import recycling
from dasksparc.physics.kernels.half import HALF
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.chebyshev import design_filter
from dasksparc.physics.orbitals.hamiltonian import ROUGH_HALO, Hamiltonian, lanczos_upper_bound
from dasksparc.physics.orbitals.ritz import rayleigh_ritz
from dasksparc.physics.orbitals.rounding import Rounded
from dasksparc.physics.orbitals.subspace import Ritz, partial_products, rotate
from dasksparc.physics.terms.variables import Variables
from dasksparc.scf.eigensolver import GAIN, MARGIN, WIDEST_SPREAD

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
STRIPE, REPEATS = 6144, 5
USUAL = "filter", "projection", "eigenproblem", "rotation"
# Each has the parts that stand in for the usual ones, and is compared with the usual pass or with another of these.
WITHOUT = {
    "single_orbitals": (["filter, orbitals in double", "projection in double", "rotation in double"], "integers"),
    "single_filter": (["filter, all in double", "projection in double", "rotation in double"], "true, double"),
    "rough_filter": (["filter, true"], None),
    "its narrow stencil": (["filter, wide"], None),
    "its trimmed projectors": (["filter, untrimmed"], None),
    "its half precision": (["filter, single"], None),
    "integer_residual_product": (["projection in single"], "integer_overlap"),
    "integer_overlap": (["projection, overlap in single"], None),
    "integer_rotation": (["rotation in single"], None),
}
OTHER = {
    "integers": ["projection in single", "rotation in single"],
    "true, double": ["filter, true, orbitals in double", "projection in double", "rotation in double"],
    "integer_overlap": ["projection, overlap in single"],
}

Jobs = dict[str, Callable[[], Any]]


def timed(jobs: Jobs, factor: float, repeats: int = REPEATS) -> dict[str, float]:
    """Medians. The jobs take turns, since a core's speed drifts."""
    found: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            start = time.thread_time()
            job()
            found[name].append(time.thread_time() - start)
    return {name: factor * statistics.median(seconds) for name, seconds in found.items()}


def filters(problem: Problem) -> Jobs:
    """Of one orbital with the mean degree."""
    with local_client(threads=1) as client:
        pool = WorkerPool(client, print, 60)
        threads = pool.wait_for_workers(lambda *_: None, lambda: None)
        engine = Engine(pool, problem, Layout(problem.grid, tuple(threads.items())))
        atoms = Variables(engine.atomic_density(), engine.terms.first_matrices(problem.moments))
        potential, projectors = pool.gather([engine.effective_potential(atoms, {}).potential,
                                             engine.geometry.projectors])
    single, double = (potential.hamiltonian(0, projectors, dtype) for dtype in (SINGLE, DOUBLE))
    true = design_filter(silicon_levels(problem), np.array([TOP]), np.array([TOP + MARGIN]),
                         lanczos_upper_bound(single), GAIN, WIDEST_SPREAD)
    rough, state = replace(true, rough=true.degrees > 0), abs(true.degrees[0] - true.degrees.mean()).argmin()
    x = problem.domain.pack(np.random.default_rng(0).standard_normal(problem.grid.shape))
    wide, narrow = problem.grid.kinetic_stencil.copy(), narrowed(problem.grid.kinetic_stencil, ROUGH_HALO)

    def with_rough(*choices: Any) -> Hamiltonian:
        (own, dtype, stencil), made = choices, potential.hamiltonian(0, projectors, SINGLE)
        made.rough = Hamiltonian(made.potential, own, dtype, None, made.matrices, stencil)
        return made

    def job(chebyshev: Any, hamiltonian: Hamiltonian) -> Callable[[], Any]:
        return partial(lambda own: list(chebyshev.apply(hamiltonian, 0, {state: own.copy()})),
                       x.astype(hamiltonian.dtype))

    return {
        "filter": job(rough, single),
        "filter, wide": job(rough, with_rough(projectors.rough, HALF, wide)),
        "filter, untrimmed": job(rough, with_rough(projectors.with_rough(0).rough, HALF, narrow)),
        "filter, single": job(rough, with_rough(projectors.rough, SINGLE, narrow)),
        "filter, true": job(true, single),
        "filter, orbitals in double": job(rough, double),
        "filter, true, orbitals in double": job(true, double),
        "filter, all in double": job(replace(true, single=False), double),
    }


def kernels(problem: Problem) -> None:
    count, levels, random = problem.states, silicon_levels(problem), np.random.default_rng(0)
    y, w = random.standard_normal((2, 1, count, STRIPE), SINGLE)
    rounded, wide, groups = Rounded.empty(w.shape, 8), y.astype(DOUBLE), [range(count)]
    for state in range(count):
        rounded[0, state] = w[0, state]
    ritz = Ritz(levels, random.standard_normal((1, count, count), SINGLE), problem.smearing.fill(levels), count, 0, 0)
    solve = partial(rayleigh_ritz, partial_products([y], [w]), levels, count, problem.smearing, SINGLE)
    seconds = timed(filters(problem), count) | timed({
        "projection": partial(partial_products, [y], [rounded], 2),
        "projection, overlap in single": partial(partial_products, [y], [rounded], 1),
        "projection in single": partial(partial_products, [y], [rounded]),
        "projection in double": partial(partial_products, [wide], [wide]),
        "rotation": partial(rotate, [y], ritz.in_integers(np.ones((1, count)), 1.0), groups),
        "rotation in single": partial(rotate, [y], ritz, groups),
        "rotation in double": partial(rotate, [wide], replace(ritz, rotation=ritz.rotation.astype(DOUBLE)), groups),
    }, problem.domain.size / STRIPE)
    seconds |= timed({"eigenproblem": solve}, 1, 1)

    def of_pass(parts: list[str]) -> float:
        return sum(seconds[next((part for part in parts if part.startswith(usual)), usual)] for usual in USUAL)

    print_table(["part", "seconds"], [(name, f"{value:.2f}") for name, value in seconds.items()])
    pairs = {name: (of_pass(OTHER.get(other or "", [])), of_pass(parts)) for name, (parts, other) in WITHOUT.items()}
    print_table(["shortcut", "a pass with", "without", "saved"],
                [(name, f"{short:.1f}", f"{long:.1f}", f"{1 - short / long:.1%}")
                 for name, (short, long) in pairs.items()])


def runs(atoms: Any, settings: dict[str, Any], changes: list[dict[str, Any]]) -> None:
    rows, peaks, close = [], [0], recycling._Pages.close

    def closing(pages: Any) -> None:
        peaks.append(pages.peak)
        close(pages)

    with local_client(threads=2) as client, patch.object(recycling._Pages, "close", closing):
        for change in changes:
            start, peaks[:] = time.process_time(), [0]
            with patch("dasksparc.scf.eigensolver.choose", lambda *a, change=change: replace(choose(*a), **change)):
                iterations = dasksparc.ground_state(atoms, client=client, **settings).scf_iterations
            recycling.stop_recycling()
            rows.append((change, iterations, f"{time.process_time() - start:.1f}", round(max(peaks) / 1e6)))
    print_table(["with", "iterations", "CPU seconds", "peak of the tiles, MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["kernels", "runs"])
    parser.add_argument("input", type=Path)
    parser.add_argument("--iterations", type=int, default=200)
    arguments = parser.parse_args()
    job = read_input(arguments.input)
    warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
    settings = job.settings | {"max_iterations": arguments.iterations}
    if arguments.study == "kernels":
        with one_blas_thread():
            kernels(prepare(job.atoms, settings)[0])
    else:
        runs(job.atoms, settings, [{"residual_bits": bits} for bits in (8, 16, None)])


if __name__ == "__main__":
    main()
