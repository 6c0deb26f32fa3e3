"""The Chebyshev filter (paper, §3.4), with a degree for each orbital.

    σ' = 1 / (2/σ₁ - σ)        Y' = (2σ'/e) (H - c) Y - σ σ' X

It damps the interval from the cutoff to the upper bound, and is scaled to be 1 at the orbital's own level.

An orbital x in double precision is filtered through its residual r = (H - λ) x: p(H) x = p(λ) x + Z, where Z obeys the
same recurrence with r as a source. Z is as small as r, so single precision suffices for it (arXiv 2503.22652).
Nor need Z's recurrence have the whole of H, since Z vanishes with r: exact exchange enters through r alone.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dasksparc.orbitals.hamiltonian import Hamiltonian

LOWEST_DEGREE, HIGHEST_DEGREE = 4, 300


@dataclass(frozen=True, eq=False)
class Filter:
    levels: np.ndarray  # (spins, states): estimates, in multiples of 2⁻¹⁰ Ha, which single precision subtracts exactly
    degrees: np.ndarray  # (spins, states); 0 leaves an orbital as it is
    cutoffs: np.ndarray  # (spins,)
    upper_bound: float

    def steps(self, spin: int, state: int) -> np.ndarray:
        """The rows that `Hamiltonian.recur` takes: the filter, and then the residual (H - level) of its result."""
        level, cutoff = float(self.levels[spin, state]), float(self.cutoffs[spin])
        e, c = (self.upper_bound - cutoff) / 2, (self.upper_bound + cutoff) / 2
        rows = []
        if degree := self.degrees[spin, state]:
            first = sigma = e / (min(level, cutoff) - c)
            rows.append((sigma / e, 0.0, c))
            for _ in range(degree - 1):
                following = 1 / (2 / first - sigma)
                rows.append((2 * following / e, sigma * following, c))
                sigma = following
        return np.array([*rows, (1.0, 0.0, level)])

    def gain(self, energies: np.ndarray) -> float:
        """By how much the orbital nearest each spin's energy is lifted, for the spin that gains least."""
        nearest = abs(self.levels - energies[:, None]).argmin(axis=1, keepdims=True)
        growth = _growth(energies[:, None], self.cutoffs, self.upper_bound)
        return float(np.cosh(min((np.take_along_axis(self.degrees, nearest, 1) * growth).min(), 50)))

    def apply(
        self, hamiltonian: Hamiltonian, spin: int, state: int, x: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The filtered orbital and its residual, which overwrite the padded orbital x and the scratch space y."""
        steps = self.steps(spin, state)
        if hamiltonian.dtype == np.float64 and len(steps) > 1:
            _filter_through_residual(hamiltonian, steps, x, y)
            steps = steps[-1:]
        residual, filtered = hamiltonian.recur(x, y, steps)
        return filtered, residual

    def correct(
        self, hamiltonian: Hamiltonian, spin: int, state: int, x: np.ndarray, y: np.ndarray, source: np.ndarray,
        shift: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `apply`, from a residual in single precision under more than this Hamiltonian, at the level + shift."""
        steps = self.steps(spin, state)
        _add_correction(hamiltonian.single, steps, x, source, shift)
        residual, filtered = hamiltonian.recur(x, y, steps[-1:])
        return filtered, residual


def _filter_through_residual(hamiltonian: Hamiltonian, steps: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Applies all steps but the last to x, in place."""
    residual, _ = hamiltonian.recur(x, y, steps[-1:])
    shift = (x @ residual) / (x @ x)
    source = hamiltonian.padding.zeros(np.dtype(np.float32))
    np.subtract(residual, shift * x, out=source, casting="same_kind")
    _add_correction(hamiltonian.single, steps, x, source, shift)


def _add_correction(single: Hamiltonian, steps: np.ndarray, x: np.ndarray, source: np.ndarray, shift: float) -> None:
    start = [single.padding.zeros(single.dtype) for _ in range(2)]
    level, values = steps[-1, 2] + shift, [0.0, 1.0]  # of the polynomials at that level
    for a, b, c in steps[:-1]:
        values.append(a * (level - c) * values[-1] - b * values[-2])
    correction, _ = single.recur(start[0], start[1], np.c_[steps[:-1], steps[:-1, 0] * values[1:-1]], source)
    x *= values[-1]
    x += correction


def no_filter(spins: int, states: int) -> Filter:
    return Filter(np.zeros((spins, states)), np.zeros((spins, states), int), np.zeros(spins), 1.0)


def design_filter(
    levels: np.ndarray,
    frontier: np.ndarray,
    cutoffs: np.ndarray,
    upper_bound: float,
    gain: float,
    spread: float,
    degree: int | None = None,
) -> Filter:
    """Each orbital gets the degree that lifts it by `gain` over the damped interval; deep levels need few steps.

    Empty orbitals, above `frontier`, get the degree of that level. No orbital's filter lifts the lowest level by more
    than `spread` over its own, since rounding would then drown the orbital in the lowest one. `degree` overrides both.
    """
    growth = partial(_growth, cutoffs=cutoffs, upper_bound=upper_bound)
    wanted = np.arccosh(gain) / growth(np.minimum(levels, frontier[:, None])) if degree is None else degree
    allowed = np.log(spread) / np.maximum(growth(levels.min(axis=1, keepdims=True)) - growth(levels), 1e-9)
    degrees = np.minimum(wanted, np.maximum(allowed, LOWEST_DEGREE))
    if degree is None:
        degrees = degrees.clip(LOWEST_DEGREE, HIGHEST_DEGREE)
    return Filter(np.round(levels * 1024) / 1024, np.ceil(degrees).astype(int), cutoffs, upper_bound)


def _growth(energies: np.ndarray, cutoffs: np.ndarray, upper_bound: float) -> np.ndarray:
    """The logarithm of the polynomial's growth per degree."""
    return np.arccosh(1 + 2 * np.maximum(cutoffs[:, None] - energies, 1e-9) / (upper_bound - cutoffs[:, None]))
