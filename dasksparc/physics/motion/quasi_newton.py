"""Quasi-Newton steps in redundant internal coordinates, from a model Hessian with BFGS updates.

The coordinates and the model are made anew at each geometry, and the last steps are measured in them again. So bonds
may form and break on the way, and a group that turns takes its stiff directions along. Atomic units inside.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.optimize.optimize import Optimizer
from ase.units import Bohr, Hartree
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, null_space
from scipy.optimize import brentq

from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.internal_coordinates import InternalCoordinates
from dasksparc.physics.motion.rigid import mass_weighted

MEMORY = 30  # steps
FIRST_TRUST, TRUSTS = 0.4, (0.02, 0.8)  # Bohr, for the atom that moves furthest
ENERGY_NOISE = 3e-6  # Ha: a smaller change says nothing of the model


class Visit(NamedTuple):
    positions: np.ndarray
    energy: float
    gradient: np.ndarray  # along the free coordinates


class Chart:
    """The internal coordinates near one geometry, as functions of the free Cartesian ones."""

    def __init__(self, coordinates: InternalCoordinates, positions: np.ndarray, free: np.ndarray) -> None:
        self.values, slopes = coordinates.at(positions)
        self.slopes = slopes[:, free]
        self.weighted = sparse.diags_array(coordinates.stiffness) @ self.slopes
        self.model = (self.slopes.T @ self.weighted).toarray()
        self._factor = cho_factor(self.model)

    def move(self, change: np.ndarray) -> np.ndarray:
        """The Cartesian move that comes nearest to a change of the internal coordinates."""
        return cho_solve(self._factor, self.weighted.T @ change)

    def internal(self, gradient: np.ndarray) -> np.ndarray:
        return self.weighted @ cho_solve(self._factor, gradient)


class Descent:
    """What one structure has learned of the surface, and the steps that it takes on it."""

    def __init__(self, numbers: np.ndarray, constraints: Constraints, turning: bool) -> None:
        """`turning` says that a rotation of the whole is idle, as it is without a field."""
        self.numbers, self.constraints, self.free, self.turning = numbers, constraints, constraints.free, turning
        self.visits: list[Visit] = []
        self.trust = FIRST_TRUST

    def arrive(self, atoms: Atoms) -> None:
        """Makes the Hessian for this geometry."""
        positions, gradient = atoms.positions / Bohr, -atoms.get_forces().ravel()[self.free] * Bohr / Hartree
        self.visits = [*self.visits[-MEMORY:], Visit(positions, atoms.get_potential_energy() / Hartree, gradient)]
        self._coordinates = InternalCoordinates(self.numbers, positions)
        self._chart = Chart(self._coordinates, positions, self.free)
        self.hessian = self._updated(self._chart.model.copy())

    def _updated(self, hessian: np.ndarray) -> np.ndarray:
        seen, chart = [], self._chart
        for visit in self.visits:
            with suppress(ZeroDivisionError, np.linalg.LinAlgError):  # an angle of today's was straight there
                there = Chart(self._coordinates, visit.positions, self.free)
                seen.append((there.values, there.internal(visit.gradient)))
        for (start, first), (end, second) in pairwise(seen):
            step, change = chart.move(self._coordinates.difference(end, start)), chart.slopes.T @ (second - first)
            expected = hessian @ step
            if (modelled := step @ expected) <= 0:
                continue
            if (found := step @ change) < 0.2 * modelled:  # Powell's damping keeps the Hessian positive
                share = 0.8 * modelled / (modelled - found)
                change = share * change + (1 - share) * expected
            hessian += np.outer(change, change) / (step @ change) - np.outer(expected, expected) / modelled
        return hessian

    def newton(self, gradient: np.ndarray, barred: Sequence[np.ndarray] = (), stiffer: float = 0.0) -> np.ndarray:
        """Newton's move, across the `barred` directions, with all curvatures raised alike until it can be trusted."""
        positions = self.visits[-1].positions
        idle = mass_weighted(self.constraints.idle_motions(positions, self.turning), self.numbers)[self.free]
        basis = null_space(np.array([*idle.T, *barred]).reshape(-1, len(self.free)))
        curvatures, modes = np.linalg.eigh(basis.T @ self.hessian @ basis)
        curvatures, modes = curvatures.clip(1e-6) + stiffer, basis @ modes
        slopes = modes.T @ gradient

        def excess(shift: float) -> float:
            move = np.zeros(positions.shape)
            move.flat[self.free] = modes @ (slopes / (curvatures + shift))
            return float(np.linalg.norm(move, axis=1).max() - self.trust)

        shift = brentq(excess, 0, np.linalg.norm(slopes) / self.trust, xtol=1e-15) if excess(0) > 0 else 0
        return -modes @ (slopes / (curvatures + shift))

    def follow(self, move: np.ndarray) -> np.ndarray:
        """The geometry whose internal coordinates have changed as a straight move begins to change them."""
        target, straight = self._chart.values + self._chart.slopes @ move, self.visits[-1].positions.copy()
        straight.flat[self.free] += move
        curved = straight.copy()
        with suppress(ZeroDivisionError, np.linalg.LinAlgError):
            for _ in range(6):
                there = Chart(self._coordinates, curved, self.free)
                curved.flat[self.free] += there.move(self._coordinates.difference(target, there.values))
            if np.linalg.norm(curved - straight) < np.linalg.norm(move):
                return curved
        return straight


class InternalQuasiNewton(Optimizer):
    """An ASE optimiser. It makes no rigid motion that the constraints allow, but rotations if not `turning`."""

    def __init__(self, atoms: Atoms, turning: bool = True, **options: Any) -> None:
        super().__init__(atoms, **options)
        self.descent = Descent(atoms.numbers, Constraints.of(atoms), turning)
        self._foreseen = 0.0

    def step(self) -> None:
        descent = self.descent
        descent.arrive(self.atoms)
        if len(descent.visits) > 1:
            self._judge(*descent.visits[-2:])
        gradient = descent.visits[-1].gradient
        move = descent.newton(gradient)
        self._foreseen = float(move @ (gradient + descent.hessian @ move / 2))
        self.atoms.set_positions(descent.follow(move) * Bohr)

    def _judge(self, before: Visit, after: Visit) -> None:
        """Trusts the model further, or less far, by how well it foresaw the last step's energy."""
        change, length = after.energy - before.energy, np.linalg.norm(after.positions - before.positions, axis=1).max()
        if change > 0.2 * self._foreseen + ENERGY_NOISE:
            self.descent.trust = max(length / 2, TRUSTS[0])
        elif change < 0.6 * self._foreseen + ENERGY_NOISE:
            self.descent.trust = min(max(self.descent.trust, 1.7 * length), TRUSTS[1])
