"""A model of one SCF iteration on more workers than this machine has, from the real task graph.

    python -m benchmarks.cluster_model SMALL LARGE [--workers 16 64 256] [--threads 4] [--log scaling.jsonl]

The log must hold `benchmarks.scaling cores SMALL`. Its one-thread run sets the cost of each phase, and its run on two
processes checks the model. LARGE gets a spacing of 0.5 Bohr and a vacuum of 5.

Stages follow one another. Each takes as long as its busiest worker computes and its busiest link transfers, and every
task costs the scheduler a fixed time. Cores are taken to be as fast together as alone.
"""

import argparse
import heapq
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dask.task_spec import DataNode, List, TaskRef

from benchmarks.measure import Log, print_table
from dasksparc.inputs import read_input
from dasksparc.model.prepare import prepare
from dasksparc.model.problem import Problem
from dasksparc.orbitals.chebyshev import no_filter
from dasksparc.parallel import terms
from dasksparc.parallel.graph import Graph
from dasksparc.parallel.layout import Layout
from dasksparc.parallel.memory import estimate
from dasksparc.parallel.orbitals import Orbitals
from dasksparc.parallel.sweep import Plan, sweep
from dasksparc.terms.catalogue import terms_of

TASK_SECONDS = 2e-3
DEGREE = 20
NETWORK, LOOPBACK = 3e9, 1.3e9  # bytes a second: 25 Gbit/s, and two processes that share two cores with their work
POWERS = {"filter": (1, 1), "projection": (2, 1), "rotation": (2, 1), "eigenproblem": (3, 0), "potential": (0, 1),
          "other": (0, 1)}  # of the states and the nodes in each phase's cost


def iteration_graph(problem: Problem, layout: Layout) -> Graph:
    graph, first, single = Graph("model"), layout.slabs[0].worker, np.dtype(np.float32)
    geometry = terms.place_terms(Graph("geometry"), layout, terms_of(problem))
    remote, ions, projectors = graph.data("resident", [(first, 0)] * 3)
    placed = tuple(graph.data("resident", [(slab.worker, 0) for slab in layout.slabs[: len(chunks)]])
                   for chunks in geometry.placed)
    geometry = replace(geometry, remote_terms=remote, ions=ions, projectors=projectors, placed=placed)
    shares = layout.blocks(np.ones(problem.states), problem.grid.size * single.itemsize)
    blocks = graph.data("resident", [(share.worker, 0) for share in shares])
    orbitals = Orbitals(1, problem.states, single, tuple(zip((share.items for share in shares), blocks, strict=True)))
    whole = terms.effective_potential(graph, geometry, np.empty((1, *problem.grid.shape)))
    chebyshev = replace(no_filter(1, problem.states), degrees=np.full((1, problem.states), DEGREE))
    plan = Plan(chebyshev, problem.states, problem.smearing, single, 0)
    sweep(graph, geometry, whole, orbitals, plan)
    return graph


def stand_in(name: str, arguments: tuple, problem: Problem) -> tuple[Any, float]:
    """A task's result with byte counts in place of arrays, and its share of its phase's work."""
    states, nodes, planes = problem.states, problem.grid.size, problem.grid.shape[0]
    match name, arguments:
        case "_whole_potential", _:
            return 8 * nodes, 0.3
        case "_with_halo", (_, own, haloed, *_):
            return 8 * nodes * len(own) / planes, 0.7 * (len(own) + len(haloed)) / (2 * planes)
        case "_total", _:
            return 8 * nodes, 0
        case "_filter", (own, *_, regions):
            tiles = {worker: 4 * len(own) * nodes * len(region) / planes for worker, region in regions.items()}
            return (tiles, tiles), len(own) / states
        case "_project", (*_, points):
            return 16 * states**2, (points.stop - points.start) / nodes
        case "add", _:
            return 16 * states**2, 0
        case "_solve", _:
            return 8 * states**2, 1
        case "_rotate", (_, points, _, groups):
            count = points.stop - points.start
            return ({worker: 4 * len(group) * count for worker, group in groups.items()}, 8 * count), count / nodes
        case "_parcel", (outputs, item, target):
            return sum(output[item][target] for output in outputs), 0
        case "_bundle", (outputs, item, targets):
            return {target: sum(output[item][target] for output in outputs) for target in targets}, 0
        case "_relay", (bundles, target):
            return sum(bundle[target] for bundle in bundles), 0
        case "cut", (_, own):
            return 4 * len(own) * nodes, 0
        case "getitem", (pair, item):
            return pair[item], 0
        case "_block", _:
            return 0, 0
    raise ValueError(f"The model knows no task {name}.")


