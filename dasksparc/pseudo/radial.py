"""Functions of the radius alone: interpolation, and the limit at the nucleus."""

import numpy as np

_POINTS = 6


def resample(radii: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`values` (..., radii) at the `wanted` radii, by the polynomial through the six nearest points of any mesh."""
    first = np.clip(np.searchsorted(radii, wanted) - _POINTS // 2, 0, len(radii) - _POINTS)
    near = first + np.arange(_POINTS)[:, None]  # (6, wanted)
    nodes, table = radii[near], values[..., near]
    for order in range(1, _POINTS):  # Neville's scheme
        low, high = nodes[:-order], nodes[order:]
        table = ((wanted - low) * table[..., 1:, :] - (wanted - high) * table[..., :-1, :]) / (high - low)
    return table[..., 0, :]


def even_limit(values: np.ndarray) -> float:
    """f(0) of an even function, from f(h), f(2h) and f(3h) in values[1:4]."""
    return float(1.5 * values[1] - 0.6 * values[2] + 0.1 * values[3])
