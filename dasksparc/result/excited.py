"""The holes and the electrons of excited states, as a result and a store have them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dasksparc.physics.model.problem import Problem
from dasksparc.physics.model.widening import widened
from dasksparc.views.field import Field
from dasksparc.views.structure import orbital_volume

TRANSITION_ORBITALS = "transition_orbitals"  # among the arrays of a task's progress
PARTS = "hole", "electron"
MOST_SHOWN, SHOWN_NODES = 20, 48  # states on a page, and the nodes along an axis of each surface's field


@dataclass(frozen=True, eq=False)
class TransitionOrbitals:
    """Each state's strongest pair of natural transition orbitals."""

    problem: Problem  # in the states' box, which may be wider than the ground state's
    values: np.ndarray  # (states, hole and electron, nx, ny, nz), with ∫ψ² = 1

    @classmethod
    def of(cls, ground: Problem, arrays: Mapping[str, np.ndarray]) -> Self | None:
        if (values := arrays.get(TRANSITION_ORBITALS)) is None:
            return None
        return cls(widened(ground, (values.shape[2] - ground.grid.shape[0]) // 2), values)

    def surfaces(self) -> dict[str, Any]:
        grid = self.problem.grid
        return {f"State {state}, {part}": orbital_volume(Field(grid.origin, grid.spacing, values[None]), SHOWN_NODES)
                for state, pair in enumerate(self.values[:MOST_SHOWN], 1)
                for part, values in zip(PARTS, pair, strict=True)}
