"""What a task with several SCFs found. Atomic units, unless a name says otherwise."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from dasksparc.events import Step
from dasksparc.physics.model.problem import formula
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.result import Result, largest_force
from dasksparc.result.methods import methods

if TYPE_CHECKING:
    from dasksparc.views.notebook import Plot

UNITS = {"fmax": "_ha_bohr", "timestep": "_fs", "damping": "_fs", "temperature": "_k", "end_temperature": "_k",
         "displacement": "_bohr", "field_step": "_ha_e_bohr", "extra_vacuum": "_bohr"}


@dataclass(frozen=True, eq=False, repr=False)
class TaskResult:
    task: str
    failure: str | None  # why the task did not reach its end, and the remedy
    final: Result  # the ground state at the last geometry
    atoms: Atoms  # the last step, for ASE: Å, with masses, constraints and momenta
    steps: tuple[Step, ...]  # each geometry whose SCF converged, from the start, also those before a resume
    constraints: Constraints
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
    def electronic_energy(self) -> float:
        """`free_energy` by its usual name. It is no Gibbs energy."""
        return self.free_energy

    @property
    def forces(self) -> np.ndarray:
        return self.final.forces

    @property
    def positions(self) -> np.ndarray:
        return self.final.positions

    @property
    def largest_force(self) -> float:
        """Along the coordinates that may move."""
        return largest_force(self.constraints.project(self.forces))

    def findings(self) -> dict[str, Any]:
        """The keys of the JSON that only this task has."""
        return {}

    def surfaces(self) -> dict[str, Any]:
        """Its own fields for the page's isosurfaces, by their labels."""
        return {}

    def plot(self, panel: str | None = None, **view: Any) -> "Plot":
        """The task's page or one of its panels: those of `Result.plot`, and the task's own."""
        from dasksparc.result.notebook import plot

        return plot(self.final, panel, outcome=self, **view)

    def to_dict(self, dos: bool = False) -> dict[str, Any]:
        """What `--json` writes: the last geometry's ground state, and the way there."""
        return self.final.to_dict(dos) | self.findings() | {
            "task": self.task,
            "converged": self.converged,
            "scf_converged": self.final.converged,
            "failure": self.failure,
            "options": {name + UNITS.get(name, ""): value for name, value in self.options.items()},
            **{name: array.tolist() for name, array in self.constraints.to_arrays().items()},
            "largest_force_ha_bohr": self.largest_force,
            "trajectory": self.trajectory and str(self.trajectory),
            "steps": [self._step(step) for step in self.steps],
        }

    def methods(self) -> str:
        """For a paper: a methods paragraph, its references, and the coordinates."""
        return methods([self.to_dict()])

    def _step(self, step: Step) -> dict[str, Any]:
        return {"step": step.number, "free_energy_ha": step.free_energy, "largest_force_ha_bohr": step.largest_force,
                "scf_iterations": step.scf_iterations}

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return (f"<{type(self).__name__} {formula(self.final.symbols)}: {verdict}, {len(self.steps)} geometries, "
                f"energy {self.free_energy:.8f} Ha, largest force {self.largest_force:.2e} Ha/Bohr>")
