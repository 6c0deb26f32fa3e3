"""The dispersion correction, E = -Σ C₆ f(R) / R⁶ - ..., which depends on the atoms and not on the electrons."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from ase.symbols import symbols2numbers

from dasksparc.functionals.dispersion import Dispersion
from dasksparc.functionals.names import functional
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.interface import Energies, PositionTerm


@dataclass(frozen=True, eq=False)
class DispersionCorrection(PositionTerm):
    model: Dispersion
    numbers: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        if model := functional(problem.settings.xc).dispersion:
            return cls(problem.ions, problem.settings, model, np.array(symbols2numbers(problem.symbols)))
        return None

    def evaluate(self, planes: range) -> tuple[Energies, np.ndarray]:
        energy, forces = self.model.evaluate(self.numbers, self.ions.positions, self.settings.charge or 0.0)
        return {"dispersion": energy}, forces
