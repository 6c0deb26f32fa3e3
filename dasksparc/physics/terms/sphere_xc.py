"""Exchange and correlation in a PAW atom's sphere: of the true density there, less that of the smooth one.

    n = n_core + Σ D_ij φ_i φ_j          τ = τ_core + ½ Σ D_ij ∇φ_i·∇φ_j

With φ = R(r) Y(θ, φ), each of n, ∇n and τ is a short sum of products of a radial and an angular function.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dasksparc.functionals.names import functional
from dasksparc.physics.grid.directions import directions
from dasksparc.physics.terms.functionals import integrand
from dasksparc.physics.terms.tame import reach, tame_share, tamed_integrand
from dasksparc.pseudo.paw.augmentation import Augmentation

DEGREES = {1: 9, 2: 13, 3: 19}  # of the rule for the directions, by the highest l of the projectors
OPEN_SHELL_DEGREE = 6  # more with spin, since a spin density may have nodes


@dataclass(frozen=True, eq=False)
class SphereQuadrature:
    """Points are (radii, directions). The radii are the sphere's twice: for the true functions, then the smooth."""

    membership: np.ndarray  # (pairs of radial functions, entries of D)
    angular: np.ndarray  # (entries, 4 × directions): Y Y, its slopes along θ and φ, and ∇Y·∇Y
    radial: np.ndarray  # (5, radii, pairs): R R, its slope, R R / r, ½ R' R' and ½ R R / r²
    cores: np.ndarray  # (3, radii, 1)
    weights: np.ndarray  # negative for the smooth functions
    tame: np.ndarray | None  # t at each point, for a meta-GGA with poles

    def integrate(self, xc: str, matrices: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy, and its derivative by each spin's D."""
        spins, rung, (product, rise, over_r, stretch, turn) = len(matrices), functional(xc).rung, self.radial
        angular = self.angular[:, : (1, 3, 4)[rung] * (count := self.weights.shape[1])]
        sums = (self.membership * matrices.reshape(spins, 1, -1)) @ angular
        plain, *others = np.moveaxis(sums.reshape(*sums.shape[:2], -1, count), 2, 0)
        density = [product @ plain + self.cores[0] / spins]
        if rung:
            density += [rise @ plain + self.cores[1] / spins, over_r @ others[0], over_r @ others[1]]
        tau = stretch @ plain + turn @ others[2] + self.cores[2] / spins if rung == 2 else None
        slopes = np.array(density)
        if tau is None or self.tame is None:
            e, _ = integrand(xc, slopes, tau)
        else:
            e, _ = tamed_integrand(xc, slopes, tau, self.tame)
        slopes *= self.weights
        by_sums = [product.T @ slopes[0]]
        if rung:
            by_sums = [by_sums[0] + rise.T @ slopes[1], over_r.T @ slopes[2], over_r.T @ slopes[3]]
        if tau is not None:
            by_sums[0] += stretch.T @ (tau * self.weights)
            by_sums.append(turn.T @ (tau * self.weights))
        by_entries = (np.concatenate(by_sums, axis=2) @ angular.T * self.membership).sum(axis=1)
        return float(np.vdot(e, self.weights)), by_entries.reshape(matrices.shape)


@lru_cache(maxsize=64)
def sphere_quadrature(own: Augmentation, spins: int, tamed: bool) -> SphereQuadrature:
    """If `tamed`, it goes on beyond the sphere as far as t does."""
    rule = directions(DEGREES[own.momenta.max()] + OPEN_SHELL_DEGREE * (spins - 1))
    inner = max(own.mesh.inner, int(np.searchsorted(own.mesh.radii, reach(own.radius))) * tamed)
    rows, count = np.repeat(range(len(own.momenta)), 2 * own.momenta + 1), len(own.momenta)
    first, second = np.triu_indices(count)
    low, high = np.minimum.outer(rows, rows).ravel(), np.maximum.outer(rows, rows).ravel()
    y, slopes = (np.concatenate([kind(l) for l in own.momenta]) for kind in (rule.harmonics, rule.slopes))
    across = y[:, None, None] * slopes
    angular = np.concatenate([(y[:, None] * y)[:, :, None], across + across.swapaxes(0, 1),
                              np.einsum("itp,jtp->ijp", slopes, slopes)[:, :, None]], axis=2)
    r = np.tile(own.mesh.radii[:inner], 2)
    values, rises = np.concatenate(own.waves[..., :inner], axis=-1)
    product = values[first] * values[second]
    radial = [product, rises[first] * values[second] + values[first] * rises[second], product / r,
              rises[first] * rises[second] / 2, product / (2 * r**2)]
    volumes = np.outer([1, -1], own.mesh.weights[:inner]).ravel() * r**2
    tame = np.outer(tame_share(r, own.radius) * (volumes < 0), np.ones(len(rule.weights))) if tamed else None
    return SphereQuadrature(((first[:, None] == low) & (second[:, None] == high)).astype(float),
                            angular.reshape(len(rows) ** 2, -1), np.swapaxes(radial, 1, 2),
                            np.concatenate(own.cores[..., :inner], axis=1)[..., None],
                            np.outer(volumes, rule.weights), tame)
