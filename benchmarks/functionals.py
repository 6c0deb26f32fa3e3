"""Sets default runs beside all-electron PySCF, at the same geometries.

    python -m benchmarks.functionals [--xc NAME ...] [--sets NAME ...] [--first N] [--basis NAME] [--cache FILE]

Each finished calculation is kept in the cache, so the command can be stopped and given again. dasksparc gets every
molecule at an orientation of its own. PySCF has def2-QZVPPD, but def2-TZVPPD and the counterpoise correction for the
dimers. A bond length is where the force, from two lengths near it, would vanish.
"""

import argparse
import json
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.data import s22
from ase.units import Bohr, Debye, Hartree, kcal, mol
from distributed import Client
from pyscf import dft, gto
from scipy.spatial.transform import Rotation

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.functionals.names import functional

FUNCTIONALS = "pbe", "r2scan", "pbe0", "b3lyp-d3bj", "hse06"
KCAL = Hartree / (kcal / mol)
REACTIONS = [
    {"C2H2": -1, "H2": -1, "C2H4": 1},
    {"CO": -1, "H2": -1, "H2CO": 1},
    {"N2": -1, "H2": -3, "NH3": 2},
    {"CO": -1, "H2O": -1, "CO2": 1, "H2": 1},
    {"H2": -1, "Cl2": -1, "HCl": 2},
    {"H2": -1, "F2": -1, "HF": 2},
    {"H2O2": -1, "H2": -1, "H2O": 2},
    {"HCN": -1, "H2": -3, "CH4": 1, "NH3": 1},
    {"C2H4": -1, "H2": -1, "C2H6": 1},
    {"CH4": -1, "Cl2": -1, "CH3Cl": 1, "HCl": 1},
]
DIMERS = ["Water_dimer", "Ammonia_dimer", "Methane_dimer", "Ethene-ethyne_complex", "Formic_acid_dimer", "Ethene_dimer",
          "Formamide_dimer", "Benzene-water_complex", "Benzene-ammonia_complex", "Benzene-HCN_complex"]
DIATOMICS = "H2", "CO", "HCl", "N2", "HF", "Cl2", "F2"
POLAR = "CO", "HCl", "H2O", "NH3", "HF", "H2CO", "HCN"

Found = dict[str, float]
Run = Callable[..., Found]  # of atoms, and then of any atoms that lend only their basis


def ours(client: Client, xc: str, atoms: Atoms, ghosts: Atoms | None = None) -> Found:
    turn = Rotation.random(random_state=zlib.crc32(atoms.positions.round(5).tobytes()))
    result = dasksparc.ground_state(Atoms(atoms.symbols, turn.apply(atoms.positions)), xc=xc, client=client)
    if not result.converged:
        raise SystemExit(f"{atoms.get_chemical_formula()} did not converge with {xc}.")
    return {"energy": result.free_energy, "force": float(turn.inv().apply(result.forces[0])[2]),
            "dipole": float(np.linalg.norm(result.dipole)),
            "homo": float(result.eigenvalues[result.occupations > 1].max())}


def all_electron(basis: str, xc: str, atoms: Atoms, ghosts: Atoms | None = None) -> Found:
    sites = [(atom.symbol, atom.position) for atom in atoms] + [(f"ghost-{a.symbol}", a.position) for a in ghosts or ()]
    chosen, system = functional(xc), gto.M(atom=sites, basis=basis, verbose=0)
    run = dft.RKS(system, xc=chosen.name).density_fit()
    run.conv_tol, run.conv_check = 1e-8, False
    energy = run.kernel()
    if not run.converged:
        raise SystemExit(f"PySCF did not converge for {atoms.get_chemical_formula()} with {xc}.")
    force = -run.nuc_grad_method().kernel()[0, 2] if len(sites) == 2 else 0.0
    if chosen.dispersion:
        correction, pulls = chosen.dispersion.evaluate(atoms.numbers, atoms.positions / Bohr, 0.0)
        energy, force = energy + correction, force + pulls[0, 2]
    return {"energy": energy, "force": force, "dipole": float(np.linalg.norm(run.dip_moment(unit="AU", verbose=0))),
            "homo": run.mo_energy[system.nelectron // 2 - 1]}


def reaction(run: Run, counts: dict[str, int]) -> float:
    return KCAL * sum(count * run(molecule(name))["energy"] for name, count in counts.items())


def interaction(run: Run, name: str) -> float:
    dimer, size = s22.create_s22_system(name), s22.data[name]["dimer atoms"][0]
    first, second = dimer[:size], dimer[size:]
    return KCAL * (run(dimer)["energy"] - run(first, second)["energy"] - run(second, first)["energy"])


def bond(run: Run, name: str) -> float:
    atoms = molecule(name)
    lengths = atoms.get_distance(0, 1) + np.array([-0.02, 0.0])
    short, long = (run(Atoms(atoms.symbols, [(0, 0, length), (0, 0, 0)]))["force"] for length in lengths)
    return float(lengths[0] + (lengths[1] - lengths[0]) * short / (short - long))


SETS: dict[str, tuple[str, Callable, list | tuple]] = {
    "reactions": ("kcal/mol", reaction, REACTIONS),
    "s22": ("kcal/mol", interaction, DIMERS),
    "bonds": ("Å", bond, DIATOMICS),
    "dipoles": ("D", lambda run, name: run(molecule(name))["dipole"] * Bohr / Debye, POLAR),
    "homo": ("eV", lambda run, name: run(molecule(name))["homo"] * Hartree, POLAR),
}


def cached(path: Path, label: str, run: Run, atoms: Atoms, *ghosts: Atoms) -> Found:
    known = dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}
    key = f"{label} {atoms.symbols} {atoms.positions.round(5).tolist()} {len(ghosts)}"
    if key not in known:
        known[key] = run(atoms, *ghosts)
        with path.open("a") as file:
            print(json.dumps([key, known[key]]), file=file)
    return known[key]


def errors(name: str, first: int, grid: Run, basis: Run) -> Iterator[float]:
    unit, measure, cases = SETS[name]
    for case in cases[:first]:
        found, expected = measure(grid, case), measure(basis, case)
        print(f"  {case!s:55} {found:10.4f} {expected:10.4f} {found - expected:+9.4f} {unit}", flush=True)
        yield found - expected


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--xc", nargs="+", default=FUNCTIONALS)
    parser.add_argument("--sets", nargs="+", default=list(SETS), choices=SETS)
    parser.add_argument("--first", type=int, default=10, help="cases of each set")
    parser.add_argument("--basis", help="for every set")
    parser.add_argument("--cache", type=Path, default=Path("functionals.jsonl"))
    chosen = parser.parse_args()
    with local_client() as client:
        for xc in chosen.xc:
            grid = partial(cached, chosen.cache, f"dasksparc {xc}", partial(ours, client, xc))
            for name in chosen.sets:
                functions = chosen.basis or ("def2-tzvppd" if name == "s22" else "def2-qzvppd")
                basis = partial(cached, chosen.cache, f"{functions} {xc}", partial(all_electron, functions, xc))
                found = np.abs(list(errors(name, chosen.first, grid, basis)))
                print(f"{xc}, {name}: mean error {found.mean():.4f}, largest {found.max():.4f} {SETS[name][0]}")


if __name__ == "__main__":
    main()
