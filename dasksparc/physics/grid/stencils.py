"""Finite-difference weights, for unit spacing."""

from functools import cache, lru_cache
from math import factorial

import numpy as np

TAYLOR_TERMS = 3  # which a fitted stencil keeps, so that its error still falls as the sixth power of the spacing
SPECTRUM = 7.0  # a wave k counts in the fit as exp(-7 k), about as it does in an orbital on its default grid
NARROW_SPECTRUM = 0.7  # likewise for the relative error of a narrowed stencil


@cache
def stencil(order: int, times: int) -> np.ndarray:
    """Weights of the first or second derivative at 0, 1, ... order/2 nodes ahead, for unit spacing (paper, §3.1)."""
    n = order // 2
    ahead = [
        times * (-1) ** (p + 1) * factorial(n) ** 2 / (p**times * factorial(n - p) * factorial(n + p))
        for p in range(1, n + 1)
    ]
    return np.array([-2 * sum(ahead) if times == 2 else 0.0, *ahead])


@lru_cache(maxsize=256)
def difference_matrix(order: int, times: int, rows: int, columns: int, shift: int = 0) -> np.ndarray:
    """The stencil as a banded matrix whose row i is centred on column i + shift."""
    ahead = np.arange(columns) - np.arange(rows)[:, None] - shift
    weights = np.append(stencil(order, times), 0.0)[np.minimum(abs(ahead), order // 2 + 1)]
    return weights * np.sign(ahead) if times == 1 else weights


@cache
def fitted_stencil(order: int) -> np.ndarray:
    """Weights of the second derivative that are accurate over the band of waves, and not only for the longest.

    A stencil multiplies a wave by a polynomial in s = sin²(k/2). Taylor's weights cut off the series of -k² in s, which
    leaves short waves too little kinetic energy. Here the last terms are fitted to the rest of the series.
    """
    n = order // 2
    kept = max(TAYLOR_TERMS, n - 6)  # more free terms than that would be ill-conditioned
    if n <= kept:
        return stencil(order, 2)
    k = (np.arange(256) + 0.5) * np.pi / 256
    powers = np.sin(k[:, None] / 2) ** (2 * np.arange(1, n + 1))
    series = np.array([2 * 4**p * factorial(p - 1) ** 2 / factorial(2 * p) for p in range(1, n + 1)])
    weight = np.exp(-SPECTRUM * k)
    series[kept:] += np.linalg.lstsq(powers[:, kept:] * weight[:, None], (k**2 - powers @ series) * weight)[0]
    return -np.cos(np.outer(np.arange(n + 1), k)) @ (powers @ series) / len(k)


def narrowed(weights: np.ndarray, halo: int) -> np.ndarray:
    """A second derivative with fewer weights, whose error is a small share of the given one's for every wave.

    It is exact for the longest waves, and never the larger for the shortest, so that a bound on the spectrum holds.
    """
    if len(weights) <= halo + 1:
        return weights
    k = (np.arange(256) + 0.5) * np.pi / 256
    cosines = np.cos(np.outer(np.arange(len(weights)), k))
    wanted, powers = weights[0] - 2 * weights @ cosines, np.sin(k[:, None] / 2) ** (2 * np.arange(1, halo + 1))
    weight = np.exp(-NARROW_SPECTRUM * k) / wanted
    terms = np.linalg.lstsq(powers[:, 1:] * weight[:, None], (wanted - 4 * powers[:, 0]) * weight)[0]
    terms[-1] -= max(4 + terms.sum() - wanted[-1], 0)
    return -cosines[: halo + 1] @ (powers @ [4, *terms]) / len(k)
