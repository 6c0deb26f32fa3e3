"""Anderson mixing of a field x whose residual is f = x_out - x.

    γ = argmin ‖f - ΔF γ‖          x' = x - ΔX γ + β P (f - ΔF γ)

The preconditioner P damps the long waves by which charge sloshes across a cluster.

Where the orbitals make an operator, x_out depends on them too. The change c of their density
is then a second residual, and γ minimises w² ‖c - ΔC γ‖² as well. Else it would trust steps that the orbitals misled.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dasksparc.physics.grid.mesh import Grid
from dasksparc.scf.preconditioner import FLOOR, screened
from dasksparc.threads import in_stretches

CHANGE_WEIGHT = 0.5  # w
SHORT, AHEAD = 1.0, 0.1  # a step of more residuals than the first must have at least this cosine with the residual
BEND = 0.3  # relative to the field: the distance over which the residual's slopes change wholly
THIN = 3e-3  # electrons/Bohr³, below which a density's weight grows no further
EMPTY = 1e-20  # electrons/Bohr³
TRUST_RADIUS = 0.03  # relative to the field: about 15° for a p electron


@dataclass(frozen=True, eq=False)
class MixingHistory:
    """The last input and residual, and the steps that led there. Steps need only relative precision: single."""

    input: np.ndarray
    residual: np.ndarray
    input_steps: tuple[np.ndarray, ...] = ()
    residual_steps: tuple[np.ndarray, ...] = ()
    change: np.ndarray | None = None  # c
    change_steps: tuple[np.ndarray, ...] = ()  # for the last of the steps

    def moved(self, point: "MixingHistory") -> "MixingHistory":
        """To a point of a slightly different map, with no step that leads there."""
        return replace(self, input=point.input, residual=point.residual, change=point.change)

    def dragged(self, drag: float) -> "MixingHistory":
        """As if each move had also cost so much of itself in residual."""
        steps = zip(self.residual_steps, self.input_steps, strict=True)
        return replace(self, residual_steps=tuple(change - np.float32(drag) * move for change, move in steps))

    def weighted(self, metric: np.ndarray) -> "MixingHistory":
        def times(values: np.ndarray) -> np.ndarray:
            return values.ravel() * metric[: values.size]

        x, f, c = (tuple(map(times, steps)) for steps in (self.input_steps, self.residual_steps, self.change_steps))
        return MixingHistory(times(self.input), times(self.residual), x, f,
                             None if self.change is None else times(self.change), c)


@dataclass(frozen=True)
class Anderson:
    grid: Grid
    weight: float
    depth: int
    screening: float  # the preconditioner's strength; 0 for none
    spins: int = 1  # x is flat, and begins with so many densities
    floor: float = FLOOR  # the share of the longest waves that the preconditioner leaves

    def remember(
        self, history: MixingHistory | None, field: np.ndarray, residual: np.ndarray, change: np.ndarray | None = None
    ) -> MixingHistory:
        if history is None:
            return MixingHistory(field, residual, change=change)
        input_steps = *history.input_steps, _step(history.input, field)
        residual_steps = *history.residual_steps, _step(history.residual, residual)
        changes = () if change is None or history.change is None else (*history.change_steps, change - history.change)
        last = slice(-self.depth, None)
        return MixingHistory(field, residual, input_steps[last], residual_steps[last], change, changes[last])

    def next_input(self, history: MixingHistory, gammas: np.ndarray, caution: float = 1.0) -> np.ndarray:
        """`caution` scales the weight down."""
        best = _best_point(history, gammas)
        residual = best.residual
        if self.screening:  # the magnetisation does not slosh
            densities, changes = (x[: self.spins * self.grid.size].reshape(-1, *self.grid.shape)
                                  for x in (best.input, residual))
            charge, change = (reduce(np.add, rows) for rows in (densities, changes))  # one row is not copied
            answer = screened(self.grid, charge, change, self.screening, self.floor)
            changes -= answer if len(changes) == 1 else _spin_shares(densities) * answer
        weight = np.float32(caution * self.weight)
        in_stretches(lambda field, change: np.add(field, weight * change, out=field), best.input, residual)
        return best.input


def _spin_shares(densities: np.ndarray) -> np.ndarray:
    """A spin screens only where it has electrons. Elsewhere its potential goes as a small power of what it is given."""
    present = np.maximum(densities, EMPTY, dtype=np.float32)
    return present / present.sum(axis=0)


def _step(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    step = np.empty(start.shape, np.float32)
    in_stretches(np.subtract, end, start, step)
    return step


def _best_point(history: MixingHistory, gammas: np.ndarray) -> MixingHistory:
    """A combination of past inputs, and its residual."""
    best = MixingHistory(np.empty(history.input.shape), np.empty(history.input.shape, np.float32))

    def combine(out: np.ndarray, last: np.ndarray, *steps: np.ndarray) -> None:
        move = np.zeros(len(out), np.float32)
        for gamma, step in zip(gammas, steps, strict=True):
            move += gamma * step
        np.subtract(last, move, out=out)

    in_stretches(combine, best.input, history.input, *history.input_steps)
    in_stretches(combine, best.residual, history.residual, *history.residual_steps)
    return best


def downhill(mixer: Anderson, history: MixingHistory, drag: float) -> tuple[np.ndarray, np.ndarray]:
    """The next input and its γ, by an implicit step of length 1 / drag along the flow dx/dt = f.

    That flow goes down the energy, and only a minimum attracts it (Kelley and Keyes, SIAM J. Numer. Anal. 35, 508).
    Without drag the step is Anderson's, which heads for a saddle point as readily. So the drag grows until a long step
    leads along the residual. Lengths weigh each density as its exchange energy does: else a compact d shell would hide
    the spin of the diffuse electrons around it.
    """
    metric, densities = np.ones(len(history.input), np.float32), history.input[: mixer.spins * mixer.grid.size]
    metric[: len(densities)] = 1 / np.cbrt(densities.clip(0) + THIN)
    seen = history.weighted(metric)
    slope, doubts = np.linalg.norm(seen.residual), _doubts(seen)
    while True:
        gammas = least_squares(seen.dragged(drag), doubts)
        step = mixer.next_input(history.dragged(drag), gammas) - history.input
        length = np.linalg.norm(metric * step)
        if length <= SHORT * slope or (metric * step) @ seen.residual > AHEAD * length * slope or drag > 1:
            break
        drag = max(2 * drag, 0.01)
    trusted = min(1, (TRUST_RADIUS * np.linalg.norm(seen.input) + slope) / (length + 1e-300))
    return history.input + trusted * step, trusted * gammas


def _doubts(history: MixingHistory) -> np.ndarray:
    """The valleys are curved, so a step tells less about the present the further away it was taken."""
    behind, doubts, bend = np.zeros(len(history.input), np.float32), [], BEND * np.linalg.norm(history.input)
    for move in reversed(history.input_steps):
        doubts.append(np.linalg.norm(move) * np.linalg.norm(behind + move / 2) / bend)
        behind += move
    return np.array(doubts[::-1])


def least_squares(history: MixingHistory, doubts: np.ndarray | float = 0.0) -> np.ndarray:
    """γ. `doubts` are the errors of the residual's steps."""
    if not history.residual_steps:
        return np.zeros(0, np.float32)
    products = np.sum(in_stretches(_products, history.residual, *history.residual_steps), axis=0)
    if history.change is not None and history.change_steps:
        rows = [0, *range(-len(history.change_steps), 0)]
        changes = np.sum(in_stretches(_products, history.change, *history.change_steps), axis=0)
        products[np.ix_(rows, rows)] += CHANGE_WEIGHT**2 * changes
    gram = products[1:, 1:] + np.eye(len(products) - 1) * np.square(doubts)
    norms = np.sqrt(gram.diagonal()) + 1e-30
    target = products[0, 1:] / norms
    return (np.linalg.lstsq(gram / norms / norms[:, None], target, rcond=1e-6)[0] / norms).astype(np.float32)


def _products(*fields: np.ndarray) -> np.ndarray:
    rows, products = [field.astype(np.float32, copy=False) for field in fields], np.empty((len(fields),) * 2)
    for i, row in enumerate(rows):
        products[i, : i + 1] = products[: i + 1, i] = [row @ other for other in rows[: i + 1]]
    return products
