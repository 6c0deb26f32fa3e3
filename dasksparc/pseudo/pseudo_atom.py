"""The spherical, neutral, self-consistent pseudo-atom: the SCF's first guess, so it is built for speed.

The orbitals are expanded in the spherical Bessel functions that vanish on a sphere, where the kinetic energy is
diagonal. Every integrand is even in r, so a plain sum over a uniform mesh integrates it to spectral accuracy.
The screening is LDA whatever the potential's functional, which is close enough for a guess. A PAW data set brings its
own screening.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from dasksparc.errors import InputError
from dasksparc.pseudo.anderson import RadialAnderson
from dasksparc.pseudo.configuration import valence_configuration
from dasksparc.pseudo.lda import lda
from dasksparc.pseudo.paw.augmentation import Augmentation
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.radial import even_limit, resample

STEP = 0.04  # Bohr
_INTERVALS = 400  # to a sphere of 16 Bohr
_FUNCTIONS = 96  # to a wavenumber of 19/Bohr, a plane-wave cutoff of 180 Ha; a harder potential gets twice as many
_KEPT = 22  # eigenvectors per channel in which the inner iterations work
_TOLERANCE = 2e-4  # Ha, on the screening potential weighted by the density
RADII = STEP * np.arange(_INTERVALS + 1)
_VOLUME = 4 * np.pi * STEP * RADII**2
_METRIC = RADII / (1 + RADII**2)  # the mixing attends to where the electrons are


@dataclass(frozen=True, eq=False)
class Shell:
    l: int
    level: float  # Ha
    occupation: float
    values: np.ndarray = field(repr=False)  # R(r), not r R, with ∫ R² r² dr = 1 but for any augmentation


@dataclass(frozen=True, eq=False)
class PseudoAtom:
    """Tables on the mesh r = 0, step, 2 step, ..."""

    step: float  # Bohr
    density: np.ndarray = field(repr=False)  # valence electrons/Bohr³
    shells: tuple[Shell, ...]  # the occupied ones by level, then the empty ones that take part in bonds
    energy: float  # Ha, in the LDA
    basis_size: int

    @property
    def radii(self) -> np.ndarray:
        return self.step * np.arange(len(self.density))

    def kinetic_energy_above(self, wavenumbers: np.ndarray) -> np.ndarray:
        """What a basis that ends at each of these wavenumbers would miss, in Ha."""
        above = np.zeros_like(wavenumbers)
        for shell in self.shells:
            if shell.occupation:
                own, functions = bessel_basis(shell.l, self.basis_size)
                kinetic = shell.occupation * (own * (functions @ (shell.values * STEP * RADII**2))) ** 2 / 2
                above += np.interp(wavenumbers, own, np.cumsum(kinetic[::-1])[::-1], right=0)
        return above


_solved: dict[str, PseudoAtom] = {}


def pseudo_atom(potential: Pseudopotential) -> PseudoAtom:
    if potential.checksum not in _solved and potential.augmentation:
        _solved[potential.checksum] = _augmented(potential, potential.augmentation)
    elif potential.checksum not in _solved:
        atom = _solve(potential, _FUNCTIONS)
        if atom.kinetic_energy_above(np.array([0.9 * np.pi * _FUNCTIONS / RADII[-1]]))[0] > _TOLERANCE:
            atom = _solve(potential, 2 * _FUNCTIONS)
        _solved[potential.checksum] = atom
    return _solved[potential.checksum]


@cache
def bessel_basis(l: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers q, and the orthonormal j_l(q r) on the atom's mesh, (functions, radii)."""
    zeros = np.pi * (np.arange(1, size + 1) + l / 2)
    for _ in range(6 if l else 0):  # Newton's method; at a zero, the slope of j_l is j_(l-1)
        zeros -= spherical_bessel(l, zeros) / spherical_bessel(l - 1, zeros)
    wavenumbers = zeros / RADII[-1]
    functions = spherical_bessel(l, np.outer(wavenumbers, RADII))
    return wavenumbers, functions / np.sqrt(STEP * functions**2 @ RADII**2)[:, None]


