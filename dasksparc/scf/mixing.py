"""Anderson mixing of a field x whose residual is f = x_out - x.

    γ = argmin ‖f - ΔF γ‖          x' = x - ΔX γ + β P (f - ΔF γ)

The preconditioner P damps the long waves by which charge sloshes across a cluster.

Where the orbitals make an operator, x_out depends on them too, and they cannot be mixed. The change c of their density
is then a second residual, and γ minimises w² ‖c - ΔC γ‖² as well. Else it would trust steps that the orbitals misled.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dasksparc.physics.grid.mesh import Grid
from dasksparc.scf.preconditioner import screened
from dasksparc.threads import in_stretches

FIRST_LONG_STEP = 200.0  # residuals
CHANGE_WEIGHT = 0.5  # w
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


@dataclass(frozen=True)
class Anderson:
    grid: Grid
    weight: float
    depth: int
    screening: float  # the preconditioner's strength; 0 for none
    spins: int = 1  # x is flat, and begins with so many densities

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

    def next_input(self, history: MixingHistory, caution: float = 1.0) -> np.ndarray:
        """`caution` scales the weight down."""
        best = best_point(history)
        residual = best.residual
        if self.screening:  # of the charge only: the magnetisation does not slosh
            densities, changes = (x[: self.spins * self.grid.size].reshape(-1, *self.grid.shape)
                                  for x in (best.input, residual))
            charge, change = (reduce(np.add, rows) for rows in (densities, changes))  # one row is not copied
            changes -= screened(self.grid, charge, change, self.screening, 1 / len(changes))
        weight = np.float32(caution * self.weight)
        in_stretches(lambda field, change: np.add(field, weight * change, out=field), best.input, residual)
        return best.input


def _step(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    step = np.empty(start.shape, np.float32)
    in_stretches(np.subtract, end, start, step)
    return step


def best_point(history: MixingHistory) -> MixingHistory:
    """The combination of past inputs with the least residual."""
    best = MixingHistory(np.empty(history.input.shape), np.empty(history.input.shape, np.float32))
    gammas = _least_squares(history)

    def combine(out: np.ndarray, last: np.ndarray, *steps: np.ndarray) -> None:
        move = np.zeros(len(out), np.float32)
        for gamma, step in zip(gammas, steps, strict=True):
            move += gamma * step
        np.subtract(last, move, out=out)

    in_stretches(combine, best.input, history.input, *history.input_steps)
    in_stretches(combine, best.residual, history.residual, *history.residual_steps)
    return best


def within_trust_radius(history: MixingHistory, proposal: np.ndarray, downhill: bool) -> np.ndarray:
    """Anderson's proposal, cut to a safe length.

    With `downhill`, a step against the residual, which leads to a saddle point, gives way to one along the residual.
    """
    step, slope = proposal - history.input, np.linalg.norm(history.residual)
    length = np.linalg.norm(step) + 1e-300
    allowed = min(length, TRUST_RADIUS * np.linalg.norm(history.input) + slope)
    if not downhill or np.vdot(step, history.residual) >= 0:
        return history.input + allowed / length * step
    return history.input + np.clip(allowed / slope, 1, 2) * history.residual


def long_step(here: MixingHistory, before: MixingHistory | None) -> np.ndarray:
    """A long step down a flat, curved valley, such as the turning of an open shell against the grid.

    Anderson's method stalls there, since any step along the valley first raises the residual. Once it has stalled,
    the residual points downhill. The secant through the last two such points says how far to go.
    """
    slope = np.linalg.norm(here.residual)
    length = FIRST_LONG_STEP
    if before is not None:
        step, change = here.input - before.input, here.residual - before.residual
        length = max(length, 4 * np.linalg.norm(step) / slope)
        if (curvature := -np.vdot(step, change)) > 0:
            length = min(length, np.vdot(step, step) / curvature)
    length = min(length, TRUST_RADIUS * np.linalg.norm(here.input) / slope)
    return here.input + length * here.residual


def _least_squares(history: MixingHistory) -> np.ndarray:
    if not history.residual_steps:
        return np.zeros(0, np.float32)
    products = np.sum(in_stretches(_products, history.residual, *history.residual_steps), axis=0)
    if history.change is not None and history.change_steps:
        rows = [0, *range(-len(history.change_steps), 0)]
        changes = np.sum(in_stretches(_products, history.change, *history.change_steps), axis=0)
        products[np.ix_(rows, rows)] += CHANGE_WEIGHT**2 * changes
    gram = products[1:, 1:]
    norms = np.sqrt(gram.diagonal()) + 1e-30
    target = products[0, 1:] / norms
    return (np.linalg.lstsq(gram / norms / norms[:, None], target, rcond=1e-6)[0] / norms).astype(np.float32)


def _products(*fields: np.ndarray) -> np.ndarray:
    rows, products = [field.astype(np.float32, copy=False) for field in fields], np.empty((len(fields),) * 2)
    for i, row in enumerate(rows):
        products[i, : i + 1] = products[: i + 1, i] = [row @ other for other in rows[: i + 1]]
    return products