def _makespan(durations: list[float], threads: int) -> float:
    """Of tasks that are taken in order, each by the first thread that is free."""
    ends = [0.0] * threads
    for duration in durations:
        heapq.heappushpop(ends, ends[0] + duration)
    return max(ends)


def predict(problem: Problem, workers: int, threads: int, costs: dict[str, float], bandwidth: float) -> dict[str, Any]:
    """`costs` has each phase's seconds on one thread."""
    graph = iteration_graph(problem, Layout(problem.grid, tuple((str(n), threads) for n in range(workers))))
    values: dict[Any, Any] = {}
    work: dict[tuple, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    links: dict[str, Counter] = defaultdict(Counter)
    arrived = set()
    for key, task in graph.tasks.items():
        if isinstance(task, DataNode):
            values[key] = getattr(task.value, "nbytes", 0)
            continue
        _, phase, function, *arguments = task.args
        needed = {source: values[source] for source in task.dependencies}
        filled = tuple(needed[a.key] if isinstance(a, TaskRef) else a(needed) if isinstance(a, List) else a
                       for a in arguments)
        values[key], share = stand_in(function.__name__, filled, problem)
        here = graph.places[key] = graph.places[key] or graph.places[next(iter(needed))]  # else beside its input
        work[key[0], phase][here].append(share * costs.get(phase, 0))
        for source in needed:
            if graph.places[source] != here and (source, here) not in arrived:
                arrived.add((source, here))
                size = sum(values[source].values()) if isinstance(values[source], dict) else values[source]
                links[key[0]].update({("from", graph.places[source]): size, ("to", here): size})

    seconds = Counter({"scheduler": TASK_SECONDS * len(graph.tasks), "mixing": costs["other"]})
    for (_, phase), by_worker in work.items():
        seconds[phase] += max(_makespan(own, threads) for own in by_worker.values())
    seconds["transfers"] = sum(max(stage.values()) for stage in links.values()) / bandwidth
    return {"tasks": len(graph.tasks), "moved": sum(stage.total() for stage in links.values()) / 2, "seconds": seconds,
            "efficiency": sum(costs.values()) / (workers * threads * seconds.total())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("small", type=Path)
    parser.add_argument("large", type=Path)
    parser.add_argument("--workers", type=int, nargs="+", default=[16, 64, 256])
    parser.add_argument("--threads", type=int, default=4, help="of each worker")
    parser.add_argument("--log", type=Path, default=Path("scaling.jsonl"))
    arguments = parser.parse_args()
    job, log = read_input(arguments.small), Log(arguments.log)
    small, _ = prepare(job.atoms, job.settings)
    large, _ = prepare(read_input(arguments.large).atoms, {"spacing": 0.5, "vacuum": 5})

    def measured(variant: str) -> dict[str, float]:
        if not (runs := log.runs(arguments.small.name, variant)):
            parser.error(f"{arguments.log} has no runs of {arguments.small.name}. Run benchmarks.scaling first.")
        return {phase: float(np.median([run["result"]["seconds"][phase] / run["result"]["scf_iterations"]
                                        for run in runs])) for phase in POWERS}

    costs, two = measured("1 thread"), sum(measured("2 processes").values())
    check = predict(small, 2, 1, costs, LOOPBACK)
    print(f"{small.formula} on two processes: the model gives {check['seconds'].total():.2f} s an iteration "
          f"({check['efficiency']:.0%} efficiency); measured, {two:.2f} s ({sum(costs.values()) / (2 * two):.0%}).\n")

    ratios = large.states / small.states, large.grid.size / small.grid.size
    costs = {phase: cost * np.prod(np.power(ratios, POWERS[phase])) for phase, cost in costs.items()}
    print(f"{large.formula}: {large.states} states on {' × '.join(map(str, large.grid.shape))} nodes, "
          f"{sum(costs.values()):.0f} s an iteration on one thread.\n")
    rows = []
    for workers in arguments.workers:
        model = predict(large, workers, arguments.threads, costs, NETWORK)
        rows.append([f"{workers} × {arguments.threads}", model["tasks"], f"{model['moved'] / 1e9:.0f}",
                     f"{estimate(large, workers, arguments.threads).per_worker / 1e9:.1f}",
                     f"{model['seconds'].total():.0f}", f"{model['efficiency']:.0%}",
                     ", ".join(f"{name} {spent:.1f} s" for name, spent in model["seconds"].most_common(3))])
    print_table(["workers × threads", "tasks", "GB moved", "GB a worker", "seconds", "efficiency", "longest parts"],
                rows)


if __name__ == "__main__":
    main()
