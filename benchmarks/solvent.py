"""Free energies of hydration with default settings, each molecule turned at random and not relaxed.

    python -m benchmarks.solvent FILE [--xc XC]     beside the measured values in FILE, a sample of FreeSolv
    python -m benchmarks.solvent ions [--xc XC]     beside PySCF's SMD, in def2-TZVPPD

FILE is JSON, whose "molecules" each have "atoms_angstrom" and "measured_kcal_mol".
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.collections import g2

import dasksparc
from benchmarks.all_electron.cases import KCAL_MOL, binary, molecule
from benchmarks.convergence import turned

IONS = {
    "F-": (Atoms("F"), -1), "Cl-": (Atoms("Cl"), -1), "OH-": (g2["OH"], -1), "CN-": (g2["CN"], -1),
    "NH4+": (binary("N", "H", 4, 1.03).atoms, 1), "H3O+": (molecule("", "O", *[("H", 0.98)] * 3, angle=111).atoms, 1),
}


def hydration(name: str, atoms: Atoms, **settings: object) -> float:
    atoms = turned(name, (Atoms(atoms.numbers, atoms.positions), {}))[0]
    wet, dry = (dasksparc.ground_state(atoms, solvent=solvent, **settings) for solvent in ("water", None))
    assert wet.converged and dry.converged, name
    return (wet.free_energy - dry.free_energy) * KCAL_MOL


def in_pyscf(atoms: Atoms, charge: int, xc: str) -> float:
    from pyscf import dft, gto

    system = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), charge=charge, basis="def2-tzvppd",
                   verbose=0)
    return (dft.RKS(system, xc=xc).SMD("water").kernel() - dft.RKS(system, xc=xc).kernel()) * KCAL_MOL


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sample")
    parser.add_argument("--xc", default="pbe")
    sample, xc = vars(parser.parse_args()).values()
    warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
    if sample == "ions":
        cases = ((name, atoms, charge, in_pyscf(atoms, charge, xc)) for name, (atoms, charge) in IONS.items())
    else:
        cases = ((name, Atoms([row[0] for row in own["atoms_angstrom"]], [row[1:] for row in own["atoms_angstrom"]]), 0,
                  own["measured_kcal_mol"]) for name, own in json.loads(Path(sample).read_text())["molecules"].items())
    errors = []
    for name, atoms, charge, reference in cases:
        errors.append((found := hydration(name, atoms, xc=xc, charge=charge)) - reference)
        print(f"{name:20} {reference:9.2f} {found:9.2f} {errors[-1]:+7.2f}", flush=True)
    print(f"mean {np.abs(errors).mean():.2f}, largest {np.abs(errors).max():.2f} kcal/mol")


if __name__ == "__main__":
    main()
