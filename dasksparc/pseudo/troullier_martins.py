"""One channel's nodeless orbital and screened potential: Troullier and Martins, Phys. Rev. B 43, 1993 (1991).

Inside the radius, R = r^l exp p(r) with p even and of degree 12. Its seven coefficients conserve the norm, join p and
four derivatives to the all-electron orbital, and give the potential no curvature at the nucleus.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.legendre import leggauss
from scipy.optimize import brentq
from scipy.special import logsumexp, perm

from dasksparc.errors import InputError
from dasksparc.pseudo.all_electron import Atom, Orbital, running_integral
from dasksparc.pseudo.configuration import LETTERS
from dasksparc.pseudo.radial import resample

_POWERS = np.arange(0, 13, 2)


@dataclass(frozen=True, eq=False)
class Channel:
    l: int
    radius: float  # Bohr
    exponent: Polynomial  # p(r)
    atom: Atom = field(repr=False)
    reference: Orbital  # the all-electron orbital, positive at the radius

    def orbital(self, radii: np.ndarray) -> np.ndarray:
        inner, outer = self._split(radii)
        outside = resample(self.atom.radii, self.reference.values, outer)
        return np.concatenate([inner**self.l * np.exp(self.exponent(inner)), outside])

    def screened_potential(self, radii: np.ndarray) -> np.ndarray:
        """The radial equation solved for V."""
        inner, outer = self._split(radii)
        slope = self.exponent.deriv()
        inside = (self.l + 1) * Polynomial(slope.coef[1:])(inner) + (slope.deriv()(inner) + slope(inner) ** 2) / 2
        return np.concatenate([self.reference.level + inside, resample(self.atom.radii, self.atom.potential, outer)])

    def _split(self, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return radii[radii < self.radius], radii[radii >= self.radius]


def pseudise(atom: Atom, reference: Orbital, l: int, radius: float) -> Channel:
    value, slope, _ = _derivatives(atom.radii, reference.values, radius)
    v0, v1, v2 = _derivatives(atom.radii, atom.potential, radius)
    norm = _derivatives(atom.radii, running_integral(atom.radii, (atom.radii * reference.values) ** 2), radius)[0]
    # The radial equation, p'' = 2 (V - ε) - p'² - k p'/r, and its derivatives give the higher ones of p.
    r, k = radius, 2 * (l + 1)
    p0 = np.log(abs(value) / r**l)
    p1 = slope / value - l / r
    p2 = 2 * (v0 - reference.level) - p1**2 - k * p1 / r
    p3 = 2 * v1 - 2 * p1 * p2 - k * (p2 / r - p1 / r**2)
    p4 = 2 * v2 - 2 * (p2**2 + p1 * p3) - k * (p3 / r - 2 * p2 / r**2 + 2 * p1 / r**3)

    # In t = r/radius, the coefficient of t² fixes that of t⁴, and the five others follow linearly.
    joins = np.array([p0, p1, p2, p3, p4]) * r ** np.arange(5)
    derivatives = perm(_POWERS, np.arange(5)[:, None])  # of each power, at t = 1
    free = [0, 3, 4, 5, 6]
    nodes, weights = leggauss(48)
    t = (nodes + 1) / 2
    powers, measure = t[:, None] ** _POWERS, weights / 2 * t**k * r ** (k + 1)

    def coefficients(second: float) -> np.ndarray:
        result = np.array([0, second, -(second**2) / (2 * l + 5), 0, 0, 0, 0])
        result[free] = np.linalg.solve(derivatives[:, free], joins - derivatives @ result)
        return result

    def excess(second: float) -> float:
        return float(logsumexp(2 * powers @ coefficients(second) + np.log(measure)) - np.log(norm))

    # Of several roots the smallest gives the smoothest potential, so the search goes outward from zero.
    sign = np.sign(excess(0))
    for far in (side * size for size in np.arange(0.25, 60, 0.25) for side in (1, -1)):
        if np.sign(excess(far)) != sign:
            series = np.zeros(_POWERS[-1] + 1)
            series[_POWERS] = coefficients(brentq(excess, far - np.copysign(0.25, far), far, xtol=1e-14)) / r**_POWERS
            return Channel(l, r, Polynomial(series), atom, Orbital(reference.level, np.sign(value) * reference.values))
    raise InputError(f"No {LETTERS[l]} orbital conserves the norm within {radius:g} Bohr. Try a larger radius.")


def _derivatives(radii: np.ndarray, values: np.ndarray, radius: float) -> tuple[float, float, float]:
    middle = int(np.searchsorted(radii, radius))
    near = slice(middle - 6, middle + 6)
    fit = Polynomial.fit(radii[near], values[near], 8)
    return float(fit(radius)), float(fit.deriv()(radius)), float(fit.deriv(2)(radius))
