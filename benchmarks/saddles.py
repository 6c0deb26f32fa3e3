"""The gradients that `saddle` takes from each guess in a folder, and the imaginary modes where it ends.

    python -m benchmarks.saddles FOLDER [--smallest 10]

The guesses are XYZ files, such as Baker and Chan's (J. Comput. Chem. 17, 888). A name with "anion" or "cation" in it
gives the charge. Each is turned at random, and has default settings.
"""

import argparse
import statistics
import warnings
from pathlib import Path

import dasksparc
from benchmarks.convergence import turned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--smallest", type=int, default=10)
    arguments, counts = parser.parse_args(), []
    warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
    guesses = {path.stem: dasksparc.read_input(path).atoms for path in sorted(arguments.folder.glob("*.xyz"))}
    for name in sorted(guesses, key=lambda name: len(guesses[name]))[: arguments.smallest]:
        found = dasksparc.saddle(turned(name, (guesses[name], {}))[0], charge=("cation" in name) - ("anion" in name))
        lowest = dasksparc.vibrations(found.atoms, tolerance=1e-5).frequencies[:2] if found.converged else found.failure
        counts.append(found.gradients)
        print(f"{name:24} {found.gradients:3} gradients {found.free_energy:14.6f} Ha   lowest: {lowest}", flush=True)
    print(f"mean {statistics.mean(counts):.1f} gradients")


if __name__ == "__main__":
    main()
