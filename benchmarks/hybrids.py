"""PBE0's time as a multiple of PBE's, and how the time of its exchange grows. Whole processes.

    python -m benchmarks.hybrids INPUT...
    python -m benchmarks.hybrids --alkanes 10 32 100 [--accuracy low]

The two functionals take turns on the machine. The alkanes stop after four iterations, of which the last is timed.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import dasksparc
from benchmarks.convergence import alkane
from benchmarks.in_turns import in_turns, run_command
from benchmarks.measure import print_table
from dasksparc.events import Iteration

ITERATIONS = 4  # by then the pairs have their final boxes


def multiples(inputs: list[Path]) -> None:
    rows = []
    for path in inputs:
        runs = in_turns([(run_command(path, "--xc", xc), {}) for xc in ("pbe", "pbe0")])
        rows.append([path.name, *(f"{seconds:.1f} s, {peak / 1e9:.2f} GB" for seconds, peak in runs),
                     f"{runs[1][0] / runs[0][0]:.1f}"])
    print_table(["case", "PBE", "PBE0", "multiple"], rows)


def growth(carbons: list[int], accuracy: str) -> None:
    warnings.filterwarnings("ignore", ".*NOT CONVERGED")
    found = []
    for count in carbons:
        seen: list = []
        dasksparc.ground_state(alkane(count), xc="pbe0", accuracy=accuracy, max_iterations=ITERATIONS,
                               exchange_tolerance=2e-6, tolerance=1e-6, callback=seen.append)
        last = [event for event in seen if isinstance(event, Iteration)][-1]
        found.append((last.phases["exact exchange"], last.seconds))
    exponents = np.polyfit(np.log(carbons), np.log(found), 1)[0]
    print_table(["carbons", "exchange, s", "iteration, s"], [
        *([count, *(f"{seconds:.2f}" for seconds in row)] for count, row in zip(carbons, found, strict=True)),
        ["exponent", *(f"{exponent:.2f}" for exponent in exponents)],
    ])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="*", type=Path, metavar="INPUT")
    parser.add_argument("--alkanes", nargs="+", type=int, metavar="CARBONS")
    parser.add_argument("--accuracy", default="normal", help="of the alkanes' grids")
    arguments = parser.parse_args()
    if arguments.inputs:
        multiples(arguments.inputs)
    if arguments.alkanes:
        growth(arguments.alkanes, arguments.accuracy)


if __name__ == "__main__":
    main()
