"""Polak-Ribière conjugate gradients with a secant line search (paper, §4). Only forces are used.

    d' = f' + β d        β = max(f' · (f' - f) / f · f, 0)
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.optimize.optimize import Optimizer

FIRST_CURVATURE = 70.0  # eV/Å², as in ASE's BFGS
SLOPE_LEFT = 0.1  # of the slope at the start of a line, at which its search ends
MOST_TRIALS = 6  # on one line


class ConjugateGradients(Optimizer):
    """An ASE optimiser. Each step is one geometry, so a line takes several."""

    def __init__(self, atoms: Atoms, maxstep: float = 0.2, **options: Any) -> None:
        super().__init__(atoms, **options)
        self.maxstep, self.curvature = maxstep, FIRST_CURVATURE
        self._moves = self._descend()

    def step(self) -> None:
        next(self._moves)

    def _descend(self) -> Iterator[None]:
        direction = force = self.atoms.get_forces()
        while True:
            yield from self._search(direction / np.linalg.norm(direction))
            previous, force = force, self.atoms.get_forces()
            beta = max(float(np.vdot(force, force - previous) / np.vdot(previous, previous)), 0.0)
            direction = force + beta * direction
            if np.vdot(direction, force) <= 0:
                direction = force

    def _search(self, line: np.ndarray) -> Iterator[None]:
        """Secant steps to where the force along a unit vector vanishes. The first uses the last line's curvature."""
        longest = self.maxstep / np.linalg.norm(line, axis=1).max()
        first = pull = np.vdot(self.atoms.get_forces(), line)
        for _ in range(MOST_TRIALS):
            distance = np.clip(pull / self.curvature, -longest, longest)
            self.atoms.set_positions(self.atoms.positions + distance * line)
            yield
            before, pull = pull, np.vdot(self.atoms.get_forces(), line)
            secant = (before - pull) / distance
            self.curvature = secant if secant > 0 else self.curvature / 3  # on a ridge, go on with longer steps
            if abs(pull) <= SLOPE_LEFT * first:
                return
