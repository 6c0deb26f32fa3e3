"""What a relaxation, dynamics or a vibrational analysis found. Atomic units, unless a name says otherwise."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.units import Hartree, invcm

from dasksparc.events import Step
from dasksparc.model.problem import formula
from dasksparc.result import Result, largest_force

UNITS = {"fmax": "_ha_bohr", "timestep": "_fs", "damping": "_fs", "temperature": "_k", "displacement": "_bohr"}


@dataclass(frozen=True, eq=False, repr=False)
class Motion:
    task: ClassVar[str]
    failure: str | None  # why the task did not reach its end, and the remedy
    final: Result  # the ground state at the last geometry
    atoms: Atoms  # the last step, for ASE: Å, with masses, constraints and momenta
    steps: tuple[Step, ...]  # each geometry whose SCF converged, from the start, also those before a resume
    movable: np.ndarray  # (atoms, 3) booleans
    options: dict[str, Any]
    trajectory: Path | None

    @property
    def converged(self) -> bool:
        """Every SCF converged, and the forces fell below fmax or all the steps were taken."""
        return self.failure is None

    @property
    def free_energy(self) -> float:
        return self.final.free_energy

    @property
    def forces(self) -> np.ndarray:
        return self.final.forces

    @property
    def positions(self) -> np.ndarray:
        return self.final.positions

    @property
    def largest_force(self) -> float:
        """Along the coordinates that may move."""
        return largest_force(self.forces * self.movable)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` writes: the last geometry's ground state, and the way there."""
        return self.final.to_dict() | {
            "task": self.task,
            "converged": self.converged,
            "scf_converged": self.final.converged,
            "failure": self.failure,
            "options": {name + UNITS.get(name, ""): value for name, value in self.options.items()},
            "movable": self.movable.tolist(),
            "largest_force_ha_bohr": self.largest_force,
            "trajectory": self.trajectory and str(self.trajectory),
            "steps": [self._step(step) for step in self.steps],
        }

    def _step(self, step: Step) -> dict[str, Any]:
        return {"step": step.number, "free_energy_ha": step.free_energy, "largest_force_ha_bohr": step.largest_force,
                "scf_iterations": step.scf_iterations}

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return (f"<{type(self).__name__} {formula(self.final.symbols)}: {verdict}, {len(self.steps)} geometries, "
                f"free energy {self.free_energy:.8f} Ha, largest force {self.largest_force:.2e} Ha/Bohr>")


@dataclass(frozen=True, eq=False, repr=False)
class Relaxation(Motion):
    task = "relax"


@dataclass(frozen=True, eq=False, repr=False)
class Dynamics(Motion):
    task = "md"
    velocities: np.ndarray  # at the last step, in Bohr/fs

    @property
    def times(self) -> np.ndarray:
        """In fs."""
        return self.options["timestep"] * np.arange(len(self.steps))

    @property
    def temperatures(self) -> np.ndarray:
        return np.array([step.temperature for step in self.steps])

    @property
    def total_energies(self) -> np.ndarray:
        """The free energy and the ions' kinetic energy; conserved without a thermostat."""
        return np.array([step.total_energy for step in self.steps])

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"velocities_bohr_fs": self.velocities.tolist()}

    def _step(self, step: Step) -> dict[str, Any]:
        return super()._step(step) | {"time_fs": step.number * self.options["timestep"],
                                      "temperature_k": step.temperature, "total_energy_ha": step.total_energy}


@dataclass(frozen=True, eq=False, repr=False)
class Vibrations(Motion):
    """The arrays are empty if the analysis did not reach its end."""

    task = "vibrations"
    frequencies: np.ndarray  # 1/cm, ascending; negative if imaginary
    modes: np.ndarray  # (modes, atoms, 3): displacements, of unit length
    hessian: np.ndarray  # among the free coordinates

    @property
    def zero_point_energy(self) -> float:
        return float(self.frequencies.clip(0).sum() / 2 * invcm / Hartree)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "frequencies_per_cm": self.frequencies.tolist(),
            "modes": self.modes.tolist(),
            "hessian_ha_bohr2": self.hessian.tolist(),
            "zero_point_energy_ha": self.zero_point_energy if self.converged else None,
        }
