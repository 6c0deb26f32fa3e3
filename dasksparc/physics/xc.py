"""Exchange and correlation of the valence and core densities together.

    E_xc = ∫ e(n, σ)        V_xc = ∂e/∂n - ∇·(2 ∂e/∂σ ∇n)

Both derivatives are the grid's, so V_xc is the exact derivative of the discrete energy.
"""

import numpy as np

from dasksparc.kernels import functionals
from dasksparc.physics.grid import Grid, common, grown, part_of

KINDS = {"lda": functionals.PW92, "lda_pz": functionals.PZ81, "pbe": functionals.PBE}


def halo_depth(xc: str, grid: Grid) -> int:
    """A gradient and then a divergence, behind one halo."""
    return 2 * grid.halo if xc == "pbe" else 0


def pointwise(xc: str, density: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """e, ∂e/∂n and ∂e/∂σ. `density` has a row per spin; `sigma` has |∇n|², after |∇n↑|² and |∇n↓|² if there are two."""
    e, by_n, by_sigma = np.zeros(density.shape[1:]), np.zeros(density.shape), np.zeros(sigma.shape)
    n, s, dn, ds = (np.ascontiguousarray(a).reshape(len(a), -1) for a in (density, sigma, by_n, by_sigma))
    evaluate = functionals.unpolarised if len(density) == 1 else functionals.polarised
    evaluate(KINDS[xc], n, s, e.reshape(-1), dn, ds)
    return e, by_n, by_sigma


def exchange_correlation(
    xc: str, grid: Grid, planes: range, haloed: range, density: np.ndarray
) -> tuple[np.ndarray, float]:
    """V_xc for each spin on a slab, and the slab's share of E_xc, from the density with its halo."""
    spins = len(density)
    if xc != "pbe":
        e, potential, _ = pointwise(xc, density, np.zeros((2 * spins - 1, *density.shape[1:])))
        return potential, e.sum() * grid.node_volume

    middle = common(grown(planes, grid.halo), haloed)
    slopes = grid.gradient(density, grid.slab(haloed), grid.slab(middle))
    if spins == 2:
        slopes = [np.concatenate([slope, slope.sum(axis=0, keepdims=True)]) for slope in slopes]
    sigma = slopes[0] ** 2 + slopes[1] ** 2 + slopes[2] ** 2
    e, by_n, by_sigma = pointwise(xc, density[:, part_of(middle, haloed)], sigma)

    own = part_of(planes, middle)
    potential = by_n[:, own].copy()
    by_sigma *= 2
    for axis, flux in enumerate(slopes):
        flux *= by_sigma
        flux = flux if spins == 1 else flux[:2] + flux[2]
        have, want = (middle, planes) if axis == 0 else (grid.box[axis],) * 2
        potential -= grid.derivative(flux if axis == 0 else flux[:, own], axis, have, want)
    return potential, e[own].sum() * grid.node_volume
