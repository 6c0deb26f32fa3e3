"""Reruns the paper's studies, prints their tables and draws their figures.

    python -m benchmarks.paper [STUDY]... [--output FOLDER]

Calculations that the output folder already has are not repeated.
"""

import argparse
import warnings
from pathlib import Path

from benchmarks.paper import convergence, dimers, water
from benchmarks.paper.notebook import Notebook, Unavailable
from dasksparc.cluster.connection import local_client

STUDIES = {study.__name__: study for study in (
    dimers.dimers, dimers.forces, dimers.overlap, convergence.box, convergence.mesh,
    water.eggbox, water.reuse, water.dynamics, water.solver, water.formats,
)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"{', '.join(STUDIES)}; default: all")
    parser.add_argument("--output", type=Path, default=Path("paper-results"), help="default: %(default)s")
    parser.add_argument("--potentials", type=Path, help="a folder with {H,O}.pbe.{upf,psp8}, for the formats study")
    parser.add_argument("--threads", type=int, help="default: all cores")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.studies if name not in STUDIES]:
        parser.error(f"There is no study {unknown[0]}. Choose from {', '.join(STUDIES)}.")
    for expected in "The density reaches", "Levels at the Fermi", "The number of electrons is odd", "Most bonds":
        warnings.filterwarnings("ignore", expected)  # small boxes, short bonds and no spin are the studies' own choice
    arguments.output.mkdir(parents=True, exist_ok=True)
    with local_client(threads=arguments.threads) as client:
        for name in arguments.studies or STUDIES:
            print(f"## {name}", flush=True)
            try:
                STUDIES[name](Notebook(arguments.output, name, client, arguments.potentials))
            except Unavailable as reason:
                print(f"{reason} The study is skipped.")


if __name__ == "__main__":
    main()