def spherical_bessel(l: int, x: np.ndarray) -> np.ndarray:
    small = x < 0.3  # where the upward recurrence cancels
    safe = np.where(small, 1.0, x)
    previous, current = np.cos(safe) / safe if l else safe, np.sin(safe) / safe
    for order in range(l):
        previous, current = current, (2 * order + 1) / safe * current - previous
    near, series = x[small], 1.0
    for term in (4, 3, 2, 1):
        series = 1 - near**2 / (2 * term * (2 * (l + term) + 1)) * series
    current[small] = near**l / np.prod(np.arange(1, 2 * l + 2, 2)) * series
    return current


def _filling(potential: Pseudopotential, binds_f: bool) -> dict[int, list[float]]:
    """For each l, the occupation of each level from the lowest."""
    filling: dict[int, list[float]] = {}
    for (_, l), electrons in valence_configuration(potential.element, potential.valence, binds_f).items():
        filling.setdefault(l, []).append(electrons)
    return filling


def _shells(states: dict[int, tuple[np.ndarray, np.ndarray]], filling: dict[int, list[float]]) -> tuple[Shell, ...]:
    shells = [Shell(l, float(level), electrons, values * np.sign(values @ RADII**4))
              for l in filling for electrons, level, values in zip(filling[l], *states[l], strict=False)]
    return tuple(sorted(shells, key=lambda shell: (shell.occupation == 0, shell.level)))


def _augmented(potential: Pseudopotential, augmentation: Augmentation) -> PseudoAtom:
    filling = _filling(potential, binds_f=True)
    states = {l: augmented_states(potential, l, _FUNCTIONS) for l in filling}
    density = _density({l: values for l, (_, values) in states.items()}, filling)
    return PseudoAtom(STEP, density, _shells(states, filling), augmentation.energy, _FUNCTIONS)


