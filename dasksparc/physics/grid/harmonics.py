"""Real solid harmonics r^l Y_lm, as polynomials in x, y and z."""

from functools import cache

import numpy as np

from dasksparc.physics.grid.mesh import along, transform

L_MAX = 6


@cache
def solid_harmonics(l: int) -> np.ndarray:
    """c[m, a, b, c] multiplies x^a y^b z^c in r^l Y_lm, for the 2l + 1 orthonormal real Y_lm."""
    return _racah(l)[:, : l + 1, : l + 1, : l + 1] * np.sqrt((2 * l + 1) / (4 * np.pi))


@cache
def _racah(l: int) -> np.ndarray:
    """By recurrence in l, for m = -l ... l, normalised to 4π / (2l + 1)."""
    table = np.zeros((2 * l + 1, *[L_MAX + 1] * 3))
    if l == 0:
        table[0, 0, 0, 0] = 1
        return table

    def times(axis: int, polynomial: np.ndarray, power: int = 1) -> np.ndarray:
        return np.roll(polynomial, power, axis)

    below = _racah(l - 1)
    sine, cosine = below[0] * (l > 1), below[-1]
    scale = np.sqrt((2 * l - 1) / (2 * l) * (2 if l == 1 else 1))
    table[0] = scale * (times(1, cosine) + times(0, sine))
    table[-1] = scale * (times(0, cosine) - times(1, sine))
    for m in range(1 - l, l):
        term = (2 * l - 1) * times(2, below[m + l - 1])
        if abs(m) < l - 1:
            r2_times = sum(times(axis, _racah(l - 2)[m + l - 2], 2) for axis in range(3))
            term -= np.sqrt((l - 1) ** 2 - m * m) * r2_times
        table[m + l] = term / np.sqrt(l * l - m * m)
    return table


def powers(offsets: list[np.ndarray], degree: int) -> list[np.ndarray]:
    return [np.vander(x, degree + 1, increasing=True) for x in offsets]


def polynomial_on(offsets: list[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """Polynomials, given by their last three axes, on a box of nodes."""
    return transform(powers(offsets, coefficients.shape[-1] - 1), coefficients)


def differentiated(coefficients: np.ndarray, axis: int) -> np.ndarray:
    """The derivative of those polynomials along x, y or z."""
    return along(axis, np.diag(np.arange(1.0, coefficients.shape[-1]), 1), coefficients)


def polynomial_at(points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The same at any points (points, 3), which become the last axis."""
    x, y, z = powers(list(points.T), coefficients.shape[-1] - 1)
    return np.einsum("...abp,pa,pb->...p", coefficients @ z.T, x, y)
