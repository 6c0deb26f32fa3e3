"""Does the SCF converge with default settings? Runs ASE's G2 collection, hard cases, and an atom of each element.

    python -m benchmarks.convergence [g2 | hard | atoms | CASE]... [--log FILE]

Cases that the log already has are not repeated, and several processes may share it.
Exits with 1 if a hard case or an atom fails, or more than 2% of G2.
"""

import argparse
import json
import statistics
import sys
import time
import warnings
from collections import ChainMap
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.cluster import Icosahedron
from ase.collections import g2
from ase.data import chemical_symbols
from distributed import Client

import dasksparc
from dasksparc.cluster.connection import local_client

Case = tuple[Atoms, dict]


def alkane(carbons: int) -> Atoms:
    """All-trans, along x."""
    chain = Atoms()
    for i in range(carbons):
        side = (-1) ** i
        x, y = 1.27 * i, 0.43 * side
        chain += Atoms("CH2", [(x, y, 0), (x, y + 0.63 * side, 0.89), (x, y + 0.63 * side, -0.89)])
    last = 1.27 * (carbons - 1)
    return chain + Atoms("H2", [(-0.9, -0.19, 0), (last + 0.9, 0.19 * (-1) ** carbons, 0)])


def icosahedron(element: str, lattice: float, moment: float = 0) -> Atoms:
    cluster = Icosahedron(element, 2, latticeconstant=lattice)
    return Atoms(cluster.symbols, cluster.positions, magmoms=[moment] * len(cluster))


def hard_cases() -> dict[str, Case]:
    far_water = g2["H2O"]
    far_water.rotate(70, (1, 1, 0))
    far_water.translate((15, 0, 0))
    tetrahedron = 0.83 * np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    return {
        "H atom": (Atoms("H"), {}),
        "H2+": (Atoms("H2", [(0, 0, 0), (0, 0, 1.06)]), {"charge": 1}),
        "He atom": (Atoms("He"), {}),
        "O atom, free moment": (Atoms("O", magmoms=[2]), {}),
        "O atom, fixed moment": (Atoms("O"), {"spin": 2}),
        "Fe atom, free moment": (Atoms("Fe", magmoms=[4]), {}),
        "Fe atom, fixed moment": (Atoms("Fe"), {"spin": 4}),
        "NO radical": (Atoms("NO", [(0, 0, 0), (0.4, 0.6, 0.9)]), {}),
        "OH radical": (Atoms("OH", [(0, 0, 0), (0, 0, 0.98)]), {}),
        "stretched N2": (Atoms("N2", [(0, 0, 0), (0, 0, 2.2)]), {}),
        "OH-": (Atoms("OH", [(0, 0, 0), (0, 0, 0.97)]), {"charge": -1}),
        "Na+": (Atoms("Na"), {"charge": 1}),
        "C16H34 chain": (alkane(16), {}),
        "two far waters": (g2["H2O"] + far_water, {}),
        "Al13": (icosahedron("Al", 3.8), {}),
        "Fe4": (Atoms("Fe4", tetrahedron, magmoms=[3] * 4), {}),
        "Ni4": (Atoms("Ni4", 0.98 * tetrahedron, magmoms=[1] * 4), {}),
        "Ne on a node": (Atoms("Ne", [np.full(3, 7 * 0.529177210564)]), {"cell": (14,) * 3, "intervals": (48,) * 3}),
    }


def collections() -> dict[str, dict[str, Case]]:
    return {
        "g2": {name: (g2[name], {}) for name in g2.names},
        "hard": hard_cases(),
        "atoms": {f"lone {symbol}": (Atoms(symbol), {}) for symbol in chemical_symbols[1:58] + chemical_symbols[72:84]},
    }


def logged(log: Path) -> dict[str, dict]:
    return {entry["name"]: entry for entry in map(json.loads, log.read_text().splitlines())}


def attempt(name: str, case: Case, client: Client) -> dict:
    start = time.perf_counter()
    result = dasksparc.ground_state(case[0], client=client, **case[1])
    print(f"{name:24} {'ok    ' if result.converged else 'FAILED'} {result.scf_iterations:4} iterations"
          f"{result.free_energy:16.6f} Ha  moment {result.magnetic_moment:5.2f}"
          f"{time.perf_counter() - start:7.1f} s  {len(result.warnings)} warnings", flush=True)
    kept = "converged", "scf_iterations", "scf_history", "free_energy_ha", "magnetic_moment_bohr_magneton", "warnings"
    return {"name": name} | {key: value for key, value in result.to_dict().items() if key in kept}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["hard", "atoms", "g2"])
    parser.add_argument("--log", type=Path, default=Path("convergence.jsonl"), help="default: %(default)s")
    parser.add_argument("--threads", type=int, help="default: all cores")
    arguments = parser.parse_args()
    groups = {group: {name: case for name, case in cases.items() if {name, group} & set(arguments.names)}
              for group, cases in collections().items()}
    if not any(groups.values()):
        parser.error(f"no case is called {' or '.join(arguments.names)}")
    warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
    with local_client(threads=arguments.threads) as client, arguments.log.open("a") as log:
        for name, case in ChainMap(*reversed(groups.values())).items():
            if name not in logged(arguments.log):
                print(json.dumps(attempt(name, case, client)), file=log, flush=True)

    outcomes, holds = logged(arguments.log), True
    for group, chosen in groups.items():
        if chosen:
            failed = [name for name in chosen if not outcomes[name]["converged"]]
            counts = [outcomes[name]["scf_iterations"] for name in chosen]
            print(f"{group}: {len(chosen) - len(failed)} of {len(chosen)} converge; iterations: median "
                  f"{statistics.median(counts):g}, most {max(counts)}; failed: {', '.join(failed) or 'none'}")
            holds &= len(failed) <= (0.02 * len(chosen) if group == "g2" else 0)
    return not holds


if __name__ == "__main__":
    sys.exit(main())
