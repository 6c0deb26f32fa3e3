"""Anderson's extrapolation, for the self-consistency of spherical atoms."""

import numpy as np


class RadialAnderson:
    def __init__(self, weight: float, history: int = 6) -> None:
        self._weight, self._history = weight, history
        self._mixed: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []

    def next(self, trial: np.ndarray, residual: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """The next trial, given that this one came back changed by `residual`, whose size is |metric residual|."""
        self._mixed = [*self._mixed[-self._history :], trial + self._weight * residual]
        self._errors = [*self._errors[-self._history :], metric * residual]
        if len(self._mixed) == 1:
            return self._mixed[0]
        mixed, errors = np.array(self._mixed), np.array(self._errors)
        changes = errors[-1] - errors[:-1]
        gram = changes @ changes.T
        gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-9) + 1e-300
        shares = np.linalg.solve(gram, changes @ errors[-1])
        return mixed[-1] - shares @ (mixed[-1] - mixed[:-1])
