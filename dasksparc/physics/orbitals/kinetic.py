"""The kinetic energy density τ = ½ Σ g |Dψ|², and the first derivative D that it and its operator share."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from dasksparc.physics.grid.mesh import Grid, along
from dasksparc.physics.grid.stencils import SPECTRUM, TAYLOR_TERMS, stencil


def slope_weights(grid: Grid) -> np.ndarray:
    """For each axis, at 1, 2, ... nodes ahead."""
    return (_fitted(grid.order) if grid.fitted else stencil(grid.order, 1)[1:]) / np.array(grid.spacing)[:, None]


def slope_matrices(grid: Grid) -> list[np.ndarray]:
    ahead = (np.tensordot(weights, [np.eye(n, k=q + 1) for q in range(len(weights))], 1)
             for n, weights in zip(grid.shape, slope_weights(grid), strict=True))
    return [matrix - matrix.T for matrix in ahead]


@cache
def _fitted(order: int) -> np.ndarray:
    """Like `fitted_stencil`: the mix of Taylor's stencils, up to this order, that suits the band best."""
    n = order // 2
    halos = range(min(max(TAYLOR_TERMS, n - 4), n), n + 1)
    taylor = np.array([np.pad(stencil(2 * m, 1)[1:], (0, n - m)) for m in halos])
    k = (np.arange(256) + 0.5) * np.pi / 256
    responses, weight = 2 * np.sin(np.outer(k, np.arange(1, n + 1))), k * np.exp(-SPECTRUM * k)
    changes = taylor[:-1] - taylor[-1]
    mix = np.linalg.lstsq(responses @ changes.T * weight[:, None], (k - responses @ taylor[-1]) * weight)[0]
    return taylor[-1] + mix @ changes


def kinetic_density(grid: Grid, orbitals: Iterable[tuple[float, np.ndarray]], dtype: np.dtype) -> np.ndarray:
    """From pairs of an occupation and an orbital (nx, ny, nz) with ∫ψ² = 1."""
    total, matrices = np.zeros(grid.shape), [matrix.astype(dtype) for matrix in slope_matrices(grid)]
    for occupation, orbital in orbitals:
        total += occupation / 2 * sum(np.square(along(axis, matrix, orbital)) for axis, matrix in enumerate(matrices))
    return total
