"""Dynamics at constant kinetic energy, by Gauss's principle of least constraint.

    dp/dt = F − α p,    α = (F·p/m) / (p·p/m)

Under a constant force this turns p towards F along a great circle, in the metric 1/m. With p = |p| u, F = |F| f,
c = u·f and x = |F| t / |p|, the direction after a time t is that of

    u sech x + f (tanh x + c (1 − sech x)).

A step is half such a kick, a drift and another half, as in Zhang, J. Chem. Phys. 106, 6102 (1997).
"""

import math

import numpy as np
from ase import Atoms
from ase.units import kB


class Isokinetic:
    def __init__(self, atoms: Atoms, timestep: float, temperature_K: float) -> None:
        self.atoms, self.timestep = atoms, timestep
        self.masses = atoms.get_masses()[:, None]
        self.set_temperature(temperature_K=temperature_K)

    def set_temperature(self, temperature_K: float) -> None:
        self.length = math.sqrt(self.atoms.get_number_of_degrees_of_freedom() * kB * temperature_K)  # |p|
        self._point_along(self.atoms.get_momenta())

    def step(self) -> None:
        self._half_kick()
        self.atoms.set_positions(self.atoms.positions + self.timestep * self.atoms.get_velocities())
        self._half_kick()

    def _half_kick(self) -> None:
        forces = self.atoms.get_forces(apply_constraint=False)
        for constraint in self.atoms.constraints:  # a force is a change of momentum, and is constrained as one
            constraint.adjust_momenta(self.atoms, forces)
        if strength := math.sqrt(self._dot(forces, forces)):
            u, f = self.atoms.get_momenta() / self.length, forces / strength
            x = strength * self.timestep / 2 / self.length
            sech = 1 / math.cosh(min(x, 700))
            self._point_along(u * sech + f * (math.tanh(x) + self._dot(u, f) * (1 - sech)))

    def _point_along(self, direction: np.ndarray) -> None:
        self.atoms.set_momenta(direction * self.length / math.sqrt(self._dot(direction, direction)))

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.sum(a * b / self.masses))
