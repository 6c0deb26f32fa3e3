"""The spherical all-electron atom in the LDA or with PBE, non-relativistic or scalar-relativistic.

On the mesh x = ln r, the radial equation of Koelling and Harmon, J. Phys. C 10, 3107 (1977), is self-adjoint:

    -d/dx (r/2M dR/dx) + r l(l+1)/2M R + r³ V R = ε r³ R,      M = 1 + (ε - V)/2c², or 1 without relativity.

Staggered sixth-order differences make it a banded eigenproblem. The density comes from the large component alone.
"""

from dataclasses import dataclass, field

import numpy as np
from ase.data import atomic_numbers
from scipy.linalg import eigh_tridiagonal, solve_banded

from dasksparc.errors import InputError
from dasksparc.functionals import libxc
from dasksparc.pseudo.anderson import RadialAnderson
from dasksparc.pseudo.configuration import LETTERS, Configuration, spell
from dasksparc.pseudo.lda import lda

_LIGHT = 137.035999  # the speed of light
_DX = 0.0125
_INNERMOST, _OUTERMOST = 1e-7, 80.0  # Bohr; the first is divided by Z
_SLOPE = np.array([-9, 125, -2250, 2250, -125, 9]) / 1920  # d/dx midway between the middle two of six points
_MIDWAY = np.array([3, -25, 150, 150, -25, 3]) / 256
_INTERVAL = np.array([11, -93, 802, 802, -93, 11]) / 1440  # ∫ between the middle two
_CENTRAL = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_THIN, _NUCLEUS = 1e-11, 300.0  # a density, and a multiple of the first radius, below which gradients are only noise
_BAND = len(_SLOPE) - 1


@dataclass(frozen=True, eq=False)
class Orbital:
    level: float  # Ha
    values: np.ndarray = field(repr=False)  # R(r)


@dataclass(frozen=True, eq=False)
class Atom:
    radii: np.ndarray = field(repr=False)
    potential: np.ndarray = field(repr=False)  # Ha: nucleus, Hartree and exchange-correlation
    orbitals: dict[tuple[int, int], Orbital]  # the occupied ones, by (n, l)
    energy: float  # Ha
    relativistic: bool

    def bound_state(self, n: int, l: int) -> Orbital:
        """A level near or above zero belongs to the mesh's sphere, not to the atom."""
        return bound_state(self.radii, self.potential, n, l, self.relativistic)

    def scattering_state(self, l: int, level: float, reach: float) -> Orbital:
        """The solution at any energy that is regular at the nucleus. It holds inside `reach`, and is not normalised."""
        points = np.searchsorted(self.radii, reach) + 4 * _BAND
        radii, potential = self.radii[:points], self.potential[:points]
        bands = _bands(radii, potential - level, l, _inverse_mass(potential, level, self.relativistic))
        values = np.zeros_like(self.radii)
        values[:points] = solve_banded((_BAND, _BAND), bands, np.arange(points) == points - 1)
        return Orbital(level, values)


def logarithmic_mesh(charge: float) -> np.ndarray:
    return np.exp(np.arange(np.log(_INNERMOST / charge), np.log(_OUTERMOST), _DX))


def integral(radii: np.ndarray, function: np.ndarray) -> float:
    """∫ f dr, for a function that vanishes at both ends of the mesh."""
    return float(_DX * function @ radii)


def running_integral(radii: np.ndarray, function: np.ndarray) -> np.ndarray:
    """∫ f dr from the nucleus to each radius."""
    return _DX * np.cumsum(np.convolve(function * radii, _INTERVAL)[2:-3])


def hartree(radii: np.ndarray, density: np.ndarray) -> np.ndarray:
    shells = running_integral(radii, 4 * np.pi * radii * density)
    return running_integral(radii, 4 * np.pi * radii**2 * density) / radii + shells[-1] - shells


def slope(radii: np.ndarray, function: np.ndarray) -> np.ndarray:
    """df/dr. The function is taken as flat beyond both ends of the mesh."""
    return np.correlate(np.pad(function, 3, mode="edge"), _CENTRAL) / (_DX * radii)


