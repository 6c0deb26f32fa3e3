"""A meta-GGA where one spin has next to none of the density, as throughout a hydrogen atom.

What mixing and interpolation leave of that spin is noise, whose τ and ∇n have nothing to do with its n. Its
correlation with the other spin turns on their ratios, with derivatives of any size. There it counts as in the LDA:

    e = w e(n↑, n↓) + (1 - w) [e(n↑, 0) + e_LDA(n↑, n↓) - e_LDA(n↑, 0)]

w rises smoothly from 0 to 1 with n↓/n↑, and likewise with the spins exchanged.
"""

import numpy as np

from dasksparc.physics.kernels import functionals
from dasksparc.physics.terms.one_orbital import Function, Values

NOISE, ENOUGH = 0.005, 0.04  # of the other spin's density: where w is 0, and where it is 1


def with_scarce_spin_local(function: Function, n: np.ndarray, sigma: np.ndarray, tau: np.ndarray) -> Values:
    values, low, high = function(n, sigma, tau), n.min(axis=0), n.max(axis=0)
    if not (scarce := np.flatnonzero((low > 0) & (low < ENOUGH * high))).size:
        return values
    n, sigma, tau, low, high = (each[..., scarce] for each in (n, sigma, tau, low, high))
    major = n == high
    masks = [1, major, major[[0, 0, 1]] & major[[0, 1, 1]], major]
    alone = function(n * major, sigma * masks[2], tau * major)
    local = [part * mask for part, mask in zip(alone, masks, strict=True)]
    (both, by_both), (one, by_one) = _lda(n), _lda(n * major)
    local[0] += both - one
    local[1] += by_both - by_one * major
    rise = ((low / high - NOISE) / (ENOUGH - NOISE)).clip(0)
    weight, slope = rise**3 * (10 - 15 * rise + 6 * rise**2), 30 * (rise * (1 - rise)) ** 2 / (ENOUGH - NOISE)
    through_weight = (values[0][scarce] - local[0]) * slope / high * np.where(major, -low / high, 1)
    for whole, part in zip(values, local, strict=True):
        whole[..., scarce] = part + weight * (whole[..., scarce] - part)
    values[1][:, scarce] += through_weight
    return values


def _lda(n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    e, by_n, sigma = np.zeros(n.shape[1]), np.zeros(n.shape), np.zeros((3, n.shape[1]))
    functionals.polarised(functionals.PW92, np.ascontiguousarray(n), sigma, e, by_n, sigma.copy())
    return e, by_n
