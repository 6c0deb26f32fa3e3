"""What a task with several geometries found. Atomic units, unless a name says otherwise."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from ase import Atoms
from ase.units import Hartree, kcal, mol

from dasksparc.events import Step
from dasksparc.physics.model.problem import formula
from dasksparc.result import Result, largest_force

if TYPE_CHECKING:
    from dasksparc.views.notebook import Plot

KCAL_MOL = Hartree * mol / kcal  # in a Ha
UNITS = {"fmax": "_ha_bohr", "timestep": "_fs", "damping": "_fs", "temperature": "_k", "end_temperature": "_k",
         "displacement": "_bohr", "field_step": "_ha_e_bohr"}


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

    def findings(self) -> dict[str, Any]:
        """The keys of the JSON that only this task has."""
        return {}

    def plot(self, panel: str | None = None, **view: Any) -> "Plot":
        """The task's page or one of its panels: those of `Result.plot`, and steps, force, spectrum or band."""
        from dasksparc.result.notebook import plot

        return plot(self.final, panel, motion=self, **view)

    def to_dict(self, dos: bool = False) -> dict[str, Any]:
        """What `--json` writes: the last geometry's ground state, and the way there."""
        return self.final.to_dict(dos) | self.findings() | {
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

    def findings(self) -> dict[str, Any]:
        return {"velocities_bohr_fs": self.velocities.tolist()}

    def _step(self, step: Step) -> dict[str, Any]:
        return super()._step(step) | {"time_fs": step.number * self.options["timestep"],
                                      "temperature_k": step.temperature, "total_energy_ha": step.total_energy}


@dataclass(frozen=True, eq=False, repr=False)
class Polarizability(Motion):
    """The ground state is that without the probing fields."""

    task = "polarizability"
    tensor: np.ndarray  # (3, 3) in Bohr³, on the input's axes; empty if the task did not reach its end

    @property
    def mean(self) -> float | None:
        return float(np.trace(self.tensor) / 3) if self.converged else None

    @property
    def principal_values(self) -> np.ndarray:
        return np.linalg.eigvalsh(self.tensor)

    def findings(self) -> dict[str, Any]:
        return {"polarizability_bohr3": self.tensor.tolist(), "mean_polarizability_bohr3": self.mean,
                "principal_polarizabilities_bohr3": self.principal_values.tolist()}


@dataclass(frozen=True, eq=False, repr=False)
class ReactionPath(Motion):
    """`atoms` and `final` are the highest image's, and each of `steps` is a whole path's."""

    task = "neb"
    images: tuple[Atoms, ...]  # of the last path, with its ends; none if the first path was not solved

    @property
    def energies(self) -> np.ndarray:
        return np.array([image.get_potential_energy() / Hartree for image in self.images])

    @property
    def barrier(self) -> float | None:
        """From the start."""
        return float(self.energies.max() - self.energies[0]) if self.images else None

    @property
    def reverse_barrier(self) -> float | None:
        return float(self.energies.max() - self.energies[-1]) if self.images else None

    @property
    def reaction_energy(self) -> float | None:
        return float(self.energies[-1] - self.energies[0]) if self.images else None

    @property
    def saddle_image(self) -> int | None:
        """None if the energy is highest at an end."""
        top = int(self.energies.argmax()) if self.images else 0
        return top if 0 < top < len(self.images) - 1 else None

    def findings(self) -> dict[str, Any]:
        from dasksparc.motion.barrier import profile

        return {
            "barrier_ha": self.barrier,
            "barrier_kcal_mol": self.barrier and self.barrier * KCAL_MOL,
            "reverse_barrier_ha": self.reverse_barrier,
            "reaction_energy_ha": self.reaction_energy,
            "saddle_image": self.saddle_image,
            "saddle_positions_bohr": self.saddle_image and self.positions.tolist(),
            **(profile(self.images) if self.images else {}),
        }
