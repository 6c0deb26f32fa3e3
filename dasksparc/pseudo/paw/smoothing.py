"""Smooth continuations of an atom's functions into its sphere, as polynomials in r²."""

from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from dasksparc.pseudo.paw.mesh import gauss
from dasksparc.pseudo.pseudo_atom import spherical_bessel
from dasksparc.pseudo.radial import resample

MATCHED = 5  # how many of a smooth wave's value and derivatives join the true wave's
FREE_TERMS = 0.65  # for each radian of the wavenumber across the radius; more would make the projectors rough
STEEPNESS = 24  # the power of the wavenumber with which the stencil's error grows
WAVE_STEP = 0.2  # 1/Bohr
WINDOW = 5.0  # Bohr beyond the sphere, over which a wave is brought to zero before its spectrum is taken


def taylor(radii: np.ndarray, values: np.ndarray, radius: float, terms: int) -> Polynomial:
    """The polynomial in r² that has a function's value and first derivatives at a radius."""
    near = np.searchsorted(radii, radius) + np.arange(-10, 10)
    fit = Polynomial.fit(radii[near] ** 2 - radius**2, values[near], 9).convert()
    return fit.cutdeg(terms - 1)(Polynomial([-(radius**2), 1]))


def continued(radii: np.ndarray, values: np.ndarray, radius: float, terms: int) -> np.ndarray:
    return np.where(radii < radius, taylor(radii, values, radius, terms)(np.minimum(radii, radius) ** 2), values)


def softest(radii: np.ndarray, waves: np.ndarray, l: int, radius: float, wavenumber: float) -> list[Polynomial]:
    """P of r^l P(r²) for each wave: the continuation that has least kinetic energy near and above a wavenumber.

    The aim is that of Rappe, Rabe, Kaxiras and Joannopoulos, Phys. Rev. B 41, 1227. The norm is free, but for a
    penalty that keeps the first wave's from growing: its compensation charge would else make the density negative.
    """
    (inside, around), (volumes, _), (transform_in, transform_around) = _spectra(l, radius, wavenumber)
    joined = [taylor(radii, wave / radii**l, radius, MATCHED) for wave in waves]
    edge = Polynomial([1, -1 / radius**2]) ** MATCHED
    free = [edge * Chebyshev.basis(n, [0, radius**2]).convert(kind=Polynomial)
            for n in range(round(FREE_TERMS * wavenumber * radius))]
    fixed, basis = (np.array([inside**l * p(inside**2) for p in own]).T for own in (joined, free))
    spectra = transform_in @ fixed + transform_around @ _tail(radii, waves, around, radius).T
    norm = volumes @ resample(radii, waves[0], inside) ** 2
    for penalty in np.append(0, np.geomspace(1e-4, 10, 200)):
        damping = penalty * np.sqrt(volumes)[:, None]
        weights = np.linalg.lstsq(np.vstack([transform_in @ basis, damping * basis]),
                                  -np.vstack([spectra, damping * fixed]))[0]
        if volumes @ (fixed + basis @ weights)[:, 0] ** 2 < norm:
            break
    return [sum((weight * p for weight, p in zip(own, free, strict=True)), start)
            for own, start in zip(weights.T, joined, strict=True)]


def short_wave_energy(radii: np.ndarray, wave: np.ndarray, l: int, radius: float, wavenumber: float) -> float:
    """The kinetic energy near and above the wavenumber that the softest continuation of a wave is left with."""
    (inside, around), _, (transform_in, transform_around) = _spectra(l, radius, wavenumber)
    [polynomial] = softest(radii, wave[None], l, radius, wavenumber)
    spectrum = transform_in @ (inside**l * polynomial(inside**2))
    spectrum += transform_around @ _tail(radii, wave, around, radius)
    return float(spectrum @ spectrum) * WAVE_STEP / np.pi


def _tail(radii: np.ndarray, waves: np.ndarray, around: np.ndarray, radius: float) -> np.ndarray:
    return resample(radii, waves, around) * np.exp(-((1.35 * (around - radius) / WINDOW) ** 10))


@cache
def _spectra(l: int, radius: float, wavenumber: float) -> tuple[list[np.ndarray], ...]:
    """Points inside and around the sphere, their r² dr, and the matrices from values there to the weighted spectrum."""
    q = np.arange(0.1, 5 * wavenumber, WAVE_STEP)
    weight = q**2 / np.sqrt(1 + (wavenumber / q) ** STEEPNESS)
    points, volumes, matrices = [], [], []
    for start, length, count in (0, radius, 80), (radius, WINDOW, 200):
        x, w = gauss(count)
        points.append(r := start + length * (x + 1) / 2)
        volumes.append(r**2 * w * length / 2)
        matrices.append(weight[:, None] * spherical_bessel(l, np.outer(q, r)) * volumes[-1])
    return points, volumes, matrices
