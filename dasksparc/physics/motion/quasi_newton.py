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

from dasksparc.errors import InputError
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.internal_coordinates import InternalCoordinates
from dasksparc.physics.motion.rigid import mass_weighted

MEMORY = 30  # steps
FIRST_TRUST, TRUSTS = 0.4, (0.02, 0.8)  # Bohr, for the atom that moves furthest
LEAD, MOST_LEADS = 0.2, 300  # Bohr, and moves: the way to a held coordinate's value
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
        self.trust, self._foreseen = FIRST_TRUST, 0.0

    def arrive(self, atoms: Atoms) -> None:
        gradient = -atoms.get_forces().ravel()[self.free] * Bohr / Hartree
        self.visit(Visit(atoms.positions / Bohr, atoms.get_potential_energy() / Hartree, gradient))

    def visit(self, here: Visit) -> None:
        """Makes the Hessian for this geometry."""
        self.visits = [*self.visits[-MEMORY:], here]
        self._coordinates = InternalCoordinates(self.numbers, here.positions)
        self._chart = Chart(self._coordinates, here.positions, self.free)
        self.hessian = self._updated(self.model.copy())

    @property
    def model(self) -> np.ndarray:
        return self._chart.model

    def secants(self, visits: Sequence[Visit]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each step between these, and the gradient's change, as the internal coordinates carry them here."""
        seen, chart = [], self._chart
        for visit in visits:
            with suppress(ZeroDivisionError, np.linalg.LinAlgError):  # an angle of today's was straight there
                there = Chart(self._coordinates, visit.positions, self.free)
                seen.append((there.values, there.internal(visit.gradient)))
        return [(chart.move(self._coordinates.difference(end, start)), chart.slopes.T @ (second - first))
                for (start, first), (end, second) in pairwise(seen)]

    def _updated(self, hessian: np.ndarray) -> np.ndarray:
        for step, change in self.secants(self.visits):
            expected = hessian @ step
            if (modelled := step @ expected) <= 0:
                continue
            if (found := step @ change) < 0.2 * modelled:  # Powell's damping keeps the Hessian positive
                share = 0.8 * modelled / (modelled - found)
                change = share * change + (1 - share) * expected
            hessian += np.outer(change, change) / (step @ change) - np.outer(expected, expected) / modelled
        return hessian

    def basis(self, barred: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Orthonormal columns for the moves that are allowed and not idle, across the `barred` directions."""
        positions = self.visits[-1].positions
        idle = mass_weighted(self.constraints.idle_motions(positions, self.turning), self.numbers)[self.free]
        rows = [*idle.T, *self.constraints.held_slopes(positions), *barred]
        return null_space(np.array(rows).reshape(-1, len(self.free)))

    def newton(self, gradient: np.ndarray, barred: Sequence[np.ndarray] = (), stiffer: float = 0.0) -> np.ndarray:
        """Newton's move, across the `barred` directions."""
        basis = self.basis(barred)
        curvatures, modes = np.linalg.eigh(basis.T @ self.hessian @ basis)
        modes = basis @ modes
        return self.trusted(-modes, modes.T @ gradient, curvatures.clip(1e-6) + stiffer)

    def trusted(self, modes: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """Σ mode slope / curvature, with all curvatures raised alike until that move can be trusted."""

        def excess(shift: float) -> float:
            return self.length(modes @ (slopes / (curvatures + shift))) - self.trust

        most = np.linalg.norm(slopes) * np.linalg.norm(modes, 2) / self.trust if modes.size else 0
        return modes @ (slopes / (curvatures + (brentq(excess, 0, most, xtol=1e-15) if excess(0) > 0 else 0)))

    def length(self, move: np.ndarray) -> float:
        """How far it takes the atom that moves furthest."""
        whole = np.zeros((len(self.numbers), 3))
        whole.flat[self.free] = move
        return float(np.linalg.norm(whole, axis=1).max())

    def step(self) -> np.ndarray:
        """The geometry to try next."""
        if len(self.visits) > 1:
            self._judge(*self.visits[-2:])
        gradient = self.visits[-1].gradient
        move = self.newton(gradient)
        self._foreseen = float(move @ (gradient + self.hessian @ move / 2))
        return self.reach(move)

    def _judge(self, before: Visit, after: Visit) -> None:
        """Trusts the model further, or less far, by how well it foresaw the last step's energy."""
        change, length = after.energy - before.energy, np.linalg.norm(after.positions - before.positions, axis=1).max()
        if change > 0.2 * self._foreseen + ENERGY_NOISE:
            self.trust = max(length / 2, TRUSTS[0])
        elif change < 0.6 * self._foreseen + ENERGY_NOISE:
            self.trust = min(max(self.trust, 1.7 * length), TRUSTS[1])

    def reach(self, move: np.ndarray) -> np.ndarray:
        """As `follow`, with all that is held back at its value."""
        return satisfied(self.numbers, self.constraints, self.follow(move))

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


def satisfied(numbers: np.ndarray, constraints: Constraints, positions: np.ndarray) -> np.ndarray:
    """The structure with each held coordinate led to its value, by the moves that the model finds cheapest."""
    random = np.random.default_rng(0)
    for _ in range(MOST_LEADS):
        try:
            missing = np.array([each.missing(positions) for each in constraints.held])
            if abs(missing).max(initial=0) < 1e-8:
                return positions
            slopes, descent = constraints.held_slopes(positions), Descent(numbers, constraints, False)
        except ZeroDivisionError:  # a straight angle may bend any way
            positions = positions + constraints.project(random.normal(0, 0.003, positions.shape))
            continue
        descent.visit(Visit(positions, 0.0, np.zeros(slopes.shape[1])))
        moves = np.linalg.solve(descent.model, slopes.T)
        move = moves @ np.linalg.lstsq(slopes @ moves, missing, rcond=1e-10)[0]
        positions = descent.follow(move * min(1, LEAD / (descent.length(move) + 1e-300)))
    raise InputError("These cannot all be held at once, with the atoms that are fixed. "
                     f"{'. '.join(map(str, constraints.held))}. Free one, or change its value.")


class InternalQuasiNewton(Optimizer):
    """An ASE optimiser. It makes no rigid motion that the constraints allow, but rotations if not `turning`."""

    def __init__(self, atoms: Atoms, turning: bool = True, constraints: Constraints | None = None,
                 **options: Any) -> None:
        super().__init__(atoms, **options)
        self.descent = Descent(atoms.numbers, Constraints.of(atoms) if constraints is None else constraints, turning)

    def step(self) -> None:
        self.descent.arrive(self.atoms)
        self.atoms.set_positions(self.descent.step() * Bohr)
