"""The pKa of methylammonium, relative to ammonium's: python examples/pka.py. The SMILES need rdkit.

In HA + B → A + HB the solvated proton cancels, and so does most of the solvent model's error, if the acids are alike.
"""

import math

from ase.units import Hartree, kB

import dasksparc

settings = {"accuracy": "low", "solvent": "water"}  # low, to finish in minutes
REFERENCE_PKA, TEMPERATURE = 9.25, 298.15


def gibbs_energy(smiles: str) -> float:
    found = dasksparc.vibrations(f"smiles:{smiles}", relax=True, concentration=1, quasi_harmonic=True, **settings)
    return found.gibbs_energy * Hartree


exchange = gibbs_energy("CN") - gibbs_energy("C[NH3+]") - gibbs_energy("N") + gibbs_energy("[NH4+]")
print(f"pKa {REFERENCE_PKA + exchange / (kB * TEMPERATURE * math.log(10)):.1f}; the measured one is 10.6")