def augmented_states(potential: Pseudopotential, l: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The levels and the smooth orbitals of a PAW data set's own atom, from H ψ = λ S ψ."""
    assert (augmentation := potential.augmentation)
    (wavenumbers, functions), own = bessel_basis(l, size), np.flatnonzero(augmentation.momenta == l)
    hamiltonian = np.diag(wavenumbers**2 / 2) + (functions * (augmentation.screened * STEP * RADII**2)) @ functions.T
    overlap = np.eye(size)
    if len(own):
        r, tables = potential.radii, np.array([potential.projectors[index].values for index in own])
        bessels = spherical_bessel(l, np.outer(wavenumbers, r[: (count := np.searchsorted(r, augmentation.radius))]))
        norms = functions[:, 1] / spherical_bessel(l, wavenumbers * STEP)
        projections = norms[:, None] * bessels @ (tables * r**2 * potential.step)[:, :count].T
        hamiltonian += projections @ augmentation.screened_matrix[np.ix_(own, own)] @ projections.T
        overlap += projections @ augmentation.overlaps[np.ix_(own, own)] @ projections.T
    root = np.linalg.inv(np.linalg.cholesky(overlap))
    levels, vectors = np.linalg.eigh(root @ hamiltonian @ root.T)
    return levels[:_KEPT], vectors[:, :_KEPT].T @ root @ functions


def _solve(potential: Pseudopotential, size: int) -> PseudoAtom:
    filling = _filling(potential, any(p.l == 3 and p.energy < -0.5 for p in potential.projectors))
    local, core, ionic = _ion(potential, list(filling), size)
    occupied = [l for l in filling if any(filling[l])]

    def diagonalise(l: int, screening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        functions = bessel_basis(l, size)[1]
        levels, vectors = np.linalg.eigh(ionic[l] + (functions * ((local + screening) * STEP * RADII**2)) @ functions.T)
        return levels[:_KEPT], vectors[:, :_KEPT].T @ functions

    # Diagonalising the whole basis is the cost, so that is done two or three times, and between them the atom
    # is made self-consistent within the lowest eigenvectors.
    guess = np.exp(-2.1 * RADII)  # half its charge lies within 1.3 Bohr, as in most valence shells
    screening = _screening(guess * potential.valence / (guess @ _VOLUME), core)
    for _ in range(30):
        states = {l: diagonalise(l, screening) for l in occupied}
        density = _density({l: states[l][1] for l in occupied}, filling)
        if _mismatch(_screening(density, core) - screening, density) < 10 * _TOLERANCE:
            break
        screening = _relax(states, filling, screening, core)
    else:
        raise InputError(
            f"{potential.name} gives no self-consistent {potential.element} atom, so the file is damaged or the "
            "potential has a ghost state. Use another one."
        )

    states |= {l: diagonalise(l, screening) for l in filling if l not in occupied}
    shells = _shells(states, filling)
    energy = sum(shell.occupation * shell.level for shell in shells)
    energy += _VOLUME @ (density * (_hartree(density) / 2 - screening) + (density + core) * lda(density + core)[0])
    return PseudoAtom(STEP, density, shells, float(energy), size)


def _ion(
    potential: Pseudopotential, channels: list[int], size: int
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The local potential and core density on the atom's mesh, and each channel's kinetic plus non-local matrix."""
    radii = potential.radii
    inside = np.searchsorted(RADII, radii[-1], side="right")
    core_density = np.zeros_like(radii) if potential.core_density is None else potential.core_density
    tables = np.array([potential.local, core_density, *(projector.values for projector in potential.projectors)])
    resampled = np.zeros((len(tables), len(RADII)))
    resampled[:, :inside] = resample(radii, tables, RADII[:inside])
    local, core, *betas = resampled
    local[inside:] = -potential.valence / RADII[inside:]
    matrices = {l: np.diag(bessel_basis(l, size)[0] ** 2 / 2) for l in channels}
    for projector, beta in zip(potential.projectors, betas, strict=True):
        if projector.l in matrices:
            overlaps = bessel_basis(projector.l, size)[1] @ (beta * STEP * RADII**2)
            matrices[projector.l] += projector.energy * np.outer(overlaps, overlaps)
    return local, core, matrices


def _relax(
    states: dict[int, tuple[np.ndarray, np.ndarray]],
    filling: dict[int, list[float]],
    start: np.ndarray,
    core: np.ndarray,
) -> np.ndarray:
    """The self-consistent screening within the span of `states`, the eigenpairs for the screening `start`."""
    mixer, screening = RadialAnderson(0.6), start
    for _ in range(25):
        change = (screening - start) * STEP * RADII**2
        orbitals = {}
        for l, (levels, functions) in states.items():
            vectors = np.linalg.eigh(np.diag(levels) + (functions * change) @ functions.T)[1]
            orbitals[l] = vectors[:, : len(filling[l])].T @ functions
        density = _density(orbitals, filling)
        residual = _screening(density, core) - screening
        screening = mixer.next(screening, residual, _METRIC)
        if _mismatch(residual, density) < _TOLERANCE:
            break
    return screening


def _density(orbitals: dict[int, np.ndarray], filling: dict[int, list[float]]) -> np.ndarray:
    return np.sum([filling[l] @ values[: len(filling[l])] ** 2 for l, values in orbitals.items()], axis=0) / (4 * np.pi)


def _mismatch(residual: np.ndarray, density: np.ndarray) -> float:
    return float(np.sqrt((residual**2 * density) @ _VOLUME / (density @ _VOLUME)))


def _screening(density: np.ndarray, core: np.ndarray) -> np.ndarray:
    return _hartree(density) + lda(density + core)[1]


def _hartree(density: np.ndarray) -> np.ndarray:
    """(r V)'' = -4π r ρ by a sine series, plus the constant that gives Q/r on the sphere."""
    source = 4 * np.pi * RADII * density
    series = np.fft.rfft(np.concatenate([source, -source[-2:0:-1]]))
    series[1:] /= (np.pi / RADII[-1] * np.arange(1, len(series))) ** 2
    potential = np.fft.irfft(series)[: len(RADII)]
    potential[1:] /= RADII[1:]
    potential[0] = even_limit(potential)
    return potential + density @ _VOLUME / RADII[-1]
