"""Harmonic vibrations from displaced geometries, and the thermochemistry that follows from them."""

import io
import os
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Hartree, invcm
from pydantic import Field

from dasksparc.errors import NotConvergedError
from dasksparc.outputs import write_output
from dasksparc.physics.model.accuracy import POLARISED_VACUUM, default_vacuum
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.model.widening import nodes_for, widened
from dasksparc.physics.motion import normal_modes
from dasksparc.physics.motion.thermochemistry import Conditions, Thermochemistry, thermochemistry
from dasksparc.settings import Options
from dasksparc.tasks.interface import Request, given
from dasksparc.tasks.side_by_side.geometries import sends_orbitals
from dasksparc.tasks.stepping.descent import FMAX, descend
from dasksparc.tasks.stepping.prefetch import Chain
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.surface import RELAXED, Surface
from dasksparc.tasks.stepping.task import SteppingTask
from dasksparc.views import spectra
from dasksparc.views.panels import Page

MOST_STEPS = 200  # of a relaxation that comes first
RAMAN_FIELD = "raman_field"  # among the task's notes: the strength
FIELD_SCFS = 1 + 2 * len(normal_modes.FIELD_DIRECTIONS)
STRONGEST_FIELD = 0.005  # Ha/(e Bohr)
FIELD_DROP = 0.35  # of the highest level's depth: by so much the field may lower the potential at the box's edge
RAMAN_TOLERANCE = 1e-8  # the forces change by only a part in 10⁴ of a bond's


class VibrationOptions(Options):
    displacement: float = Field(0.02, ge=1e-4, le=0.3,
                                description="Of each coordinate, both ways, in Bohr. Default: 0.02.")
    relax: bool = Field(False, description="Relax the structure first, as `relax` does by default.")
    raman: bool = Field(False, description="Find the Raman activities too, from 13 more SCFs.")
    later = ("relax", "raman")


@dataclass(frozen=True, eq=False, repr=False)
class Vibrations(TaskResult):
    """The arrays are empty if the analysis did not reach its end."""

    frequencies: np.ndarray  # 1/cm, ascending; negative if imaginary
    modes: np.ndarray  # (modes, atoms, 3): displacements, of unit length
    hessian: np.ndarray  # among the free coordinates
    ir_intensities: np.ndarray  # km/mol
    conditions: Conditions
    raman_activities: np.ndarray | None = None  # Å⁴/amu, if they were asked for
    depolarisation_ratios: np.ndarray | None = None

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
        self, temperature: float | None = None, pressure: float | None = None, symmetry_number: int | None = None,
        concentration: float | None = None, quasi_harmonic: bool | None = None,
    ) -> Thermochemistry:
        """At a temperature in K, and a pressure in bar or a concentration in mol/L. Default: the task's."""
        self._need_modes()
        changes = given({"temperature": temperature, "pressure": pressure, "symmetry_number": symmetry_number,
                         "quasi_harmonic": quasi_harmonic})
        changes |= {"concentration": concentration} if pressure or concentration else {}
        return thermochemistry(self.atoms, self.frequencies, self.free_energy, self.final.magnetic_moment,
                               self.conditions.replace(**changes), self.constraints.movable,
                               self.final.settings["field"])

    def write_modes(self, path: str | os.PathLike[str]) -> None:
        write_output(path, "modes", self.modes_as_xyz())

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
        raman = {"raman_activities_a4_amu": self.raman_activities, "depolarisation_ratios": self.depolarisation_ratios}
        blank = dict.fromkeys(Thermochemistry(0, 0, 0, 0, 0, 0).to_dict())
        return {
            "frequencies_per_cm": self.frequencies.tolist(),
            "ir_intensities_km_mol": self.ir_intensities.tolist(),
            **{name: values.tolist() for name, values in raman.items() if values is not None},
            "modes": self.modes.tolist(),
            "zero_point_energy_ha": self.zero_point_energy if self.converged else None,
            **(self.thermochemistry().to_dict() if self.converged else blank),
        }

    def to_dict(self, dos: bool = False) -> dict[str, Any]:
        return super().to_dict(dos) | {"hessian_ha_bohr2": self.hessian.tolist()}

    def _need_modes(self) -> None:
        if not self.converged:
            raise NotConvergedError(f"The analysis has no modes, as it did not reach its end. {self.failure}")


