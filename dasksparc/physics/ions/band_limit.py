"""Radial functions without the short waves that a grid would mistake for long ones.

A sum over the nodes counts a wave q as if it were q - 2π/h, with a phase that depends on where the atom lies.
"""

import numpy as np

from dasksparc.physics.grid.special import erfc
from dasksparc.pseudo.pseudo_atom import spherical_bessel

STEP = 0.01  # Bohr, of the tables that are made here
CUT_WIDTH = 0.13  # of a low pass, as a share of its edge
ALIASED = 0.3  # the share of a wave's directions that alias onto a long one


def radii(radius: float) -> np.ndarray:
    return STEP * np.arange(round(radius / STEP) + 1)


def low_pass(l: int, values: np.ndarray, step: float, edge: float, radius: float) -> np.ndarray:
    """f(r) of f Y_lm, with a smooth cut at the wavenumber `edge`, on `radii(radius)`."""
    waves = _waves(edge * (1 + 4 * CUT_WIDTH), (radius + step * len(values)) / 2)
    kept = _spectrum(l, values, step, waves) * erfc((waves / edge - 1) / CUT_WIDTH) / 2
    return spherical_bessel(l, np.outer(radii(radius), waves)) @ (kept * waves**2) * (2 / np.pi * (waves[1] - waves[0]))


def confined_low_pass(l: int, values: np.ndarray, step: float, spacing: float, radius: float) -> np.ndarray:
    """For each row, the function within `radius` whose sum with an orbital on the nodes best gives its integral.

    A fit by least squares, in the manner of King-Smith, Payne and Lin, Phys. Rev. B 44, 13063. An error at the wave q
    counts as much as an orbital has of q, and all of q counts as much as an orbital has of its alias.
    """
    waves, r = _waves(3.5 * np.pi / spacing, 2 * radius), radii(radius)
    x = waves * spacing / np.pi
    signal, alias = _orbital_power(x), ALIASED * _orbital_power(np.maximum(2 - x, 0))
    own = np.pi / r[-1] * (np.arange(1, 2 * r[-1] / spacing + 1) + l / 2)
    basis = spherical_bessel(l, np.outer(own, r)) * (1 - (r / r[-1]) ** 2) ** 2
    weight = (waves + 1 / radius) * np.sqrt(signal + alias)
    target = _spectrum(l, values, step, waves) * signal / (signal + alias)
    return np.linalg.lstsq((_spectrum(l, basis, STEP, waves) * weight).T, (target * weight).T, rcond=1e-9)[0].T @ basis


def _orbital_power(x: np.ndarray) -> np.ndarray:
    """A model of an orbital's spectrum on its default grid, by the wavenumber's share of π/h."""
    return np.exp(-12 * x**1.5)


def _waves(highest: float, radius: float) -> np.ndarray:
    """Dense enough to integrate over, for functions within that radius."""
    step = 0.8 * np.pi / radius
    return np.arange(step / 2, highest, step)


def _spectrum(l: int, values: np.ndarray, step: float, waves: np.ndarray) -> np.ndarray:
    r = step * np.arange(values.shape[-1])
    return (values * r**2 * step) @ spherical_bessel(l, np.outer(r, waves))
