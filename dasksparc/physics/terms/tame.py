"""Near a PAW nucleus, the smooth density has a GGA in the place of a meta-GGA that has poles.

    e = (1 - t) e_meta + t (1 - a) e_PBE          a is the share of exact exchange

The grid adds this energy and the atom's sphere takes it out again, so any functional would do. But the two see the
shortest waves differently, and such a meta-GGA responds to those so strongly that the SCF would run after the
difference. The true density in the sphere always has the meta-GGA itself.
"""

import numpy as np

from dasksparc.functionals.names import functional
from dasksparc.physics.grid.special import erfc
from dasksparc.physics.terms.functionals import integrand

MIDDLE = 0.75  # of the sphere's radius: where t is a half
BLUR = 0.2  # Bohr
FAINT = 1e-7  # t


def tame_share(r: np.ndarray, radius: float) -> np.ndarray:
    """t, at these distances from an atom whose sphere has that radius."""
    middle = MIDDLE * radius
    return (erfc((r - middle) / BLUR) - erfc((r + middle) / BLUR)) / 2


def reach(radius: float) -> float:
    return MIDDLE * radius + 3.6 * BLUR


def tamed_integrand(xc: str, density: np.ndarray, tau: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `integrand`, with t at each point. Returns e and ∂e/∂t."""
    near = share > FAINT
    t, scale = share[near], 1 - sum(functional(xc).exact_exchange[:2])
    tame, slopes = integrand("pbe", density[:, :, near])
    e, by_share = integrand(xc, density, tau)[0], np.zeros(share.shape)
    by_share[near] = scale * tame - e[near]
    density[:, :, near] += t * (scale * slopes - density[:, :, near])
    tau[:, near] *= 1 - t
    return e + share * by_share, by_share
