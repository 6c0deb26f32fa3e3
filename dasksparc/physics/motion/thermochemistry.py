"""An ideal gas of rigid rotors and harmonic oscillators. With fixed atoms or a field, only what stays free turns.

    q_trans = V (2π m kT)^(3/2) / h³          q_rot = c Π (8π² I kT / h²)^½ / σ,   c = √π, 1 or √π for 1, 2 or 3 axes
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.units import Bohr, Hartree
from pydantic import Field

from dasksparc.physics.analysis.symmetry import symmetry_number
from dasksparc.physics.motion.rigid import free_motions, rigid_motions
from dasksparc.settings import Options

BOLTZMANN, AMU, WAVENUMBER = units.kB / Hartree, units._amu / units._me, units.invcm / Hartree
BAR, MOLAR = units.bar * Bohr**3 / Hartree, units.mol * (Bohr * 1e-9) ** 3  # a litre is (1e9 Å)³
SOFT = 100 * WAVENUMBER  # where a quasi-harmonic mode is half an oscillator and half a rotor
LARGEST_INERTIA = 1e-44 / (units._me * (Bohr * 1e-10) ** 2)  # Grimme's, Chem. Eur. J. 18, 9955


class Conditions(Options):
    temperature: float = Field(298.15, ge=1, le=1e5, description="In K. Default: 298.15.")
    pressure: float = Field(1.0, gt=0, description="In bar. Default: 1.")
    symmetry_number: int | None = Field(None, ge=1, description="Of the rotations. Default: found from the structure.")
    concentration: float | None = Field(None, gt=0, description="In mol/L, in the pressure's place: 1 for a solute.")
    quasi_harmonic: bool = Field(False, description="Give modes under about 100/cm a free rotor's entropy (Grimme).")
    later = "concentration", "quasi_harmonic"


@dataclass(frozen=True)
class Thermochemistry:
    """Energies are totals in Ha, with the electronic and the zero-point energy. Imaginary modes are left out."""

    temperature: float  # K
    pressure: float | None  # bar; None with fixed atoms or a concentration
    symmetry_number: int | None  # None if nothing is free to turn or move
    multiplicity: int
    enthalpy: float
    entropy: float  # Ha/K
    energy: float = 0.0  # the electronic one
    concentration: float | None = None  # mol/L
    quasi_harmonic: bool = False

    @property
    def gibbs_energy(self) -> float:
        return self.enthalpy - self.temperature * self.entropy

    @property
    def gibbs_correction(self) -> float:
        """What to add to an electronic energy."""
        return self.gibbs_energy - self.energy

    @property
    def molar_entropy(self) -> float:
        """In J/(mol K)."""
        return self.entropy * Hartree * units.mol / units.J

    def to_dict(self) -> dict[str, Any]:
        return {"temperature_k": self.temperature, "pressure_bar": self.pressure,
                "concentration_mol_l": self.concentration, "quasi_harmonic": self.quasi_harmonic,
                "symmetry_number": self.symmetry_number, "multiplicity": self.multiplicity,
                "enthalpy_ha": self.enthalpy, "entropy_j_mol_k": self.molar_entropy,
                "gibbs_energy_ha": self.gibbs_energy, "gibbs_correction_ha": self.gibbs_correction}


def thermochemistry(
    atoms: Atoms, frequencies: np.ndarray, energy: float, unpaired: float, conditions: Conditions,
    movable: np.ndarray | None = None, field: tuple[float, ...] | None = None,
) -> Thermochemistry:
    """`frequencies` are in 1/cm, without the motions that are free."""
    positions, masses, heat = atoms.positions / Bohr, atoms.get_masses(), BOLTZMANN * conditions.temperature
    movable = np.ones(positions.shape, bool) if movable is None else movable
    free, multiplicity = free_motions(positions, masses, movable, field), round(abs(unpaired)) + 1
    warmth, entropy = _oscillators(frequencies[frequencies > 0] * WAVENUMBER, heat, conditions.quasi_harmonic)
    symmetry = 1 if free.floating else None
    if axes := len(free.inertia):
        symmetry = conditions.symmetry_number or _symmetry(atoms, movable, field)
        turning = np.sqrt(np.pi ** (axes % 2) * np.prod(2 * AMU * free.inertia * heat)) / symmetry
        warmth, entropy = warmth + axes / 2, entropy + np.log(turning) + axes / 2
    concentration = conditions.concentration if free.floating else None
    if free.floating:
        volume = 1 / (concentration * MOLAR) if concentration else heat / (conditions.pressure * BAR)
        moving = volume * (AMU * masses.sum() * heat / (2 * np.pi)) ** 1.5
        warmth, entropy = warmth + 2.5, entropy + np.log(moving) + 2.5
    return Thermochemistry(
        conditions.temperature, conditions.pressure if free.floating and not concentration else None, symmetry,
        multiplicity, float(energy + heat * warmth), float(BOLTZMANN * (entropy + np.log(multiplicity))), energy,
        concentration, conditions.quasi_harmonic)


def _oscillators(quanta: np.ndarray, heat: float, quasi_harmonic: bool) -> tuple[float, float]:
    """Their energy in kT, and their entropy in k."""
    x = quanta / heat
    excited = x * np.exp(-x) / -np.expm1(-x)
    entropies = excited - np.log(-np.expm1(-x))
    if quasi_harmonic:
        rotors = (1 + np.log(2 * np.pi * heat / (2 * quanta + 1 / LARGEST_INERTIA))) / 2
        entropies += (rotors - entropies) / (1 + (quanta / SOFT) ** 4)
    return float(np.sum(x / 2 + excited)), float(entropies.sum())


def _symmetry(atoms: Atoms, movable: np.ndarray, field: tuple[float, ...] | None) -> int:
    """A turn must take each fixed atom, and the field's direction, onto itself."""
    positions, masses = atoms.positions / Bohr, atoms.get_masses()
    kinds = np.where(movable.all(axis=1), atoms.numbers, -1 - np.arange(len(atoms)))
    if field:
        arrow = masses @ positions / masses.sum() + 3 * np.divide(field, np.linalg.norm(field))
        positions, kinds, masses = np.vstack([positions, arrow]), np.append(kinds, 0), np.append(masses, 1.0)
    return symmetry_number(positions, kinds, masses, linear=len(rigid_motions(positions, masses)) == 5)