def pbe(radii: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy per electron, and the potential."""
    gradient = slope(radii, density)
    parts = [libxc.component(name).evaluate([density, gradient**2]) for name in ("gga_x_pbe", "gga_c_pbe")]
    by_density, by_sigma = np.sum([derivatives for _, derivatives in parts], axis=0)
    fade = np.exp(-_THIN / (density + 1e-100)) * -np.expm1(-((radii / radii[0] / _NUCLEUS) ** 2))
    return parts[0][0] + parts[1][0], by_density - slope(radii, 2 * radii**2 * by_sigma * gradient * fade) / radii**2


def solve_atom(element: str, configuration: Configuration, relativistic: bool, xc: str = "lda") -> Atom:
    charge = atomic_numbers[element]
    radii = logarithmic_mesh(charge)
    occupied = {shell: electrons for shell, electrons in configuration.items() if electrons}
    # The start is Thomas and Fermi's atom, roughly, with one electron left out so that every shell is bound.
    unscreened = 1 / (1 + 0.6 * np.cbrt(charge) * radii) ** 2
    screening = max(sum(occupied.values()) - 1, 0) * (1 - unscreened) / radii
    orbitals: dict[tuple[int, int], Orbital] = {}
    mixer = RadialAnderson(0.4)
    for _ in range(150):
        potential = screening - charge / radii
        orbitals = {
            (n, l): bound_state(radii, potential, n, l, relativistic, orbitals[n, l].level if orbitals else 0.0)
            for n, l in occupied
        }
        density = np.sum([occupied[shell] * orbitals[shell].values ** 2 for shell in occupied], axis=0) / (4 * np.pi)
        electrostatic = hartree(radii, density)
        xc_energy, xc_potential = pbe(radii, density) if xc == "pbe" else lda(density)
        residual = electrostatic + xc_potential - screening
        radial_density = 4 * np.pi * radii**2 * density
        if integral(radii, residual**2 * radial_density) < (1e-14 if xc == "pbe" else 1e-18) * charge:
            break
        screening = mixer.next(screening, residual, radii / (1 + radii**2))
    else:
        raise InputError(
            f"The {element} atom does not become self-consistent as {spell(occupied)}. "
            "Take some charge out of its outermost shell."
        )
    for (n, l), orbital in orbitals.items():
        if orbital.level > -0.005:
            raise InputError(f"{element} as {spell(occupied)} does not bind its {n}{LETTERS[l]} shell. Leave it empty.")
    energy = sum(occupied[shell] * orbitals[shell].level for shell in occupied)
    energy += integral(radii, radial_density * (electrostatic / 2 + xc_energy - screening))
    return Atom(radii, potential, orbitals, energy, relativistic)


def bound_state(
    radii: np.ndarray, potential: np.ndarray, n: int, l: int, relativistic: bool, guess: float = 0.0
) -> Orbital:
    """The state with n - l - 1 nodes, normalised. The `guess` of its level enters only the relativistic mass."""
    weight = radii**3
    # Second-order differences give a tridiagonal matrix, whose Sturm sequence cannot pick the wrong state.
    inverse_mass = _inverse_mass(potential, guess, relativistic)
    stiffness = radii * inverse_mass / 2
    links = np.sqrt(stiffness[1:] * stiffness[:-1]) / _DX**2
    diagonal = np.append(links, links[-1]) + np.append(0, links) + l * (l + 1) * stiffness
    level = eigh_tridiagonal(
        diagonal / weight + potential,
        -links / np.sqrt(weight[1:] * weight[:-1]),
        eigvals_only=True,
        select="i",
        select_range=(n - l - 1, n - l - 1),
        tol=1e-6,
    )[0]
    values = np.exp(-np.sqrt(2 * abs(level)) * radii) * radii ** (n - 1.0)
    for iteration in range(20):  # inverse iteration, with Newton's method on the level
        inverse_mass = _inverse_mass(potential, level, relativistic)
        bands = _bands(radii, potential - level, l, inverse_mass)
        source = weight * values
        values = solve_banded((_BAND, _BAND), bands, source, check_finite=False)
        norm = values**2 @ weight
        shift = values @ source / norm
        values /= np.sqrt(_DX * norm)
        if relativistic:  # a higher level makes the electron heavier, which takes back part of the shift
            shift /= 1 + _DX * (values**2 * weight) @ (1 - inverse_mass)
        if iteration:  # the first vector is too rough to improve on the tridiagonal level
            level += shift
            if abs(shift) < 1e-10 * max(1, abs(level)):
                break
    return Orbital(float(level), values)


def _inverse_mass(potential: np.ndarray, level: float, relativistic: bool) -> np.ndarray:
    return 1 / (1 + (level - potential) / (2 * _LIGHT**2)) if relativistic else np.ones_like(potential)


def _bands(radii: np.ndarray, potential: np.ndarray, l: int, inverse_mass: np.ndarray) -> np.ndarray:
    """The equation's left side in LAPACK's banded layout. R is flat inside the mesh and zero beyond it."""
    points, stiffness = len(radii), radii * inverse_mass / 2
    # Link k lies midway between nodes k and k + 1, and its slope draws on nodes k - 2 to k + 3.
    links = np.convolve(np.pad(stiffness, (2, 3), mode="edge"), _MIDWAY, mode="valid") / _DX**2
    slopes = np.repeat(_SLOPE[:, None], points, axis=1)
    for link in range(2):
        slopes[2 - link, link] += slopes[: 2 - link, link].sum()
        slopes[: 2 - link, link] = 0
    padded = np.zeros((2 * _BAND + 1, points + _BAND))
    for i in range(_BAND + 1):
        for j in range(_BAND + 1):
            padded[_BAND + i - j, j : j + points] += links * slopes[i] * slopes[j]
    bands = padded[:, 2 : 2 + points]
    bands[_BAND] += l * (l + 1) * stiffness + radii**3 * potential
    return bands
