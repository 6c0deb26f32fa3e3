"""The exchange-correlation energy per volume e, and its derivatives, at any points."""

import numpy as np

from dasksparc.kernels import functionals

KINDS = {"lda": functionals.PW92, "lda_pz": functionals.PZ81, "pbe": functionals.PBE}


def needs_gradient(xc: str) -> bool:
    return xc == "pbe"


def pointwise(xc: str, density: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """e, ∂e/∂n and ∂e/∂σ. `density` has a row per spin; `sigma` has |∇n|², after |∇n↑|² and |∇n↓|² if there are two."""
    e, by_n, by_sigma = np.zeros(density.shape[1:]), np.zeros(density.shape), np.zeros(sigma.shape)
    n, s, dn, ds = (np.ascontiguousarray(a).reshape(len(a), -1) for a in (density, sigma, by_n, by_sigma))
    evaluate = functionals.unpolarised if len(density) == 1 else functionals.polarised
    evaluate(KINDS[xc], n, s, e.reshape(-1), dn, ds)
    return e, by_n, by_sigma


def integrand(xc: str, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """e, and its derivatives by `density`, which they overwrite. That is (components, spins, ...): n, and then ∇n."""
    spins, slopes = density.shape[1], density[1:]
    sigma = np.einsum("as...,as...->s...", slopes, slopes)
    if spins == 2:
        total = slopes.sum(axis=1, keepdims=True)
        sigma = np.concatenate([sigma, np.einsum("as...,as...->s...", total, total)])
    e, density[0], by_sigma = pointwise(xc, density[0], sigma)
    by_sigma *= 2
    slopes *= by_sigma[:spins]
    if spins == 2:
        slopes += by_sigma[2] * total
    return e, density
