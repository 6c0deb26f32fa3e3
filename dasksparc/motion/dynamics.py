"""Born-Oppenheimer molecular dynamics, with ASE's integrators."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixCom
from ase.md.langevin import Langevin
from ase.md.nose_hoover_chain import NoseHooverChainNVT
from ase.md.verlet import VelocityVerlet
from ase.units import fs, kB

from dasksparc.motion.dynamics_options import DynamicsOptions
from dasksparc.motion.isokinetic import Isokinetic
from dasksparc.motion.surface import Surface, degrees_of_freedom
from dasksparc.physics.model.problem import Problem


def integrate(surface: Surface, options: DynamicsOptions) -> None:
    atoms = surface.start()
    if surface.movable.all():
        atoms.set_constraint(FixCom())
        atoms.set_momenta(atoms.get_momenta())
        if options.thermostat == "isokinetic" and atoms.get_kinetic_energy() < 1e-20:  # the input only drifted
            atoms.set_momenta(thermal_momenta(atoms.get_masses(), surface.movable, options))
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


def thermal_momenta(masses: np.ndarray, movable: np.ndarray, options: DynamicsOptions) -> np.ndarray:
    """Maxwell-Boltzmann momenta in ASE's units, scaled to exactly the temperature."""
    masses = masses[:, None]
    momenta = np.random.default_rng([options.seed, 0]).standard_normal(movable.shape) * np.sqrt(masses) * movable
    if movable.all():
        momenta -= masses * momenta.sum(axis=0) / masses.sum()
    return momenta * np.sqrt(degrees_of_freedom(movable) * kB * options.temperature / np.sum(momenta**2 / masses))


def with_room_to_turn(problem: Problem, masses: np.ndarray) -> Problem:
    """A free molecule tumbles, so a box that comes from a vacuum becomes a cube that leaves it in every orientation."""
    if problem.settings.vacuum is None:
        return problem
    centre, spacing = masses @ problem.positions / masses.sum(), max(problem.grid.spacing)
    radius = np.linalg.norm(problem.positions - centre, axis=1).max() + problem.settings.vacuum
    intervals = math.ceil(2 * radius / spacing - 1e-9)
    side = intervals * spacing
    grid = replace(problem.grid, origin=tuple((centre - side / 2).tolist()), shape=(intervals + 1,) * 3)
    return replace(problem, grid=grid, settings=problem.settings.replace(cell=(side,) * 3, intervals=(intervals,) * 3))
