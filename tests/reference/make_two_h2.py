"""Writes two_h2.json: all-electron energies and forces from PySCF, for one functional of each kind."""

import json
from pathlib import Path

import numpy as np
import pyscf
from dftd3.interface import DispersionModel, RationalDampingParam
from pyscf import dft, gto

POSITIONS = [(0.0, 0.0, 0.0), (0.8, 0.6, 1.1), (3.0, -0.9, 0.3), (3.3, 0.2, -0.5)]  # Bohr
NAMES = {"lda": "lda,pw", "pbe": "pbe", "r2scan": "r2scan", "pbe0": "pbe0", "cam-b3lyp": "camb3lyp"}

if __name__ == "__main__":
    molecule, found = gto.M(atom=[("H", position) for position in POSITIONS], unit="Bohr", basis="cc-pvqz"), {}
    for name, xc in NAMES.items():
        solved = dft.RKS(molecule, xc=xc).run(conv_tol=1e-10, verbose=0)
        found[name] = solved.e_tot, solved.nuc_grad_method().set(grid_response=True).kernel()
    model = DispersionModel(np.ones(4, int), np.array(POSITIONS))
    dispersion = model.get_dispersion(RationalDampingParam(method="pbe"), grad=True)
    found["pbe-d3bj"] = found["pbe"][0] + dispersion["energy"], found["pbe"][1] + dispersion["gradient"]
    Path(__file__).with_name("two_h2.json").write_text(json.dumps({
        "source": f"PySCF {pyscf.__version__} with all electrons in cc-pVQZ, and simple-dftd3, by make_two_h2.py",
        "positions_bohr": POSITIONS,
        "free_energy_ha": {name: round(float(energy), 7) for name, (energy, _) in found.items()},
        "forces_ha_bohr": {name: (-gradient).round(7).tolist() for name, (_, gradient) in found.items()},
    }) + "\n")
