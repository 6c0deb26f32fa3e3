"""PBE0's time as a multiple of PBE's, and beside PySCF with density fitting in def2-TZVP. Whole processes.

    python -m benchmarks.hybrids INPUT... [--pyscf] [--log FILE]

Runs that the log already has count. PySCF finds only the energy, and dasksparc the forces too.
"""

import argparse
import sys
from pathlib import Path

import dasksparc
from benchmarks.measure import Log, measure, print_table, run_dasksparc

PYSCF = """
from pyscf import dft, gto
system = gto.M(atom={}, basis="def2-tzvp", verbose=0, max_memory=16000)
assert dft.RKS(system, xc="pbe0").density_fit().run().converged
"""


def run_pyscf(path: Path) -> dict:
    sites = [(atom.symbol, atom.position.tolist()) for atom in dasksparc.read_input(path).atoms]
    return measure([sys.executable, "-c", PYSCF.format(sites)], Path())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT")
    parser.add_argument("--pyscf", action="store_true")
    parser.add_argument("--log", type=Path, default=Path("hybrids.jsonl"), help="default: %(default)s")
    arguments, rows = parser.parse_args(), []
    log, variants = Log(arguments.log), ["pbe", "pbe0", *["pyscf"] * arguments.pyscf]
    for path in arguments.inputs:
        for variant in variants:
            if not log.runs(path.name, variant):
                run = run_pyscf(path) if variant == "pyscf" else run_dasksparc(path, "--xc", variant)
                log.add(path.name, variant, run)
        runs = [log.runs(path.name, variant)[0] for variant in variants]
        rows.append([path.name, *(f"{run['seconds']:.1f} s, {run['bytes'] / 1e9:.2f} GB" for run in runs),
                     f"{runs[1]['seconds'] / runs[0]['seconds']:.1f}"])
    print_table(["case", *variants, "PBE0 over PBE"], rows)


if __name__ == "__main__":
    main()