class VibrationalAnalysis(SteppingTask):
    """Find a relaxed structure's harmonic modes, its infrared spectrum, and its enthalpy, entropy and Gibbs energy."""

    options, conditions = VibrationOptions, Conditions
    outputs = {"modes": "Write the modes to this .xyz file, which Jmol and others animate."}
    page = Page("vibrations", ("spectrum", "raman"), finding="spectrum", show=spectra.vibrations,
                side_by_side=True)
    in_lists = takes_lone_atom = True

    def minds_level(self, request: Request, options: VibrationOptions) -> bool:
        """Frequencies hold only on the surface that the structure is stationary on."""
        return not options.relax or super().minds_level(request, options)

    def drive(self, surface: Surface, options: VibrationOptions) -> None:
        """The structure, any fields, each free coordinate moved both ways, and the structure again."""
        atoms, centre = surface.start(), surface.solver.progress.arrays["start"]
        count = 2 * len(surface.constraints.free) + FIELD_SCFS * options.raman
        if options.relax:
            descend(surface, atoms, centre, FMAX[surface.solver.problem.settings.accuracy], MOST_STEPS, midway=True)
            centre = surface.record["positions"][surface.row]
            surface.last = len(surface.steps) + count
        else:
            surface.last = 1 + count if surface.constraints.degrees_of_freedom else 0
            surface.visit(centre, atoms)
        if not surface.constraints.degrees_of_freedom:
            return
        surface.row, surface.home = surface.number, centre
        if not options.relax and surface.largest_force > RELAXED:
            surface.solver.warn([f"The structure is not relaxed: its largest force is {surface.largest_force:.1e} "
                                 "Ha/Bohr. Harmonic frequencies hold at a stationary point, so relax it with the same "
                                 "settings."])
        fields = list(enumerate(_in_fields(surface, centre) if options.raman else (), surface.number + 1))
        moved, first = [], surface.number + len(fields) + 1
        for number, (coordinate, sign) in enumerate(product(surface.constraints.free, (1, -1)), first):
            positions = centre.copy()
            positions.flat[coordinate] += sign * options.displacement
            moved.append((number, surface.problem_at(positions)))
        # The move back is nearly the mirror image of the move forth, which so gives it a very good start.
        start, length = cache(surface.warm_start), 2 if sends_orbitals(surface.solver.problem) else 6
        chains = [Chain(dict(moved[i : i + length]), start) for i in range(0, len(moved), length)]
        with surface.side_by_side([*(Chain(dict([own]), lambda: None) for own in fields), *chains]):
            for _, problem in fields + moved:
                surface.visit(problem.positions, atoms)
        surface.visit(centre, atoms)

    def result(self, surface: Surface, shared: dict[str, Any]) -> Vibrations:
        solver, constraints, masses = surface.solver, surface.constraints, shared["atoms"].get_masses()
        conditions = Conditions.of(**solver.progress.values.get("conditions", {}))
        if shared["failure"] or not constraints.degrees_of_freedom:
            return Vibrations(**shared, frequencies=np.zeros(0), modes=np.zeros((0, len(masses), 3)),
                              hessian=np.zeros((0, 0)), ir_intensities=np.zeros(0), conditions=conditions)
        displacement, sum_rule = shared["options"]["displacement"], solver.problem.settings.smooth and not constraints
        forces, dipoles = (surface.record[name][-1 - 2 * len(constraints.free) : -1] for name in ("forces", "dipole"))
        hessian = normal_modes.hessian(forces, constraints, displacement, sum_rule)
        frequencies, modes = normal_modes.normal_modes(hessian, shared["final"].positions, masses, constraints,
                                                       solver.problem.settings.field)
        intensities = normal_modes.intensities(dipoles, displacement, modes, masses, constraints)
        if imaginary := int((frequencies < 0).sum()):
            solver.warn([f"The structure has {imaginary} imaginary mode(s), so it is a saddle point, or the grid is "
                         "too coarse for so soft a mode. They are left out of the zero-point energy and the "
                         "thermochemistry."])
        raman: tuple[Any, Any] = None, None
        if shared["options"]["raman"]:
            in_fields = surface.record["forces"][: -1 - len(forces)][-FIELD_SCFS:]
            raman = normal_modes.raman_activities(in_fields, solver.progress.values[RAMAN_FIELD][0], modes, masses)
        shared["final"] = replace(shared["final"], warnings=list(solver.warnings))
        return Vibrations(**shared, frequencies=frequencies, modes=modes, hessian=hessian, ir_intensities=intensities,
                          conditions=conditions, raman_activities=raman[0], depolarisation_ratios=raman[1])

    def methods(self, values: dict[str, Any]) -> str:
        options, sentences = values["options"], []
        if options["relax"]:
            sentences.append("Structures were relaxed until no force exceeded "
                             f"{FMAX[values['settings']['accuracy']]:g} Ha/Bohr.")
        sentences.append("Harmonic frequencies came from central differences of the forces, with displacements of "
                         f"{options['displacement_bohr']:g} Bohr.")
        if options.get("raman"):
            sentences.append("Static Raman activities came from the forces in finite electric fields.")
        if values["converged"]:
            amount = values["concentration_mol_l"]
            state = f"{amount:g} mol/L" if amount else f"{values['pressure_bar'] or 1:g} bar"
            soft = (", with a free rotor's entropy for the softest modes [[S. Grimme, Chem. Eur. J. 18, 9955 (2012)]]"
                    * bool(values["quasi_harmonic"]))
            sentences.append("Thermal corrections were those of rigid rotors and harmonic oscillators at "
                             f"{values['temperature_k']:g} K and {state}{soft}.")
        return " ".join(sentences)

    def summary(self, result: Vibrations) -> str:
        if not result.converged:
            return ""
        lines, found = ["\nMode   frequency (1/cm)   infrared (km/mol)"], result.thermochemistry()
        for mode, (frequency, intensity) in enumerate(zip(result.frequencies, result.ir_intensities, strict=True)):
            lines.append(f"{mode:4d} {abs(frequency):14.1f}{' i' if frequency < 0 else '  '} {intensity:17.2f}")
        if result.raman_activities is not None and result.depolarisation_ratios is not None:
            more = ["   Raman (Å^4/amu)   depolarisation", *map("{:18.2f} {:16.2f}".format, result.raman_activities,
                                                                result.depolarisation_ratios)]
            lines = [line + text for line, text in zip(lines, more, strict=True)]
        amount = f"{found.concentration:g} mol/L" if found.concentration else f"{found.pressure or 0:g} bar"
        state = (f"Oscillators and any free rotors at {found.temperature:g} K, as atoms are fixed" if result.constraints
                 else f"Ideal gas at {found.temperature:g} K and {amount}, symmetry number {found.symmetry_number}")
        state += ", quasi-harmonic" * found.quasi_harmonic
        return "\n".join([
            *lines,
            f"\n{state}, multiplicity {found.multiplicity}",
            f"  Electronic energy {result.free_energy:14.6f} Ha",
            f"  Zero-point energy {result.zero_point_energy:14.6f} Ha",
            f"  Enthalpy          {found.enthalpy:14.6f} Ha",
            f"  Entropy           {found.molar_entropy:14.2f} J/(mol K)",
            f"  Gibbs energy      {found.gibbs_energy:14.6f} Ha",
            f"  Thermal correction to G {found.gibbs_correction:.6f} Ha",
        ])

    def output(self, flag: str, result: Vibrations) -> str:
        return result.modes_as_xyz()


