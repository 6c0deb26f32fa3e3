"""How the time falls with cores, and grows with atoms.

    python -m benchmarks.scaling cores INPUT [--repeats 3] [-- FLAGS FOR dasksparc run]
    python -m benchmarks.scaling atoms INPUT... [-- FLAGS]

Runs that the log already has count. `cores` also starts two one-thread runs at once. What they lose to each other
shows the cost of shared caches, memory and host, and of Dask's event loop, for which a lone run has the other core.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measure import Log, print_table, run_dasksparc

PLACES = {"1 thread": ["--threads", "1"], "2 threads": ["--threads", "2"],
          "2 processes": ["--workers", "2", "--threads", "1"]}
PAIR = "1 thread, beside another"
PHASES = "ions", "potential", "filter", "projection", "eigenproblem", "rotation", "forces", "other"


def row(log: Log, case: str, variant: str) -> list[str]:
    """Of the run with the median time. "other" is the time outside tasks: Dask, transfers, mixing and waiting."""
    runs = sorted(log.runs(case, variant), key=lambda run: run["seconds"])
    run = runs[len(runs) // 2]
    seconds = run["result"]["seconds"]
    return [run["result"]["scf_iterations"], f"{run['bytes'] / 1e9:.2f}", f"{run['seconds']:.1f}",
            *(f"{seconds[phase]:.1f}" for phase in PHASES), f"{seconds['other'] / sum(seconds.values()):.1%}"]


def run_pair(path: Path, flags: list[str]) -> dict:
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: run_dasksparc(path, *PLACES["1 thread"], *flags), range(2)))
    return {"seconds": sum(run["seconds"] for run in runs) / 2, "bytes": runs[0]["bytes"]}


def main() -> None:
    split = (sys.argv + ["--"]).index("--")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["cores", "atoms"])
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--log", type=Path, default=Path("scaling.jsonl"), help="default: %(default)s")
    arguments, flags = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]
    log, variants = Log(arguments.log), PLACES if arguments.study == "cores" else {"all cores": []}
    for count in range(arguments.repeats):
        for path in arguments.inputs:
            for variant, place in variants.items():
                if len(log.runs(path.name, variant)) <= count:
                    log.add(path.name, variant, run_dasksparc(path, *place, *flags))
            if arguments.study == "cores" and len(log.runs(path.name, PAIR)) <= count:
                log.add(path.name, PAIR, run_pair(path, flags))

    heading, cases = ["iterations", "GB", "seconds", *PHASES, "other's share"], [path.name for path in arguments.inputs]
    if arguments.study == "cores":
        for case in cases:
            speedups = {variant: log.median(case, "1 thread") / log.median(case, variant) for variant in variants}
            print_table([case, "speed-up", *heading, "fastest to slowest"], [
                [variant, f"{speedups[variant]:.2f}", *row(log, case, variant), log.spread(case, variant)]
                for variant in variants
            ])
            ceiling = 2 * log.median(case, "1 thread") / log.median(case, PAIR)
            print(f"Two independent runs at once do {ceiling:.2f} times the work of one.")
        return
    results = [log.runs(case, "all cores")[0]["result"] for case in cases]
    print_table(["case", "grid", "states", *heading],
                [[result["title"], "×".join(map(str, result["grid"]["shape"])), result["settings"]["states"],
                  *row(log, case, "all cores")] for case, result in zip(cases, results, strict=True)])
    if len(cases) < 2:  # too few for an exponent
        return
    atoms, electrons = np.log([(len(r["symbols"]), np.sum(r["occupations"])) for r in results]).T
    times = {phase: [result["seconds"][phase] for result in results] for phase in PHASES}
    for name, seconds in ({"whole process": [log.median(case, "all cores") for case in cases]} | times).items():
        by_atoms, by_electrons = (np.polyfit(size, np.log(seconds), 1)[0] for size in (atoms, electrons))
        print(f"{name}: time grows as atoms^{by_atoms:.2f}, or electrons^{by_electrons:.2f}")


if __name__ == "__main__":
    main()
