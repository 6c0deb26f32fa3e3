"""The density at a new geometry: overlapping atoms there, plus the bonding part extrapolated from earlier ones.

After Alfè, Comput. Phys. Commun. 118, 31: the coefficients that best predict the positions predict the density.
The mixer's steps describe how the electrons respond, which changes little as atoms move, so they are handed on too.
"""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from dasksparc.physics.mixing import Anderson, History
from dasksparc.physics.problem import Problem

MEMORY = 4
LARGEST_COEFFICIENT = 4.0


@dataclass(frozen=True, eq=False)
class Footprint:
    positions: np.ndarray
    bonding: np.ndarray  # the converged density less that of overlapping atoms


def extrapolated_bonding(trail: tuple[Footprint, ...], positions: np.ndarray) -> np.ndarray:
    *earlier, last = trail
    while earlier:
        moves = np.array([(step.positions - last.positions).ravel() for step in earlier]).T
        weights = np.linalg.lstsq(moves, (positions - last.positions).ravel(), rcond=1e-3)[0]
        if abs(weights).max() <= LARGEST_COEFFICIENT:  # larger ones amplify the SCF's own error
            changes = (weight * (step.bonding - last.bonding) for weight, step in zip(weights, earlier, strict=True))
            return last.bonding + sum(changes)
        earlier.pop(0)
    return last.bonding


@dataclass(frozen=True, kw_only=True)
class PrimedAnderson(Anderson):
    """When it starts from `guess`, it starts with the steps of the last geometry."""

    guess: np.ndarray = field(compare=False, repr=False)
    steps: dict[str, tuple[np.ndarray, ...]] = field(compare=False, repr=False)

    def remember(self, history: History | None, field: np.ndarray, residual: np.ndarray) -> History:
        remembered = super().remember(history, field, residual)
        if history is None and field is self.guess:
            remembered = replace(remembered, **self.steps)  # type: ignore[arg-type]
            self.steps.clear()  # they are as large as the rest of the SCF's state, and must go as newer ones come
        return remembered


def prime_mixer(problem: Problem, guess: np.ndarray, earlier: History) -> None:
    """For a problem that has just been moved. Saves about one iteration in six."""
    plain = {item.name: getattr(problem.mixer, item.name) for item in fields(Anderson)}
    steps = {"input_steps": earlier.input_steps, "residual_steps": earlier.residual_steps}
    vars(problem)["mixer"] = PrimedAnderson(**plain, guess=guess, steps=steps)
