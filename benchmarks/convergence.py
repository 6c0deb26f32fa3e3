"""Does the SCF converge with default settings, whichever way a molecule is turned?

    python -m benchmarks.convergence [g2 | open | metals | hard | atoms | CASE]... [--xc NAME] [--log FILE]

g2 is ASE's collection, open its open shells alone, metals ten open shells of 3d metals at three orientations each, and
atoms one of each element from H to Rn. Each molecule is turned at random, with its name as the seed.
Cases that the log already has for the functional are not repeated, and several processes may share it.
Exits with 1 if over 2% of G2 or any other case fails, or a metal's orientations differ by over 0.3 kcal/mol.
"""

import argparse
import json
import statistics
import sys
import time
import warnings
import zlib
from collections import ChainMap
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.cluster import Icosahedron
from ase.collections import g2
from ase.data import chemical_symbols
from ase.units import Hartree, kcal, mol
from distributed import Client
from scipy.spatial.transform import Rotation

import dasksparc
from dasksparc.cluster.connection import local_client

Case = tuple[Atoms, dict]
ORIENTATIONS = 3
WIDEST_SPREAD = 0.3  # kcal/mol
TETRAHEDRON = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])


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
    tetrahedron = 0.83 * TETRAHEDRON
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


def metals() -> dict[str, Case]:
    """Near their bond lengths, in Å."""

    def line(formula: str, *heights: float) -> Atoms:
        return Atoms(formula, [(0, 0, z) for z in (0, *heights)])

    return {
        "ScO": (line("ScO", 1.67), {"spin": 1}),
        "TiO": (line("TiO", 1.62), {"spin": 2}),
        "VO": (line("VO", 1.59), {"spin": 3}),
        "CrH": (line("CrH", 1.66), {"spin": 5}),
        "MnO": (line("MnO", 1.65), {"spin": 5}),
        "FeH2": (line("FeH2", 1.65, -1.65), {"spin": 4}),
        "FeCl4-": (Atoms("FeCl4", [(0, 0, 0), *(2.19 / 3**0.5 * TETRAHEDRON)]), {"spin": 5, "charge": -1}),
        "CoH": (line("CoH", 1.52), {"spin": 2}),
        "NiH": (line("NiH", 1.47), {"spin": 1}),
        "CuCl2": (line("CuCl2", 2.04, -2.04), {"spin": 1}),
    }


def orientations(name: str) -> list[str]:
    return [f"{name} #{number + 1}" for number in range(ORIENTATIONS)]


def turned(name: str, case: Case) -> Case:
    """About its centre, so that a lone atom stays where it is."""
    atoms, centre = case[0].copy(), case[0].positions.mean(axis=0)
    rotation = Rotation.from_quat(np.random.default_rng(zlib.crc32(name.encode())).normal(size=4))
    atoms.positions = centre + rotation.apply(atoms.positions - centre)
    return atoms, case[1]


def collections() -> dict[str, dict[str, Case]]:
    molecules: dict[str, Case] = {name: (g2[name], {}) for name in g2.names}
    return {
        "g2": molecules,
        "open": {name: case for name, case in molecules.items() if case[0].get_initial_magnetic_moments().any()},
        "metals": {each: case for name, case in metals().items() for each in orientations(name)},
        "hard": hard_cases(),
        "atoms": {f"lone {symbol}": (Atoms(symbol), {}) for symbol in chemical_symbols[1:87]},
    }


def logged(log: Path, xc: str) -> dict[str, dict]:
    return {entry["name"]: entry for entry in map(json.loads, log.read_text().splitlines()) if entry.get("xc") == xc}


def attempt(name: str, case: Case, xc: str, client: Client) -> dict:
    start = time.perf_counter()
    try:
        result = dasksparc.ground_state(case[0], client=client, xc=xc, **case[1])
    except dasksparc.DaskSparcError as error:
        print(f"{name:24} FAILED {error}", flush=True)
        return {"name": name, "xc": xc, "converged": False, "scf_iterations": 0, "failure": str(error)}
    print(f"{name:24} {'ok    ' if result.converged else 'FAILED'} {result.scf_iterations:4} iterations"
          f"{result.free_energy:16.6f} Ha  moment {result.magnetic_moment:5.2f}"
          f"{time.perf_counter() - start:7.1f} s  {len(result.warnings)} warnings", flush=True)
    kept = "converged", "scf_iterations", "scf_history", "free_energy_ha", "magnetic_moment_bohr_magneton", "warnings"
    return {"name": name, "xc": xc} | {key: value for key, value in result.to_dict().items() if key in kept}


def spreads(outcomes: dict[str, dict]) -> dict[str, float]:
    """In kcal/mol, of each metal whose orientations all have an energy."""
    energies = {name: [outcomes.get(each, {}).get("free_energy_ha") for each in orientations(name)]
                for name in metals()}
    return {name: float(np.ptp(own)) * Hartree / (kcal / mol) for name, own in energies.items() if None not in own}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["hard", "atoms", "metals", "g2"])
    parser.add_argument("--xc", type=str.lower, default="pbe", help="default: %(default)s")
    parser.add_argument("--log", type=Path, default=Path("convergence.jsonl"), help="default: %(default)s")
    parser.add_argument("--threads", type=int, help="default: all cores")
    arguments = parser.parse_args()
    wanted = set(arguments.names)
    groups = {group: {name: case for name, case in cases.items()
                      if {name, name.partition(" #")[0], group} & wanted and (group != "open" or group in wanted)}
              for group, cases in collections().items()}
    if not any(groups.values()):
        parser.error(f"no case is called {' or '.join(arguments.names)}")
    warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
    with local_client(threads=arguments.threads) as client, arguments.log.open("a") as log:
        for name, case in ChainMap(*reversed(groups.values())).items():
            if name not in logged(arguments.log, arguments.xc):
                print(json.dumps(attempt(name, turned(name, case), arguments.xc, client)), file=log, flush=True)

    outcomes, holds = logged(arguments.log, arguments.xc), True
    for group, chosen in groups.items():
        if chosen:
            failed = [name for name in chosen if not outcomes[name]["converged"]]
            counts = [outcomes[name]["scf_iterations"] for name in chosen]
            print(f"{group}: {len(chosen) - len(failed)} of {len(chosen)} converge; iterations: median "
                  f"{statistics.median(counts):g}, most {max(counts)}; failed: {', '.join(failed) or 'none'}")
            holds &= len(failed) <= (0.02 * len(chosen) if group == "g2" else 0)
    for name, spread in spreads({name: outcomes[name] for name in groups["metals"]}).items():
        print(f"{name:24} spread {spread:6.2f} kcal/mol")
        holds &= spread <= WIDEST_SPREAD
    return not holds


if __name__ == "__main__":
    sys.exit(main())
