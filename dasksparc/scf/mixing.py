"""Anderson mixing of a field x whose residual is f = x_out - x.

    γ = argmin ‖f - ΔF γ‖          x' = x - ΔX γ + β P (f - ΔF γ)

The preconditioner P damps the long waves by which charge sloshes across a cluster.
"""

from dataclasses import dataclass

import numpy as np

from dasksparc.grid.mesh import Grid
from dasksparc.scf.preconditioner import screened

FIRST_LONG_STEP = 200.0  # residuals
TRUST_RADIUS = 0.03  # relative to the field: about 15° for a p electron


@dataclass(frozen=True, eq=False)
class History:
    """The last input and residual, and the steps that led there. Steps need only relative precision: single."""

    input: np.ndarray
    residual: np.ndarray
    input_steps: tuple[np.ndarray, ...] = ()
    residual_steps: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True)
class Anderson:
    grid: Grid
    weight: float
    depth: int
    screening: float  # the preconditioner's strength; 0 for none
    spins: int | None = None  # the rows that are densities, if others follow

    def remember(self, history: History | None, field: np.ndarray, residual: np.ndarray) -> History:
        if history is None:
            return History(field, residual)
        input_steps = *history.input_steps, (field - history.input).astype(np.float32)
        residual_steps = *history.residual_steps, (residual - history.residual).astype(np.float32)
        return History(field, residual, input_steps[-self.depth :], residual_steps[-self.depth :])

    def next_input(self, history: History, caution: float = 1.0) -> np.ndarray:
        """`caution` scales the weight down."""
        best = best_point(history)
        residual = best.residual
        if self.screening:  # of the charge only: the magnetisation does not slosh
            rows = slice(self.spins)
            residual[rows] -= screened(self.grid, best.input[rows].sum(axis=0), residual[rows].mean(axis=0),
                                       self.screening)
        return best.input + np.float32(caution * self.weight) * residual


def best_point(history: History) -> History:
    """The combination of past inputs with the least residual."""
    residual = history.residual.astype(np.float32)
    move = np.zeros_like(residual)
    gammas = _least_squares(history.residual_steps, residual)
    for gamma, input_step, residual_step in zip(gammas, history.input_steps, history.residual_steps, strict=True):
        move -= gamma * input_step
        residual -= gamma * residual_step
    return History(history.input + move, residual)


def within_trust_radius(history: History, proposal: np.ndarray, downhill: bool) -> np.ndarray:
    """Anderson's proposal, cut to a safe length.

    With `downhill`, a step against the residual, which leads to a saddle point, gives way to one along the residual.
    """
    step, slope = proposal - history.input, np.linalg.norm(history.residual)
    length = np.linalg.norm(step) + 1e-300
    allowed = min(length, TRUST_RADIUS * np.linalg.norm(history.input) + slope)
    if not downhill or np.vdot(step, history.residual) >= 0:
        return history.input + allowed / length * step
    return history.input + np.clip(allowed / slope, 1, 2) * history.residual


def long_step(here: History, before: History | None) -> np.ndarray:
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


def _least_squares(steps: tuple[np.ndarray, ...], residual: np.ndarray) -> np.ndarray:
    if not steps:
        return np.zeros(0, np.float32)
    gram = np.zeros((len(steps), len(steps)))
    for i, j in zip(*np.tril_indices(len(steps)), strict=True):
        gram[i, j] = gram[j, i] = np.vdot(steps[i], steps[j])
    norms = np.sqrt(gram.diagonal()) + 1e-30
    target = np.array([np.vdot(step, residual) for step in steps]) / norms
    return (np.linalg.lstsq(gram / norms / norms[:, None], target, rcond=1e-6)[0] / norms).astype(np.float32)