def _in_fields(surface: Surface, positions: np.ndarray) -> list[Problem]:
    """As `raman_activities` takes them. They have more vacuum. A hybrid has all pairs, as each would skip others."""
    solver, problem = surface.solver, surface.problem_at(positions)
    spare = problem.grid.clearance(positions).min() - default_vacuum(positions, problem.potentials, problem.settings)
    problem = widened(problem, nodes_for(problem, POLARISED_VACUUM - max(spare, 0)))
    tolerance = min(problem.settings.tolerance, RAMAN_TOLERANCE)
    settings = problem.settings.replace(tolerance=tolerance, exchange_tolerance=0)
    if not surface.notes(RAMAN_FIELD):
        levels, filling = solver.state.subspace.levels, solver.state.subspace.filling
        assert levels is not None and filling
        depth = max(-levels[filling.occupations > 0.1].max(), 0.05)
        surface.noted(RAMAN_FIELD, min(STRONGEST_FIELD, FIELD_DROP * depth / (problem.grid.lengths.max() / 2)))
    [strength] = surface.notes(RAMAN_FIELD)
    changes = [sign * strength * axis for axis in normal_modes.FIELD_DIRECTIONS for sign in (1, -1)]
    return [replace(problem, settings=settings.replace(field=np.add(settings.field or 0.0, change).tolist()))
            for change in (np.zeros(3), *changes)]
