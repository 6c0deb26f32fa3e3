"""Emulates SCF iterations on a cluster that this machine is too small to be.

    python -m benchmarks.emulation INPUT [--workers 16 64] [--threads 4] [--gigabits 25] [--settings JSON]
    python -m benchmarks.emulation INPUT --check [--workers 2 8 16]

The SCF's own code builds its graphs and mixes its densities, and Dask's own scheduler and workers run the graphs. Tasks
on orbitals sleep for their measured cost, and transfers wait for their size. Efficiency is the time that one thread
would need for the physics, over the time of all threads.

--check first runs the input on real one-thread processes, and then emulates those on this machine's cores.
"""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from benchmarks.emulation.cluster import Shape
from benchmarks.emulation.iterations import emulate, really, serial_seconds, transfer_costs
from benchmarks.measure import print_table
from dasksparc.cluster.processes import ENVIRONMENT

STAGES = "filter", "project", "solve", "rotate"  # an iteration's parts are these tasks, and the times between them
PARTS = ("potential, exact exchange", "filter", "to stripes", "projection", "sums", "eigenproblem",
         "its spreading", "rotation", "to blocks, mixing")


def apart(function: Any, *arguments: Any) -> Any:
    """In a process of its own, since an emulation changes Dask."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def check(arguments: argparse.Namespace) -> None:
    path, iterations, rows = arguments.input, arguments.iterations, []
    threaded, *_ = apart(really, path, arguments.settings, None, iterations + 2)
    bandwidth, message = apart(transfer_costs)
    for workers in arguments.workers or [2, 8, 16]:
        real, levels = apart(really, path, arguments.settings, workers, iterations + 2)
        shape, clock = Shape(workers, 1, bandwidth, message), (arguments.stretch or 2, CPU_COUNT)
        found = apart(emulate, path, arguments.settings, shape, clock, iterations, levels)
        rows.append([workers, found["tasks"], f"{real:.2f}", f"{real / threaded:.2f}", f"{found['seconds']:.2f}",
                     f"{found['seconds'] / real - 1:+.0%}"])
    print(f"On {CPU_COUNT} threads an iteration takes {threaded:.2f} s. A core sends {bandwidth / 1e9:.1f} GB/s.\n")
    print_table(["processes", "tasks", "real seconds", "over the threads'", "emulated seconds", "error"], rows)


def project(arguments: argparse.Namespace) -> None:
    columns, (_, message) = [], apart(transfer_costs)
    for workers in arguments.workers or [16, 64]:
        shape = Shape(workers, arguments.threads, arguments.gigabits * 1e9 / 8, message)
        width = workers * arguments.threads
        found = apart(emulate, arguments.input, arguments.settings, shape,
                      (arguments.stretch or max(workers / 4, 2),), arguments.iterations, None)
        if arguments.verbose:
            for name, (first, last, count) in sorted(found["spans"].items(), key=lambda item: item[1]):
                print(f"{count:5} {name:20} {first:6.2f} to {last:6.2f} s, {found['work'][name]:7.2f} s of work")
        edges = [0, *(edge for name in STAGES for edge in found["spans"][name][:2]), found["seconds"]]
        columns.append([f"{workers} × {arguments.threads}", found["tasks"], f"{found['bytes'] / 1e9:.0f}",
                        f"{serial_seconds(found):.0f}", *(f"{seconds:.2f}" for seconds in np.diff(edges)),
                        ", ".join(f"{seconds:.2f}" for seconds in sorted(found["all"])),
                        f"{serial_seconds(found) / width / found['seconds']:.0%}"])
    names = ["workers × threads", "tasks", "GB moved", "seconds on one thread", *PARTS, "seconds", "efficiency"]
    heading, *rows = zip(names, *columns, strict=True)
    print_table(heading, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", type=Path)
    parser.add_argument("--settings", type=json.loads, default={}, help="""as {"xc": "pbe0"}, over the input's""")
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--workers", type=int, nargs="+")
    parser.add_argument("--threads", type=int, default=4, help="of each worker")
    parser.add_argument("--gigabits", type=float, default=25, help="a second, on each worker's link")
    parser.add_argument("--iterations", type=int, default=1)
    parser.add_argument("--stretch", type=float, help="of time; default: a quarter of the workers, or 2 to check")
    parser.add_argument("--verbose", action="store_true", help="list when each kind of task ran")
    arguments = parser.parse_args()
    os.environ.update(ENVIRONMENT)  # in slow motion a virtual machine would give freed memory back to its host
    (check if arguments.check else project)(arguments)


if __name__ == "__main__":
    main()
