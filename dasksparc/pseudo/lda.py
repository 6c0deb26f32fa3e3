"""The unpolarised local density approximation for atoms, in numpy alone so that start-up compiles nothing.

Slater's exchange and the correlation of Perdew and Wang, Phys. Rev. B 45, 13244 (1992), equation 10.
"""

import numpy as np

_A, _ALPHA, _BETA = 0.031091, 0.21370, (7.5957, 3.5876, 1.6382, 0.49294)


def lda(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy per electron and the potential, in Ha."""
    rs = np.cbrt(3 / (4 * np.pi * np.maximum(density, 1e-30)))
    exchange = -0.75 * np.cbrt(9 / (4 * np.pi**2)) / rs
    x = np.sqrt(rs)
    b1, b2, b3, b4 = _BETA
    series = 2 * _A * x * (b1 + x * (b2 + x * (b3 + x * b4)))
    slope = _A * (b1 / x + 2 * b2 + x * (3 * b3 + 4 * b4 * x))
    logarithm = np.log1p(1 / series)
    factor = -2 * _A * (1 + _ALPHA * rs)
    correlation = factor * logarithm
    derivative = -2 * _A * _ALPHA * logarithm - factor * slope / (series * (series + 1))
    return exchange + correlation, 4 / 3 * exchange + correlation - rs / 3 * derivative
