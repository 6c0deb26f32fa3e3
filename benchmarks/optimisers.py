"""The steps that relax's default optimiser and BFGS take on ten flexible molecules, from RDKit's rough conformers.

    pip install rdkit tblite
    python benchmarks/optimisers.py            # on the GFN2-xTB surface: under a minute
    python benchmarks/optimisers.py --dft      # on dasksparc's own, with default settings: hours on two cores
"""

import argparse

import numpy as np
from ase import Atoms
from ase.optimize import BFGS
from ase.units import Bohr, Hartree
from measure import print_table
from rdkit import Chem
from rdkit.Chem import AllChem

import dasksparc
from dasksparc.physics.motion.quasi_newton import InternalQuasiNewton

MOLECULES = {
    "butanol": "CCCCO", "dimethoxyethane": "COCCOC", "serine": "NC(CO)C(=O)O", "butyric acid": "CCCC(=O)O",
    "dimethylethylamine": "CCN(C)C", "methional": "CSCCC=O", "diethanolamine": "OCCNCCO",
    "methyl lactate": "CC(O)C(=O)OC", "chlorobutyronitrile": "ClCCCC#N", "phenetole": "c1ccccc1OCC",
}
OPTIMISERS = {"internal": InternalQuasiNewton, "bfgs": BFGS}
BOUNDS = 5e-4, 3e-5  # Ha/Bohr
MOST_STEPS = 400


def conformer(smiles: str) -> Atoms:
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(molecule, randomSeed=7)
    return Atoms([atom.GetSymbol() for atom in molecule.GetAtoms()], molecule.GetConformer().GetPositions())


def on_xtb(atoms: Atoms, name: str) -> tuple[list[float], float]:
    """The largest force at each step, and the last energy."""
    from tblite.ase import TBLite

    atoms.calc, forces = TBLite(method="GFN2-xTB", accuracy=0.01, verbosity=0), []
    for _ in OPTIMISERS[name](atoms, logfile=None).irun(fmax=min(BOUNDS) * Hartree / Bohr, steps=MOST_STEPS):
        forces.append(np.linalg.norm(atoms.get_forces(), axis=1).max() * Bohr / Hartree)
    return forces, atoms.get_potential_energy() / Hartree


def on_dft(atoms: Atoms, name: str) -> tuple[list[float], float]:
    result = dasksparc.relax(atoms, optimizer=name, fmax=min(BOUNDS), steps=MOST_STEPS)
    return [step.largest_force for step in result.steps], result.free_energy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dft", action="store_true")
    relax, rows = on_dft if parser.parse_args().dft else on_xtb, []
    for title, smiles in MOLECULES.items():
        atoms = conformer(smiles)
        runs = [relax(atoms.copy(), name) for name in OPTIMISERS]
        steps = [next((step for step, force in enumerate(forces) if force < bound), MOST_STEPS)
                 for bound in BOUNDS for forces, _ in runs]
        rows.append([title, len(atoms), *steps, f"{runs[0][1] - runs[1][1]:.1e}"])
    rows.append(["all", "", *np.sum([row[2:-1] for row in rows], axis=0), ""])
    heading = [f"{name} to {bound:g}" for bound in BOUNDS for name in OPTIMISERS]
    print_table(["molecule", "atoms", *heading, "energy less that of bfgs (Ha)"], rows)


if __name__ == "__main__":
    main()
