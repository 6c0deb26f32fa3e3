"""A meta-GGA where one orbital makes all of a spin's density, so that x = τ - |∇n|²/8n is next to nothing.

TPSS, B95 and the Minnesota functionals turn on x/τ. Where such an orbital is flat, as at the middle of H₂, that is 0/0.
∂e/∂τ has a pole there, the grid sees a kinetic energy of either sign, and the SCF falls into it. So where τ is far
below the uniform gas's, the density gets a slope r along a fourth axis. That raises σ and τ, and leaves x as it is:

    e = e(n, σ + r², x)          r²/8n = ¼ τ_0 (1 - τ/τ_0)⁴ for τ < τ_0

Orbitals have x ≥ 0, but mixing and interpolation go below that. A cut would be a kink, so e goes on as its own mirror
image, 2 e(0) - e(-x). The derivatives are those of e with both changes.

n, x and τ have a row for each spin. With two spins σ has libxc's three rows.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

Values = list[np.ndarray]  # e, and then its derivatives by each argument
Function = Callable[[np.ndarray, np.ndarray, np.ndarray], Values]

UNIFORM = 0.3 * (3 * np.pi**2) ** (2 / 3)  # τ of the uniform gas, over n^(5/3)
FLAT = 0.3  # τ_0, as a share of that
EMPTY = 1e-30  # electrons/Bohr³


def without_poles(function: Function, n: np.ndarray, sigma: np.ndarray, tau: np.ndarray) -> Values:
    """`function` takes n, σ and τ, and is only asked about x ≥ 0."""
    some = n.clip(EMPTY)
    least = sigma[::2] / (8 * some)
    e, by_n, by_sigma, by_tau = _mirrored(partial(_softened, function), n, sigma, tau - least)
    by_sigma[::2] -= by_tau / (8 * some)
    return [e, by_n + by_tau * least / some, by_sigma, by_tau]


def _softened(function: Function, n: np.ndarray, sigma: np.ndarray, excess: np.ndarray) -> Values:
    some, scale = n.clip(EMPTY), FLAT * UNIFORM * len(n) ** (2 / 3)
    least, limit = sigma[::2] / (8 * some), scale * some ** (5 / 3)
    tau = least + excess
    depth, unit = (1 - tau / limit).clip(0), np.sqrt(2 * scale) * n ** (4 / 3)
    slope = unit * depth**2
    products = slope**2 if len(n) == 1 else slope[[0, 0, 1]] * slope[[0, 1, 1]]
    e, by_n, by_sigma, by_tau = function(n, sigma + products, tau + slope**2 / (8 * some))
    by_tau *= n > 0
    by_slope = (2 * by_sigma[::2] + by_tau / (4 * some)) * slope + (by_sigma[1] * slope[::-1] if len(n) == 2 else 0)
    through_depth = -2 * by_slope * unit * depth / limit
    by_n += (4 / 3 * by_slope * slope - by_tau * slope**2 / (8 * some) - 5 / 3 * through_depth * tau) / some
    by_tau += through_depth
    by_sigma[::2] += by_tau / (8 * some)
    return [e, by_n - by_tau * least / some, by_sigma, by_tau]


def _mirrored(function: Function, n: np.ndarray, sigma: np.ndarray, excess: np.ndarray) -> Values:
    values = function(n, sigma, abs(excess))
    if (below := np.flatnonzero((excess < 0).any(axis=0))).size:
        excess = excess[:, below]
        edge = function(n[:, below], sigma[:, below], excess.clip(0))
        edge[3] *= excess >= 0
        values[3][:, below] *= np.where(excess < 0, -1, 1)
        for whole, part in zip(values, edge, strict=True):
            whole[..., below] = 2 * part - whole[..., below]
    return values
