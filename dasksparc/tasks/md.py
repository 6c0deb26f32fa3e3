"""Born-Oppenheimer molecular dynamics, with ASE's integrators."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from ase import Atoms
from ase.constraints import FixCom
from ase.md.langevin import Langevin
from ase.md.nose_hoover_chain import NoseHooverChainNVT
from ase.md.verlet import VelocityVerlet
from ase.units import Bohr, fs, kB
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from dasksparc.events import Step
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.isokinetic import Isokinetic
from dasksparc.settings import Options
from dasksparc.tasks.interface import ANY_CASE, Request
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.task import SteppingTask, method_of
from dasksparc.views.panels import Page

# On the paper's grid the energy ripples as atoms move, and the forces do not follow. This cuts water's twentyfold.
DYNAMICS_SPACING = 0.8  # of the usual default


class DynamicsOptions(Options):
    steps: int = Field(100, ge=0, description="Default: 100.")
    timestep: float = Field(0.5, gt=0, le=50, description="In fs. Default: 0.5.")
    temperature: float = Field(300.0, ge=0, le=1e6, description="In K: the thermostat's, and that of the first "
                               "velocities unless the input has momenta. Default: 300.")
    thermostat: Annotated[Literal["none", "langevin", "nose-hoover", "isokinetic"], ANY_CASE] = Field(
        "none", description="none (default: constant energy), langevin, nose-hoover or isokinetic.")
    damping: float = Field(100.0, gt=0, description="The thermostat's time constant, in fs. Default: 100.")
    seed: int = Field(0, ge=0, description="Of the first velocities and Langevin's kicks. Default: 0.")
    end_temperature: float | None = Field(None, ge=0, le=1e6, description="In K: the thermostat goes linearly to this.")
    ramp_steps: int | None = Field(None, ge=1, description="The steps that it takes to get there. Default: all.")

    def temperature_at(self, step: int) -> float:
        """The thermostat's, on the way to this step."""
        if self.end_temperature is None or self.ramp_steps is None:
            return self.temperature
        return self.temperature + (self.end_temperature - self.temperature) * min(step / self.ramp_steps, 1)

    @model_validator(mode="wrap")
    @classmethod
    def _ramp_spans_the_run(cls, choices: dict[str, Any], validate: Any) -> Self:
        """The ramp's length is stored apart from `steps`, so that extending a run does not change its past."""
        options = validate(choices)
        if options.end_temperature is not None and options.ramp_steps is None:
            return validate(choices | {"ramp_steps": max(options.steps, 1)})
        return options

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.thermostat == "nose-hoover" and not self.temperature:
            raise ValueError("A Nosé-Hoover thermostat cannot hold 0 K: give a temperature, or use langevin")
        if self.thermostat == "isokinetic" and 0 in (self.temperature, self.end_temperature):
            raise ValueError("Isokinetic dynamics cannot hold 0 K: give a temperature, or use langevin")
        if self.thermostat in ("langevin", "nose-hoover") and self.damping < 2 * self.timestep:
            raise ValueError("The thermostat's damping time is under two time steps: give a longer one, in fs")
        if self.end_temperature is not None and self.thermostat == "none":
            raise ValueError("A temperature ramp needs a thermostat: choose one, or drop end_temperature")
        if self.end_temperature is None and self.ramp_steps is not None:
            raise ValueError("ramp_steps is the length of a temperature ramp: give end_temperature too")
        return self

    @model_serializer(mode="wrap")
    def _without_unused(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A run with no ramp keeps the mark that it has in stores which know of none."""
        return {name: value for name, value in serialize(self).items() if value is not None}


@dataclass(frozen=True, eq=False, repr=False)
class Dynamics(TaskResult):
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


class MolecularDynamics(SteppingTask):
    """Run molecular dynamics. By default the SCF's tolerance is 1e-5."""

    options = DynamicsOptions
    page = Page("dynamics", ("steps", "temperature", "residual", "phases"))

    def default_settings(self, atoms: Atoms, settings: dict[str, Any], options: DynamicsOptions) -> dict[str, Any]:
        method = method_of(settings)
        defaults = {"tolerance": 1e-6 if method.smooth and method.accuracy == "high" else 1e-5}
        if not method.smooth and settings.get("spacing") is None and settings.get("intervals") is None:
            defaults["spacing"] = DYNAMICS_SPACING * max(prepare(atoms, settings)[0].grid.spacing)
        return defaults

    def set_up(self, request: Request, problem: Problem, options: DynamicsOptions,
               constraints: Constraints) -> tuple[Problem, dict[str, np.ndarray]]:
        assert request.atoms is not None
        masses, momenta = request.atoms.get_masses(), constraints.project(request.atoms.get_momenta())
        if not momenta.any() or (request.choices.get("temperature") is not None and options.thermostat == "none"):
            momenta = _thermal_momenta(masses, constraints, options)
        return problem if constraints else _with_room_to_turn(problem, masses), {"momenta": momenta}

    def drive(self, surface: Surface, options: DynamicsOptions) -> None:
        atoms, surface.dynamic, surface.last = surface.start(), True, options.steps
        if not surface.constraints:
            atoms.set_constraint(FixCom())
            atoms.set_momenta(atoms.get_momenta())
            if options.thermostat == "isokinetic" and atoms.get_kinetic_energy() < 1e-20:  # the input only drifted
                atoms.set_momenta(_thermal_momenta(atoms.get_masses(), surface.constraints, options))
        integrator = _integrator(atoms, options)
        atoms.get_forces()
        surface.report(atoms, time_fs=0.0)
        while surface.number < options.steps or surface.behind:
            number = surface.number
            if options.end_temperature is not None:
                integrator.set_temperature(temperature_K=options.temperature_at(number + 1))
            integrator.step()
            if surface.number == number:  # atoms at rest under no force: ASE answered from its cache
                surface.calculate(atoms, [], [])
            surface.report(atoms, time_fs=surface.number * options.timestep)

    def result(self, surface: Surface, shared: dict[str, Any]) -> Dynamics:
        return Dynamics(**shared, velocities=shared["atoms"].get_velocities() * fs / Bohr)

    def methods(self, values: dict[str, Any]) -> str:
        options = values["options"]
        held = "at constant energy" if options["thermostat"] == "none" else (
            f"with the {options['thermostat'].title()} thermostat at {options['temperature_k']:g} K"
            + ("" if options.get("end_temperature_k") is None else f", ramped to {options['end_temperature_k']:g} K"))
        return f"Born-Oppenheimer dynamics ran for {options['steps']} steps of {options['timestep_fs']:g} fs, {held}."

    def summary(self, result: Dynamics) -> str:
        if not result.steps:
            return ""
        energies, temperatures = result.total_energies, result.temperatures
        lines = [
            f"\n{len(energies) - 1} steps, {result.times[-1]:g} fs",
            f"  Temperature    {temperatures.mean():.1f} K on average, {temperatures[-1]:.1f} K at the end",
            f"  Total energy   {energies[-1]:.8f} Ha at the end",
        ]
        if result.options["thermostat"] == "none":
            drift = np.abs(energies - energies[0]).max() / len(result.atoms)
            lines.append(f"  Conservation   within {drift:.1e} Ha/atom of the start")
        return "\n".join(lines)


class _NoseHooverChain(NoseHooverChainNVT):
    def set_temperature(self, temperature_K: float) -> None:
        self._thermostat._kT = kB * temperature_K  # ASE has no setter


def _integrator(atoms: Atoms, options: DynamicsOptions) -> Any:
    timestep, damping = options.timestep * fs, options.damping * fs
    if options.thermostat == "langevin":
        rng = np.random.default_rng([options.seed, 1])
        return Langevin(atoms, timestep, temperature_K=options.temperature, friction=1 / damping, fixcm=False, rng=rng)
    if options.thermostat == "nose-hoover":
        # The chain's masses are set by the hottest point, where it is fastest.
        return _NoseHooverChain(atoms, timestep, max(options.temperature, options.end_temperature or 0), damping)
    if options.thermostat == "isokinetic":
        return Isokinetic(atoms, timestep, options.temperature)
    return VelocityVerlet(atoms, timestep)


def _thermal_momenta(masses: np.ndarray, constraints: Constraints, options: DynamicsOptions) -> np.ndarray:
    """Maxwell-Boltzmann momenta in ASE's units, scaled to exactly the temperature."""
    masses = masses[:, None]
    drawn = np.random.default_rng([options.seed, 0]).standard_normal((len(masses), 3))
    momenta = constraints.project(drawn * np.sqrt(masses))
    if not constraints:
        momenta -= masses * momenta.sum(axis=0) / masses.sum()
    return momenta * np.sqrt(constraints.degrees_of_freedom * kB * options.temperature / np.sum(momenta**2 / masses))


def _with_room_to_turn(problem: Problem, masses: np.ndarray) -> Problem:
    """A free molecule tumbles, so a box that comes from a vacuum becomes a cube that leaves it in every orientation."""
    if problem.settings.vacuum is None:
        return problem
    centre, spacing = masses @ problem.positions / masses.sum(), max(problem.grid.spacing)
    radius = np.linalg.norm(problem.positions - centre, axis=1).max() + problem.settings.vacuum
    intervals = math.ceil(2 * radius / spacing - 1e-9)
    side = intervals * spacing
    grid = replace(problem.grid, origin=tuple((centre - side / 2).tolist()), shape=(intervals + 1,) * 3)
    return replace(problem, grid=grid, settings=problem.settings.replace(cell=(side,) * 3, intervals=(intervals,) * 3))
