"""Grimme's dispersion corrections, from the packages dftd3 and dftd4."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparc.errors import InputError

MODELS = "d3", "d3bj", "d3atm", "d3bjatm", "d4"  # "atm" adds the three-body term, which D4 always has


@dataclass(frozen=True)
class Dispersion:
    model: str
    functional: str  # as those packages spell it

    def damping(self) -> Any:
        try:
            if self.model == "d4":
                from dftd4.interface import DampingParam

                return DampingParam(method=self.functional, atm=True)
            from dftd3.interface import RationalDampingParam, ZeroDampingParam

            kind = RationalDampingParam if "bj" in self.model else ZeroDampingParam
            return kind(method=self.functional, atm=self.model.endswith("atm"))
        except ImportError:
            package = f"dft{self.model[:2]}"
            raise InputError(f"-{self.model} needs the package {package}, which is not installed. Get it with `pip "
                             f"install {package}`, or where that has no wheel, with `conda install -c conda-forge "
                             f"{package}-python`.") from None
        except RuntimeError:
            raise InputError(f"There are no {self.model.upper()} parameters for {self.functional}. "
                             "Try another of -d3, -d3bj and -d4.") from None

    def evaluate(self, numbers: np.ndarray, positions: np.ndarray, charge: float) -> tuple[float, np.ndarray]:
        """The energy and the forces."""
        damping, model = self.damping(), self._model(numbers, np.array(positions, order="C"), charge)
        found = model.get_dispersion(damping, grad=True)
        return float(found["energy"]), -found["gradient"]

    def _model(self, numbers: np.ndarray, positions: np.ndarray, charge: float) -> Any:
        if self.model == "d4":
            import dftd4.interface

            return dftd4.interface.DispersionModel(numbers, positions, charge)
        import dftd3.interface

        return dftd3.interface.DispersionModel(numbers, positions)
