"""The free-energy profile of Cl⁻ + CH₃Cl, in the gas and in water: python examples/sn2_profile.py"""

import numpy as np
from ase import Atoms
from ase.units import Hartree, kcal, mol

import dasksparc

settings = {"accuracy": "low"}  # to finish in minutes. PBE's barriers are too low; xc="pbe0" does better.


def chlorinated(near: float, far: float = 0.0) -> Atoms:
    """A methyl group, with a chlorine at each of these distances along its axis."""
    lean = 0.0 if near == far else 0.3
    hydrogens = [(1.05 * np.cos(angle), 1.05 * np.sin(angle), -lean) for angle in np.radians([0, 120, 240])]
    atoms = Atoms("CH3Cl", [(0, 0, 0), *hydrogens, (0, 0, near)])
    return atoms + Atoms("Cl", [(0, 0, -far)]) if far else atoms


# The structures and their thermal corrections, at 1 mol/L, are those of the gas.
conditions = {"concentration": 1, "quasi_harmonic": True, **settings}
top = dasksparc.saddle(chlorinated(2.25, 2.25), charge=-1, **settings)
species = {
    "chloride": dasksparc.vibrations(Atoms("Cl"), charge=-1, **conditions),
    "chloromethane": dasksparc.vibrations(chlorinated(1.79), relax=True, **conditions),
    "complex": dasksparc.vibrations(chlorinated(1.86, 3.1), charge=-1, relax=True, **conditions),
    "transition state": dasksparc.vibrations(top.atoms, **conditions),
}
print("The transition state's lowest modes, in 1/cm:", species["transition state"].frequencies[:2].round())

for solvent in "none", "water":
    gibbs = {name: dasksparc.ground_state(found.atoms, solvent=solvent, **settings).free_energy
             + found.thermochemistry().gibbs_correction for name, found in species.items()}
    apart = gibbs.pop("chloride") + gibbs.pop("chloromethane")
    for name, energy in gibbs.items():
        print(f"Solvent {solvent}: the {name} is at {(energy - apart) * Hartree * mol / kcal:+.1f} kcal/mol")
