"""What a vibrational analysis found, and what follows from it."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Hartree, invcm

from dasksparc.errors import NotConvergedError
from dasksparc.motion.options import given
from dasksparc.motion.results import Motion
from dasksparc.physics.analysis.thermochemistry import Conditions, Thermochemistry, thermochemistry


@dataclass(frozen=True, eq=False, repr=False)
class Vibrations(Motion):
    """The arrays are empty if the analysis did not reach its end."""

    task = "vibrations"
    frequencies: np.ndarray  # 1/cm, ascending; negative if imaginary
    modes: np.ndarray  # (modes, atoms, 3): displacements, of unit length
    hessian: np.ndarray  # among the free coordinates
    ir_intensities: np.ndarray  # km/mol
    conditions: Conditions

    @property
    def zero_point_energy(self) -> float:
        return float(self.frequencies.clip(0).sum() / 2 * invcm / Hartree)

    @property
    def enthalpy(self) -> float:
        return self.thermochemistry().enthalpy

    @property
    def entropy(self) -> float:
        """In Ha/K."""
        return self.thermochemistry().entropy

    @property
    def gibbs_energy(self) -> float:
        return self.thermochemistry().gibbs_energy

    def thermochemistry(
        self, temperature: float | None = None, pressure: float | None = None, symmetry_number: int | None = None
    ) -> Thermochemistry:
        """At a temperature in K and a pressure in bar; by default, those that the task was given."""
        self._need_modes()
        changes = given({"temperature": temperature, "pressure": pressure, "symmetry_number": symmetry_number})
        return thermochemistry(self.atoms, self.frequencies, self.free_energy, self.final.magnetic_moment,
                               self.conditions.replace(**changes), free=bool(self.movable.all()))

    def write_modes(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(self.modes_as_xyz(), encoding="utf-8")

    def modes_as_xyz(self) -> str:
        """An XYZ file with a frame for each mode, whose displacement follows the coordinates, as Jmol animates it."""
        self._need_modes()
        frames = []
        for number, mode in enumerate(self.modes):
            frames.append(Atoms(self.atoms.numbers, self.atoms.positions, info={
                "mode_number": number, "frequency_per_cm": round(float(self.frequencies[number]), 2),
                "ir_intensity_km_mol": round(float(self.ir_intensities[number]), 3)}))
            frames[-1].arrays["mode"] = mode
        text = io.StringIO()
        ase.io.write(text, frames, format="extxyz")
        return text.getvalue()

    def animation(self, mode: int, frames: int = 24, amplitude: float = 0.3) -> list[Atoms]:
        """One period of a mode, for viewers that play frames. The amplitude is in Å."""
        self._need_modes()
        return [Atoms(self.atoms.numbers, self.atoms.positions + amplitude * np.sin(phase) * self.modes[mode])
                for phase in np.linspace(0, 2 * np.pi, frames, endpoint=False)]

    def findings(self) -> dict[str, Any]:
        blank = dict.fromkeys(Thermochemistry(0, 0, 0, 0, 0, 0).to_dict())
        return {
            "frequencies_per_cm": self.frequencies.tolist(),
            "ir_intensities_km_mol": self.ir_intensities.tolist(),
            "modes": self.modes.tolist(),
            "zero_point_energy_ha": self.zero_point_energy if self.converged else None,
            **(self.thermochemistry().to_dict() if self.converged else blank),
        }

    def to_dict(self, dos: bool = False) -> dict[str, Any]:
        return super().to_dict(dos) | {"hessian_ha_bohr2": self.hessian.tolist()}

    def _need_modes(self) -> None:
        if not self.converged:
            raise NotConvergedError(f"The analysis has no modes, as it did not reach its end. {self.failure}")
