"""Makes a PAW data set from the all-electron atom with PBE.

    χ_i = (ε_i - T - Ṽ) φ̃_i          p = the combinations of the χ that are dual to the φ̃

So the smooth Hamiltonian has each φ̃_i as a solution at ε_i (Vanderbilt, Phys. Rev. B 41, 7892). The ion's local
potential is Ṽ less that of the smooth electrons and their compensation charge (Kresse and Joubert, Phys. Rev. B 59,
1758).
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property

import numpy as np
from ase.data import atomic_numbers
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag
from scipy.special import erf

from dasksparc.pseudo import pseudo_atom
from dasksparc.pseudo.all_electron import Atom, hartree, integral, pbe, running_integral, slope, solve_atom
from dasksparc.pseudo.configuration import ground_configuration
from dasksparc.pseudo.paw.augmentation import Augmentation
from dasksparc.pseudo.paw.files import paw_bytes
from dasksparc.pseudo.paw.mesh import SHELL, SphereMesh
from dasksparc.pseudo.paw.recipes import Recipe, WaveChoice
from dasksparc.pseudo.paw.smoothing import WINDOW, continued, short_wave_energy, softest
from dasksparc.pseudo.radial import resample

STEP = 0.01  # Bohr, of the tables
WIDTHS, NARROWEST = 3.2, 0.42  # of the compensation charge: in the sphere's radius, and at least in Bohr
SHORT_WAVE_ENERGY = 6e-5  # Ha, that the smooth atom may have near and above its wavenumber
PHASE = 2.9  # radians that a recipe's wave turns from node to node, on about the grid that the data set needs
CORE_TERMS = POTENTIAL_TERMS = 4


@dataclass(frozen=True, eq=False)
class PartialWaves:
    """The waves of one l, in the combinations whose projectors are orthonormal."""

    l: int
    true: np.ndarray  # these three on the atom's mesh
    smooth: np.ndarray
    projectors: np.ndarray
    occupations: np.ndarray
    hamiltonian: np.ndarray  # ⟨φ|T + V|φ⟩ - ⟨φ̃|T + Ṽ|φ̃⟩


@cache
def _atom(element: str, relativistic: bool) -> Atom:
    return solve_atom(element, ground_configuration(element), relativistic, "pbe")


def least_wavenumber(recipe: Recipe) -> float:
    atom = _atom(recipe.element, recipe.relativistic)
    for wavenumber in np.arange(6, 16, 0.2):
        energies = (electrons * short_wave_energy(atom.radii, atom.orbitals[n, l].values, l, recipe.radius, wavenumber)
                    for (n, l), electrons in recipe.valence.items())
        if sum(energies) < SHORT_WAVE_ENERGY:
            break
    return round(float(wavenumber), 1)


@cache
def _partial_waves(
    recipe: Recipe, l: int, choice: WaveChoice
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Polynomial]]:
    """Their electrons, energies, true values and smooth continuations. The bound ones come first."""
    atom = _atom(recipe.element, recipe.relativistic)
    bound = {shell: electrons for shell, electrons in recipe.valence.items() if shell[1] == l}
    orbitals = [atom.orbitals[shell] for shell in bound]
    while len(orbitals) < choice.count:
        level = max(orbitals[-1].level + choice.spread / recipe.radius**2, 0.0) if orbitals else choice.first_level
        orbitals.append(atom.scattering_state(l, level, recipe.radius + WINDOW))
    true = np.array([orbital.values for orbital in orbitals])
    free = true[len(bound) :]
    free /= abs(free * atom.radii * (atom.radii < recipe.radius)).max(axis=1, keepdims=True)
    return (np.pad(list(bound.values()), (0, len(free))), np.array([orbital.level for orbital in orbitals]),
            true, softest(atom.radii, true, l, recipe.radius, recipe.wavenumber))


class Generator:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.atom = recipe, _atom(recipe.element, recipe.relativistic)
        self.r, self.number = self.atom.radii, atomic_numbers[recipe.element]
        self.core = {shell: electrons for shell, electrons in ground_configuration(recipe.element).items()
                     if shell not in recipe.valence}
        self.screened = continued(self.r, self.atom.potential, recipe.radius, POTENTIAL_TERMS)
        bump = (1 - (self.r / recipe.radius) ** 2).clip(0) ** POTENTIAL_TERMS
        self.screened += recipe.deepening * self.screened[0] * bump
        self.width = round(max(recipe.radius / WIDTHS, NARROWEST), 3)
        heavy = math.log(self.number)
        self.mesh = SphereMesh(recipe.radius, 8 * round(3 + heavy), round(1 + 1.6 * heavy, 1))
        self._sphere = SphereMesh(recipe.radius, 200, 14.0)  # for integrals that must end at the sphere

    def file(self) -> bytes:
        recipe, channels, r = self.recipe, self.channels, self.r
        valence = sum(recipe.valence.values())
        density = np.sum([(c.occupations @ c.smooth * c.smooth).sum(axis=0) for c in channels], axis=0) / (4 * np.pi)
        charge = sum(np.vdot(c.occupations, self._inside(c.true) - self._inside(c.smooth)) for c in channels)
        true_ion = hartree(r, self.cores[0, 0]) - self.number / r
        bare = self.screened - hartree(r, density) - pbe(r, density + self.cores[1, 0])[1]
        bare = np.where(r > recipe.radius, true_ion + charge / r, bare)
        one_body = [c.hamiltonian - self._inside(c.true, self.atom.potential - true_ion)
                    + self._inside(c.smooth, self.screened - bare) for c in channels]
        waves = np.array([np.vstack([getattr(c, kind) for c in channels]) for kind in ("true", "smooth")])
        slopes = np.apply_along_axis(lambda wave: slope(r, wave), -1, waves)
        reach = max(recipe.radius + 5 * self.width, r[self.cores[0, 0] > 1e-10].max(initial=0))
        table = STEP * np.arange(round(reach / STEP) + 1)
        core_energy, core_core_exchange = self._core_energies()
        augmentation = Augmentation(
            mesh=self.mesh,
            momenta=np.array([c.l for c in channels for _ in c.true]),
            width=self.width,
            waves=resample(r, np.stack([waves, slopes], axis=1), self.mesh.radii),
            cores=resample(r, self.cores, self.mesh.radii),
            one_body=block_diag(*one_body),
            core_exchange=block_diag(*(self._core_exchange(c.l, c.true) for c in channels)),
            occupations=block_diag(*(c.occupations for c in channels)),
            screened_matrix=block_diag(*(c.hamiltonian for c in channels)),
            screened=self._tabulated(self.screened, pseudo_atom.RADII),
            core_tau=self._tabulated(self.cores[1, 2], table),
            core_energy=core_energy,
            core_core_exchange=core_core_exchange,
            energy=self.atom.energy,
        )
        projectors = self._tabulated(np.vstack([c.projectors for c in channels]), table[table < recipe.radius - 1e-9])
        return paw_bytes(
            augmentation, element=recipe.element, recipe=asdict(recipe), valence=valence, step=STEP,
            spacing=round(PHASE / recipe.wavenumber, 3),
            local=self._tabulated(bare - charge * erf(r / self.width) / r, table), projectors=projectors,
            core_density=self._tabulated(self.cores[1, 0], table),
        )

    @cached_property
    def channels(self) -> list[PartialWaves]:
        return [self._channel(l) for l in range(len(self.recipe.channels))]

    @cached_property
    def cores(self) -> np.ndarray:
        """As in `Augmentation`. The smooth τ is von Weizsäcker's, with the true one's excess over that continued."""
        r, radius, true = self.r, self.recipe.radius, np.zeros((3, len(self.r)))
        if not self.core:
            return np.array([true, true])
        for (n, l), electrons in self.core.items():
            wave = self.atom.orbitals[n, l].values
            rise = slope(r, wave)
            kinetic = (rise**2 + l * (l + 1) * (wave / r) ** 2) / 2
            true += electrons / (4 * np.pi) * np.array([wave**2, 2 * wave * rise, kinetic])
        density = continued(r, true[0], radius, CORE_TERMS)
        excess = (true[2] - true[1] ** 2 / (8 * true[0] + 1e-100)) / (true[0] + 1e-100)
        rise = slope(r, density)
        tau = rise**2 / (8 * density + 1e-100) + density * continued(r, excess, radius, 3).clip(0)
        return np.array([true, np.where(r < radius, [density, rise, tau], true)])

    def _channel(self, l: int) -> PartialWaves:
        recipe, r, inside = self.recipe, self.r, self.r < self.recipe.radius
        bare = replace(recipe, deepening=0.0, channels=())  # so that all trials share the waves
        electrons, levels, true, polynomials = _partial_waves(bare, l, recipe.channels[l])
        squares = np.minimum(r, recipe.radius) ** 2
        smooth = np.where(inside, [r**l * p(squares) for p in polynomials], true)
        kinetic = [-(r**l) * ((2 * l + 3) * p.deriv() + Polynomial([0, 2]) * p.deriv(2))(squares) for p in polynomials]
        chi = np.where(inside, (levels[:, None] - self.screened) * smooth - kinetic, 0)
        mixed = self._inside(smooth, right=chi)
        hamiltonian = mixed + (self._inside(true) - self._inside(smooth)) * levels
        projectors = np.linalg.solve(mixed.T, chi)
        norms, vectors = np.linalg.eigh(self._inside(projectors))
        turn, back = (vectors / np.sqrt(norms)).T, (vectors * np.sqrt(norms)).T
        occupations = np.diag(electrons)
        return PartialWaves(l, back @ true, back @ smooth, turn @ projectors, turn @ occupations @ turn.T,
                       back @ (hamiltonian + hamiltonian.T) @ back.T / 2)

    def _inside(
        self, left: np.ndarray, potential: np.ndarray | float = 1.0, right: np.ndarray | None = None
    ) -> np.ndarray:
        """⟨left|potential|right⟩ over the sphere."""
        count, points = np.searchsorted(self.r, self.recipe.radius), self._sphere.radii[: self._sphere.inner]
        a, b = (resample(self.r[:count], rows[:, :count], points) for rows in
                (left * self.r, (left if right is None else right) * potential * self.r))
        return a * self._sphere.weights[: len(points)] @ b.T

    def _tabulated(self, values: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Of a smooth function, whose values nearest the nucleus are less sure than their limit."""
        first = np.searchsorted(self.r, STEP / 2)
        table = resample(self.r[first:], values[..., first:], radii)
        near = STEP * np.arange(1, 4)
        table[..., 0] = resample(self.r, values, near) @ [1.5, -0.6, 0.1]
        return table

    def _core_exchange(self, l: int, waves: np.ndarray) -> np.ndarray:
        """-Σ (φ_i c|c φ_j) over the core's orbitals c of one spin."""
        r, matrix = self.r, np.zeros((len(waves), len(waves)))
        for (n, other), _ in self.core.items():
            charges = waves * self.atom.orbitals[n, other].values * (r < self.recipe.radius + SHELL)
            for k in range(abs(l - other), l + other + 1, 2):
                inner = [running_integral(r, row * r ** (k + 2)) for row in charges]
                half = np.array([[integral(r, row * r ** (1 - k) * below) for below in inner] for row in charges])
                matrix -= (2 * other + 1) * _three_j_squared(l, k, other) * (half + half.T)
        return matrix

    def _core_energies(self) -> tuple[float, float]:
        r, density, orbitals = self.r, self.cores[0, 0], self.atom.orbitals
        felt = hartree(r, density) / 2 - self.number / r - self.atom.potential
        levels = sum(electrons * orbitals[shell].level for shell, electrons in self.core.items())
        exchange = sum(electrons / 2 * self._core_exchange(l, orbitals[n, l].values[None]).item()
                       for (n, l), electrons in self.core.items())
        return float(levels + integral(r, 4 * np.pi * r**2 * density * felt)), float(exchange)


def _three_j_squared(*momenta: int) -> float:
    """Wigner's symbol with all m zero, for an even sum."""
    half, factorial = sum(momenta) // 2, math.factorial
    ratio = factorial(half) / math.prod(factorial(half - l) for l in momenta)
    return math.prod(factorial(2 * (half - l)) for l in momenta) / factorial(2 * half + 1) * ratio**2
