"""An ideal gas of rigid rotors and harmonic oscillators, through ASE; or the oscillators alone if atoms are fixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.thermochemistry import IdealGasThermo
from ase.units import Bohr, Hartree, J, invcm, kB, mol
from pydantic import Field

from dasksparc.physics.analysis.symmetry import symmetry_number
from dasksparc.settings import Options

PASCALS = 1e5  # in a bar


class Conditions(Options):
    temperature: float = Field(298.15, ge=1, le=1e5, description="In K. Default: 298.15.")
    pressure: float = Field(1.0, gt=0, description="In bar. Default: 1.")
    symmetry_number: int | None = Field(None, ge=1, description="Of the rotations. Default: found from the structure.")


@dataclass(frozen=True)
class Thermochemistry:
    """Energies are totals in Ha, with the electronic and the zero-point energy. Imaginary modes are left out."""

    temperature: float  # K
    pressure: float | None  # bar; None with fixed atoms, and so is the next
    symmetry_number: int | None
    multiplicity: int
    enthalpy: float
    entropy: float  # Ha/K

    @property
    def gibbs_energy(self) -> float:
        return self.enthalpy - self.temperature * self.entropy

    @property
    def molar_entropy(self) -> float:
        """In J/(mol K)."""
        return self.entropy * Hartree * mol / J

    def to_dict(self) -> dict[str, Any]:
        return {"temperature_k": self.temperature, "pressure_bar": self.pressure,
                "symmetry_number": self.symmetry_number, "multiplicity": self.multiplicity,
                "enthalpy_ha": self.enthalpy, "entropy_j_mol_k": self.molar_entropy,
                "gibbs_energy_ha": self.gibbs_energy}


def thermochemistry(
    atoms: Atoms, frequencies: np.ndarray, energy: float, unpaired: float, conditions: Conditions, free: bool = True
) -> Thermochemistry:
    """`frequencies` are in 1/cm, without the translations and rotations of a `free` molecule."""
    quanta, temperature = list(frequencies[frequencies > 0] * invcm), conditions.temperature
    multiplicity = round(abs(unpaired)) + 1
    with np.errstate(over="ignore"):  # in the occupation of a stiff mode in the cold, which is rightly zero
        if free:
            linear = len(frequencies) == 3 * len(atoms) - 5
            pressure, symmetry = conditions.pressure, conditions.symmetry_number or symmetry_number(
                atoms.positions / Bohr, atoms.numbers, atoms.get_masses(), linear)
            gas = IdealGasThermo(quanta, "linear" if linear else "nonlinear", energy * Hartree, atoms, symmetry,
                                 (multiplicity - 1) / 2, vib_selection="all")
            enthalpy = gas.get_enthalpy(temperature, verbose=False)
            entropy = gas.get_entropy(temperature, conditions.pressure * PASCALS, verbose=False)
        else:
            pressure, symmetry, x = None, None, np.array(quanta) / (kB * temperature)
            enthalpy = energy * Hartree + kB * temperature * np.sum(x / 2 + x / np.expm1(x))
            entropy = kB * (np.sum(x / np.expm1(x) - np.log(-np.expm1(-x))) + np.log(multiplicity))
    return Thermochemistry(temperature, pressure, symmetry, multiplicity, float(enthalpy) / Hartree,
                           float(entropy) / Hartree)
