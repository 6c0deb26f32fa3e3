"""Runs dasksparc and SPARC in turn on the same inputs, checks that they agree, and prints median ratios.

    python -m benchmarks.speed --sparc "mpirun -np 2 PATH/sparc" CASE.inpt... [--repeats 3] [--weights 0.6 1.0]

Each mixing weight is tried once in SPARC, and the fastest is repeated. Runs that the log already has count.
Exits with 1 if an answer differs by more than 1e-5 Ha/atom or 1e-4 Ha/Bohr.
"""

import argparse
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import Log, measure, print_table, run_dasksparc

ENERGY_TOLERANCE, FORCE_TOLERANCE = 1e-5, 1e-4


def run_sparc(command: str, inpt: Path, weight: float | None = None) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def copied(match: re.Match) -> str:
            return f"PSEUDO_POT: {Path(shutil.copy(inpt.parent / match[1], folder)).name}"

        (folder / "case.ion").write_text(re.sub(r"PSEUDO_POT:\s*(\S+)", copied, inpt.with_suffix(".ion").read_text()))
        (folder / "case.inpt").write_text(inpt.read_text() + (f"\nMIXING_PARAMETER: {weight}\n" if weight else ""))
        measured = measure([*shlex.split(command), "-name", "case"], folder, OMP_NUM_THREADS="1",
                           OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
        out, static = (folder / "case.out").read_text(), (folder / "case.static").read_text()
    rows = static.split("Atomic forces (Ha/Bohr):")[1].strip().splitlines()
    return measured | {"result": {
        "free_energy_ha": float(re.findall(r"Total free energy\s*:\s*(\S+)", out)[-1]),
        "scf_iterations": int(re.findall(r"Total number of SCF:\s*(\d+)", out)[-1]),
        "forces_ha_bohr": [[float(word) for word in row.split()] for row in rows],
    }}


def collect(log: Log, sparc: str, inpt: Path, repeats: int, weights: list[float]) -> str:
    """Takes the runs that the log lacks, and returns the variant of SPARC's best weight."""
    case = inpt.stem

    def ensure(variant: str, count: int, run: Callable[[], dict]) -> None:
        if len(log.runs(case, variant)) < count:
            log.add(case, variant, run())

    variants = {f"weight {weight:g}": weight for weight in weights}
    for count in range(1, repeats + 1):
        ensure("dasksparc", count, partial(run_dasksparc, inpt))
        ensure("SPARC", count, partial(run_sparc, sparc, inpt))
        for variant in variants if count == 1 else sorted(variants, key=partial(log.median, case))[:1]:
            ensure(variant, count, partial(run_sparc, sparc, inpt, variants[variant]))
    return min(variants, key=partial(log.median, case), default="SPARC")


def differences(ours: dict, theirs: dict) -> tuple[float, float]:
    forces = np.subtract(ours["forces_ha_bohr"], theirs["forces_ha_bohr"])
    return abs(ours["free_energy_ha"] - theirs["free_energy_ha"]) / len(forces), abs(forces).max()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="+", type=Path, metavar="CASE.inpt")
    parser.add_argument("--sparc", required=True, help="the command that starts SPARC on all cores")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--weights", type=float, nargs="*", default=[0.6, 1.0], help="none for its defaults alone")
    parser.add_argument("--log", type=Path, default=Path("speed.jsonl"), help="default: %(default)s")
    arguments = parser.parse_args()
    log, first = Log(arguments.log), arguments.inputs[0]
    run_dasksparc(first)  # fills the cache
    if not log.runs(first.stem, "cold"):
        log.add(first.stem, "cold", run_dasksparc(first, cold=True))

    rows, agree = [], True
    for inpt in arguments.inputs:
        case, best = inpt.stem, collect(log, arguments.sparc, inpt, arguments.repeats, arguments.weights)
        variants = "dasksparc", "SPARC", best
        seconds = [log.median(case, variant) for variant in variants]
        results = [log.runs(case, variant)[0]["result"] for variant in variants]
        energy, force = np.max([differences(results[0], theirs) for theirs in results[1:]], axis=0)
        agree &= energy <= ENERGY_TOLERANCE and force <= FORCE_TOLERANCE
        times = [f"{spent:.1f} s ({result['scf_iterations']})" for spent, result in zip(seconds, results, strict=True)]
        ours, theirs = (log.median(case, variant, "bytes") / 1e9 for variant in variants[:2])
        rows.append([case, len(log.runs(case, "SPARC")), *times[:2], f"{seconds[1] / seconds[0]:.1f}",
                     f"{times[2]}, {best}", f"{seconds[2] / seconds[0]:.1f}",
                     f"{ours:.2f} / {theirs:.2f} GB = {ours / theirs:.2f}", f"{energy:.0e}", f"{force:.0e}"])
    print_table(["case", "runs", "dasksparc (iterations)", "SPARC", "ratio", "SPARC, best weight", "ratio",
                 "peak memory", "Δ Ha/atom", "Δ Ha/Bohr"], rows)
    extra = log.median(first.stem, "cold") - log.median(first.stem, "dasksparc")
    print(f"With an empty numba cache, {first.stem} takes {extra:.1f} s longer.")
    print("The answers agree." if agree else "THE ANSWERS DIFFER.")
    return not agree


if __name__ == "__main__":
    sys.exit(main())
