"""The Chebyshev filter (paper, §3.4), with a degree for each orbital.

    σ' = 1 / (2/σ₁ - σ)        Y' = (2σ'/e) (H - c) Y - σ σ' X

It damps the interval from the cutoff to the upper bound, and is scaled to be 1 at the orbital's own level.

An orbital x is filtered through its residual r = (H - λ) x: p(H) x = p(λ) x + Z, where Z obeys the same recurrence with
r as a source. Z is as small as r, so single precision suffices for it (arXiv 2503.22652). Nor need Z's recurrence have
the true H, since Z vanishes with r: it takes the rough one, and exact exchange enters through r alone. But the rough
H's deep orbitals are not quite the true ones, so a filter that lifts those far over x keeps to the true H.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dasksparc.physics.kernels.half import add_scaled
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian

LOWEST_DEGREE, HIGHEST_DEGREE = 4, 300
RESIDUAL_NORM = 256.0  # to which it is scaled, so that Z lies within the range of half precision
ROUGH_SPREAD = 100.0  # by which a filter with the rough H may lift the lowest level over an orbital's own


@dataclass(frozen=True, eq=False)
class Filter:
    levels: np.ndarray  # (spins, states): estimates, in multiples of 2⁻¹⁰ Ha, which single precision subtracts exactly
    degrees: np.ndarray  # (spins, states); 0 leaves an orbital as it is
    cutoffs: np.ndarray  # (spins,)
    upper_bound: float
    rough: np.ndarray | None = None  # (spins, states): whether the rough H will do
    single: bool = True  # whether the recurrence is in single precision for orbitals in double
    rough_bound: float | None = None  # the top of the rough H's spectrum, which is lower than the true one's

    @cached_property
    def bounds(self) -> np.ndarray:
        """(spins, states): where each orbital's damped interval ends."""
        rough = np.zeros(self.levels.shape, bool) if self.rough is None else self.rough
        return np.where(rough, self.rough_bound or self.upper_bound, self.upper_bound)

    def steps(self, spin: int, state: int) -> np.ndarray:
        """The rows that `Hamiltonian.recur` takes."""
        return chebyshev_steps(float(self.levels[spin, state]), float(self.cutoffs[spin]), self.bounds[spin, state],
                               self.degrees[spin, state])

    def gain(self, energies: np.ndarray) -> float:
        """By how much the orbital nearest each spin's energy is lifted, for the spin that gains least."""
        nearest = abs(self.levels - energies[:, None]).argmin(axis=1, keepdims=True)
        growth = _growth(energies[:, None], self.cutoffs, np.take_along_axis(self.bounds, nearest, 1))
        return float(np.cosh(min((np.take_along_axis(self.degrees, nearest, 1) * growth).min(), 50)))

    @property
    def costs(self) -> np.ndarray:
        """For each state, in applications of H."""
        return (self.degrees if self.rough is None else np.where(self.rough, self.degrees / 2 + 2, self.degrees)).sum(0)

    def apply(
        self, hamiltonian: Hamiltonian, spin: int, orbitals: dict[int, np.ndarray],
        residual: Callable[[int], tuple[np.ndarray, float]] | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Overwrites a few packed orbitals, and gives each with its new residual.

        residual(state) is under more than this Hamiltonian, and comes with its shift from the state's level. Each step
        is taken for all orbitals before the next, since the cache does not hold the true H beside the rough one.
        """
        domain, starts, levels = hamiltonian.domain, {}, self.levels[spin]
        always = self.single and hamiltonian.dtype == np.float64 or hamiltonian.projectors.overlaps is not None
        for state, x in orbitals.items():
            if not self.degrees[spin, state]:
                continue
            if residual or always or self._is_rough(spin, state):
                starts[state] = residual(state) if residual else hamiltonian.least_residual(x, levels[state])
            else:
                padded = domain.pad(x, hamiltonian.scratch[0])
                x[:] = domain.unpad(hamiltonian.recur(padded, hamiltonian.scratch[1], self.steps(spin, state))[0])
        while starts:
            state, start = starts.popitem()
            self._correct(hamiltonian, spin, state, orbitals[state], *start)
        for state, x in orbitals.items():
            yield x, hamiltonian.residual(x, levels[state])

    def _correct(
        self, hamiltonian: Hamiltonian, spin: int, state: int, x: np.ndarray, residual: np.ndarray, shift: float
    ) -> None:
        cheap = hamiltonian.rough if self._is_rough(spin, state) else hamiltonian.single if self.single else hamiltonian
        correction(cheap, self.steps(spin, state), self.levels[spin, state] + shift, residual, x)

    def _is_rough(self, spin: int, state: int) -> bool:
        return self.rough is not None and bool(self.rough[spin, state])


def chebyshev_steps(level: float, cutoff: float, upper_bound: float, degree: int) -> np.ndarray:
    """Of the polynomial that is 1 at the level, and least from the cutoff to the bound."""
    e, c = (upper_bound - cutoff) / 2, (upper_bound + cutoff) / 2
    first = sigma = e / (min(level, cutoff) - c)
    rows = [(sigma / e, 0.0, c)]
    for _ in range(degree - 1):
        following = 1 / (2 / first - sigma)
        rows.append((2 * following / e, sigma * following, c))
        sigma = following
    return np.array(rows)


def correction(
    hamiltonian: Hamiltonian, steps: np.ndarray, level: float, residual: np.ndarray, x: np.ndarray, weight: float = 1.0
) -> None:
    """Overwrites x with p(λ) x + weight Z. As far as p(H) vanishes, Z is -p(λ) (H - λ)⁻¹ r."""
    domain, values = hamiltonian.domain, [0.0, 1.0]  # of the polynomials at the level
    for a, b, c in steps:
        values.append(a * (level - c) * values[-1] - b * values[-2])
    # The source takes the first step's factor, and so is that step's result.
    rows = np.c_[steps, steps[:, 0] / steps[0, 0] * values[1:-1]][1:]
    rows[:1, 1] = 0
    scale = RESIDUAL_NORM / (float(np.linalg.norm(residual)) + 1e-20)
    scaled = hamiltonian.stored(residual, scale * steps[0, 0])
    source, first = (domain.pad(scaled, padded) for padded in hamiltonian.scratch[:2])
    made, _ = hamiltonian.recur(first, hamiltonian.scratch[2], rows, source, level)
    add_scaled(x, x.dtype.type(values[-1]), domain.unpad(made), x.dtype.type(weight / scale))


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
    rough: bool = False,
    single: bool = True,
    rough_bound: float | None = None,
) -> Filter:
    """Each orbital gets the degree that lifts it by `gain` over the damped interval; deep levels need few steps.

    Empty orbitals, above `frontier`, get the degree of that level. No orbital's filter lifts the lowest level by more
    than `spread` over its own, since rounding would then drown the orbital in the lowest one. `degree` overrides both.
    """

    def degrees_for(bounds: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """With the logarithm of the spread that each gives."""
        lowest, own, aimed = (_growth(energies, cutoffs, bounds) for energies in
                              (levels.min(axis=1, keepdims=True), levels, np.minimum(levels, frontier[:, None])))
        excess = np.maximum(lowest - own, 1e-9)
        degrees = np.minimum(np.arccosh(gain) / aimed if degree is None else degree,
                             np.maximum(np.log(spread) / excess, LOWEST_DEGREE))
        if degree is None:
            degrees = degrees.clip(LOWEST_DEGREE, HIGHEST_DEGREE)
        return np.ceil(degrees).astype(int), excess * degrees

    degrees, spreads = degrees_for(upper_bound)
    made = Filter(np.round(levels * 1024) / 1024, degrees, cutoffs, upper_bound,
                  spreads < np.log(ROUGH_SPREAD) if rough else None, single, rough_bound)
    return replace(made, degrees=degrees_for(made.bounds)[0])


def _growth(energies: np.ndarray, cutoffs: np.ndarray, upper_bound: np.ndarray | float) -> np.ndarray:
    """The logarithm of the polynomial's growth per degree."""
    return np.arccosh(1 + 2 * np.maximum(cutoffs[:, None] - energies, 1e-9) / (upper_bound - cutoffs[:, None]))
