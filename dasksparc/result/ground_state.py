"""What a ground-state calculation found. Atomic units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from ase import Atoms
from ase.units import Bohr

from dasksparc.inputs import with_state
from dasksparc.inputs.job import LEVEL
from dasksparc.physics.analysis.fitted_charges import fitted_charges
from dasksparc.physics.analysis.hirshfeld import hirshfeld
from dasksparc.physics.analysis.states import WIDTH, DensityOfStates, density_of_states
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.model.problem import Problem, formula
from dasksparc.physics.orbitals.occupations import frontier, gap
from dasksparc.result.methods import methods
from dasksparc.result.orbitals import weights_of
from dasksparc.version import __version__


@dataclass(frozen=True, eq=False, repr=False)
class GroundStateValues:
    title: str
    converged: bool
    free_energy: float
    energy_terms: dict[str, float]  # they add up to the free energy
    forces: np.ndarray  # (atoms, 3), less the grid's net force
    net_force: np.ndarray  # the grid's pull on the whole: a measure of the egg-box error
    symbols: tuple[str, ...]
    positions: np.ndarray
    eigenvalues: np.ndarray  # (spins, states)
    occupations: np.ndarray  # in electrons: up to 2 without spin
    fermi_level: float
    dipole: np.ndarray  # about the origin of the coordinates
    magnetic_moment: float
    spin_squared: float | None  # ⟨S²⟩; None if a store does not say
    density: da.Array  # (nx, ny, nz)
    spin_density: da.Array  # up less down
    orbitals: da.Array  # (spins, states, nx, ny, nz), with ∫ψ² = 1
    grid: Grid
    settings: dict[str, Any]
    potentials: list[dict[str, Any]]
    scf_iterations: int  # those that this process ran
    scf_history: list[dict[str, float]]  # every iteration at this geometry
    arithmetic: list[list[str] | None]  # the shortcuts that each of those took; None if a store does not say
    seconds: dict[str, float]
    warnings: list[str]
    problem: Problem

    @property
    def electronic_energy(self) -> float:
        """`free_energy` by its usual name. It is no Gibbs energy."""
        return self.free_energy

    @property
    def failure(self) -> str | None:
        """Why it has not converged, and the remedy."""
        return None if self.converged else scf_failure(self.residual, len(self.scf_history))

    @property
    def residual(self) -> float:
        return self.scf_history[-1]["residual"]

    @property
    def gap(self) -> float | None:
        return gap(self.eigenvalues, self.occupations)

    @property
    def homo(self) -> list[float | None]:
        """For each spin, as are `lumo` and `gaps`. None where there is no such level."""
        return [homo for homo, _, _ in frontier(self.eigenvalues, self.occupations)]

    @property
    def lumo(self) -> list[float | None]:
        return [lumo for _, lumo, _ in frontier(self.eigenvalues, self.occupations)]

    @property
    def gaps(self) -> list[float | None]:
        return [width for _, _, width in frontier(self.eigenvalues, self.occupations)]

    @property
    def largest_force(self) -> float:
        return largest_force(self.forces)

    @property
    def atoms(self) -> Atoms:
        """The structure for ASE, in Å, with its charge, and its spin or its moments."""
        moments = self.hirshfeld_moments if len(self.eigenvalues) == 2 else ()
        atoms = Atoms(self.symbols, self.positions * Bohr, info={LEVEL: self.problem.settings.level})
        return with_state(atoms, self.settings["charge"], self.settings["spin"], moments)

    @property
    def hirshfeld_charges(self) -> np.ndarray:
        """In e. They add up to the net charge."""
        return self._hirshfeld[0]

    @property
    def hirshfeld_moments(self) -> np.ndarray:
        """In Bohr magnetons. They add up to the magnetic moment."""
        return self._hirshfeld[1]

    @cached_property
    def esp_charges(self) -> np.ndarray:
        """In e, fitted to the electrostatic potential. They add up to the net charge."""
        return fitted_charges(self.problem, self.density.compute(scheduler="synchronous"))

    @cached_property
    def _hirshfeld(self) -> tuple[np.ndarray, np.ndarray]:
        density, spin = (values.compute(scheduler="synchronous") for values in (self.density, self.spin_density))
        return hirshfeld(self.problem, density, spin)

    def density_of_states(self, width: float = WIDTH, projected: bool = True) -> DensityOfStates:
        """The levels as Gaussians of this standard deviation in Ha. Projections on the atoms need the orbitals."""
        return density_of_states(self.eigenvalues, self._state_weights if projected else {}, width)

    @cached_property
    def _state_weights(self) -> dict[str, dict[str, np.ndarray]]:
        return weights_of(self.orbitals, self.problem)

    def to_dict(self, dos: bool = False) -> dict[str, Any]:
        """What `--json` writes. With `dos`, the density of states has its projections."""
        return {
            "version": __version__,
            "title": self.title,
            "converged": self.converged,
            "free_energy_ha": self.free_energy,
            "energy_terms_ha": self.energy_terms,
            "symbols": list(self.symbols),
            "positions_bohr": self.positions.tolist(),
            "forces_ha_bohr": self.forces.tolist(),
            "net_force_ha_bohr": self.net_force.tolist(),
            "eigenvalues_ha": self.eigenvalues.tolist(),
            "occupations": self.occupations.tolist(),
            "fermi_level_ha": self.fermi_level,
            "gap_ha": self.gap,
            "homo_ha": self.homo,
            "lumo_ha": self.lumo,
            "gaps_ha": self.gaps,
            "dipole_e_bohr": self.dipole.tolist(),
            "magnetic_moment_bohr_magneton": self.magnetic_moment,
            "spin_squared": self.spin_squared,
            "hirshfeld_charges_e": self.hirshfeld_charges.tolist(),
            "hirshfeld_moments_bohr_magneton": self.hirshfeld_moments.tolist(),
            "density_of_states": self.density_of_states(projected=dos).to_dict(),
            "scf_iterations": self.scf_iterations,
            "scf_residual": self.residual,
            "scf_history": self.scf_history,
            "arithmetic": self.arithmetic,
            "grid": {"shape": self.grid.shape, "spacing_bohr": self.grid.spacing, "origin_bohr": self.grid.origin},
            "settings": {name + UNITS.get(name, ""): value for name, value in self.settings.items()},
            "potentials": self.potentials,
            "seconds": self.seconds,
            "warnings": self.warnings,
        }

    def methods(self) -> str:
        """For a paper: a methods paragraph, its references, and the coordinates."""
        return methods([self.to_dict()])

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT CONVERGED (residual {self.residual:.1e})"
        return (f"<Result {formula(self.symbols)}: {verdict}, energy {self.free_energy:.8f} Ha, "
                f"largest force {self.largest_force:.2e} Ha/Bohr>")


SCF_REMEDY = "Raise --max-iterations or --smearing, or lower --mixing-weight."
UNITS = dict.fromkeys(["spacing", "vacuum", "cell", "reference_radius"], "_bohr") | {
    "smearing": "_ha",
    "field": "_ha_e_bohr",
    "filter_cutoff": "_ha",
}


def scf_failure(residual: float, iterations: int) -> str:
    return f"The SCF has a residual of {residual:.1e} after {iterations} iterations. {SCF_REMEDY}"


def largest_force(forces: np.ndarray) -> float:
    return float(np.linalg.norm(forces, axis=1).max())
