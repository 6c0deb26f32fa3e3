"""The radial mesh of a PAW atom: Gauss's points in its sphere, crowded at the nucleus, and in a shell around."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

SHELL, SHELL_POINTS = 2.0, 20  # Bohr; the shell holds the tails of the compensation charges

gauss = cache(legendre.leggauss)


@dataclass(frozen=True)
class SphereMesh:
    radius: float
    inner: int  # points
    crowding: float  # κ of r ∝ exp(κt) - 1, for t from 0 to 1

    @cached_property
    def radii(self) -> np.ndarray:
        inside, around = ((gauss(count)[0] + 1) / 2 for count in (self.inner, SHELL_POINTS))
        return np.append(self.radius * np.expm1(self.crowding * inside) / np.expm1(self.crowding),
                         self.radius + SHELL * around)

    @cached_property
    def weights(self) -> np.ndarray:
        """For ∫ f dr."""
        return np.append(gauss(self.inner)[1], gauss(SHELL_POINTS)[1]) * self._stretch

    @cached_property
    def running(self) -> np.ndarray:
        """The matrix that gives ∫ f dr from the nucleus to each point."""
        matrix = np.zeros((len(self.radii),) * 2)
        matrix[self.inner :, : self.inner] = self.weights[: self.inner]
        for part, count in (slice(self.inner), self.inner), (slice(self.inner, None), SHELL_POINTS):
            x = gauss(count)[0]
            integrals = legendre.legvander(x, count) @ legendre.legint(np.eye(count), lbnd=-1)
            matrix[part, part] = integrals @ np.linalg.inv(legendre.legvander(x, count - 1)) * self._stretch[part]
        return matrix

    @property
    def _stretch(self) -> np.ndarray:
        """dr/dx, for x from -1 to 1."""
        inside = self.crowding * (self.radii[: self.inner] + self.radius / np.expm1(self.crowding))
        return np.append(inside, np.full(SHELL_POINTS, SHELL)) / 2

    def coulomb(self, l: int, charges: np.ndarray) -> np.ndarray:
        """The Coulomb energies between the charges f(r) Y_lm, for each pair of rows f."""
        r = self.radii
        half = (charges * self.weights * r ** (1 - l)) @ self.running @ (charges * r ** (l + 2)).T
        return 4 * np.pi / (2 * l + 1) * (half + half.T)
