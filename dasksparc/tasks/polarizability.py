"""The static polarizability, from central differences of the dipole: α_ij = ∂μ_i/∂F_j."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr
from pydantic import Field

from dasksparc.physics.model.accuracy import POLARISED_VACUUM
from dasksparc.physics.model.prepare import prepare
from dasksparc.settings import Options
from dasksparc.tasks.stepping.prefetch import Chain
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.task import DIFFERENCES_TOLERANCE, SteppingTask
from dasksparc.views import findings
from dasksparc.views.panels import Page


class PolarizabilityOptions(Options):
    field_step: float = Field(0.001, ge=1e-5, le=0.02,
                              description="The field along each axis, both ways, in Ha/(e Bohr). Default: 0.001.")


@dataclass(frozen=True, eq=False, repr=False)
class Polarizability(TaskResult):
    """The ground state is that without the probing fields."""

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


class FiniteField(SteppingTask):
    """Find the static polarizability tensor. By default the box has more vacuum than usual."""

    options = PolarizabilityOptions
    page = Page("polarizability", (), finding="polarizability", show=findings.tensor, side_by_side=True)
    moves_atoms = False
    in_lists = takes_lone_atom = True

    def default_settings(self, atoms: Atoms, settings: dict[str, Any], options: Any) -> dict[str, Any]:
        usual = prepare(atoms, settings)[0].settings
        vacuum = usual.vacuum and usual.vacuum + POLARISED_VACUUM
        return {"tolerance": min(usual.tolerance, DIFFERENCES_TOLERANCE), "vacuum": vacuum}

    def drive(self, surface: Surface, options: PolarizabilityOptions) -> None:
        """In the field of the settings, and then with each of its components raised and lowered."""
        atoms, problem, surface.last = surface.start(), surface.solver.problem, 6
        surface.visit(problem.positions, atoms)
        start, settings = cache(surface.warm_start), problem.settings
        changes = [sign * options.field_step * axis for axis in np.eye(3) for sign in (1, -1)]
        fields = (np.add(settings.field or 0.0, change).tolist() for change in changes)
        chains = [Chain({number: replace(problem, settings=settings.replace(field=field))}, start)
                  for number, field in enumerate(fields, 1)]
        with surface.side_by_side(chains):
            for _ in chains:
                surface.visit(problem.positions, atoms)

    def result(self, surface: Surface, shared: dict[str, Any]) -> Polarizability:
        if shared["failure"]:
            return Polarizability(**shared, tensor=np.zeros((0, 0)))
        dipoles = surface.record["dipole"]
        slopes = (dipoles[1::2] - dipoles[2::2]) / (2 * shared["options"]["field_step"])
        return Polarizability(**shared, tensor=(slopes + slopes.T) / 2)

    def methods(self, values: dict[str, Any]) -> str:
        return ("Static polarizabilities came from central differences of the dipole, in fields of "
                f"{values['options']['field_step_ha_e_bohr']:g} a.u.")

    def summary(self, result: Polarizability) -> str:
        if result.mean is None:
            return ""
        return "\n".join([
            "\nPolarizability (Bohr^3)",
            *(f"    {axis} {x:12.4f} {y:12.4f} {z:12.4f}"
              for axis, (x, y, z) in zip("xyz", result.tensor, strict=True)),
            f"  Principal values  {', '.join(f'{value:.4f}' for value in result.principal_values)}",
            f"  Mean              {result.mean:.4f} Bohr^3   ({result.mean * Bohr**3:.4f} Å^3)",
        ])
