"""Anderson mixing of a field x whose residual is f = x_out - x.

    γ = argmin ‖f - ΔF γ‖          x' = x - ΔX γ + β P (f - ΔF γ)

Kerker's P = max(k² / (k² + k₀²), floor) damps the long waves by which charge sloshes across a cluster.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dasksparc.physics.grid import Grid, transform

KERKER_FLOOR = 0.1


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
    kerker: float  # k₀ in 1/Bohr; 0 for no preconditioner

    def remember(self, history: History | None, field: np.ndarray, residual: np.ndarray) -> History:
        if history is None:
            return History(field, residual)
        input_steps = *history.input_steps, (field - history.input).astype(np.float32)
        residual_steps = *history.residual_steps, (residual - history.residual).astype(np.float32)
        return History(field, residual, input_steps[-self.depth :], residual_steps[-self.depth :])

    def next_input(self, history: History, caution: float = 1.0) -> np.ndarray:
        """`caution` scales the weight down."""
        residual = history.residual.astype(np.float32)
        move = np.zeros_like(residual)
        gammas = _least_squares(history.residual_steps, residual)
        for gamma, input_step, residual_step in zip(gammas, history.input_steps, history.residual_steps, strict=True):
            move -= gamma * input_step
            residual -= gamma * residual_step
        move += np.float32(caution * self.weight) * self._precondition(residual)
        return history.input + move

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """On the charge only; the magnetisation does not slosh."""
        if not self.kerker:
            return residual
        cosines, damping = self._kerker
        return residual - transform([c.T for c in cosines], damping * transform(cosines, residual.mean(axis=0)))

    @cached_property
    def _kerker(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Cosine transforms, in which the total charge is one mode and so is conserved, and 1 - P."""
        cosines, squares = [], []
        for n, h in zip(self.grid.shape, self.grid.spacing, strict=True):
            waves = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5))
            cosines.append((waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(np.float32))
            squares.append((np.pi * np.arange(n) / (n * h)) ** 2)
        k2 = squares[0][:, None, None] + squares[1][:, None] + squares[2]
        return cosines, (1 - np.maximum(k2 / (k2 + self.kerker**2), KERKER_FLOOR)).astype(np.float32)


def _least_squares(steps: tuple[np.ndarray, ...], residual: np.ndarray) -> np.ndarray:
    if not steps:
        return np.zeros(0, np.float32)
    gram = np.zeros((len(steps), len(steps)))
    for i, j in zip(*np.tril_indices(len(steps)), strict=True):
        gram[i, j] = gram[j, i] = np.vdot(steps[i], steps[j])
    norms = np.sqrt(gram.diagonal()) + 1e-30
    target = np.array([np.vdot(step, residual) for step in steps]) / norms
    return (np.linalg.lstsq(gram / norms / norms[:, None], target, rcond=1e-6)[0] / norms).astype(np.float32)
