"""Occupations g between 0 and 1, the Fermi level, and the smearing's term -TS in the free energy.

    Fermi-Dirac:  g = 1 / (1 + eˣ)     S = -g ln g - (1 - g) ln(1 - g)        x = (λ - μ) / T
    Gaussian:     g = erfc(x) / 2      S = exp(-x²) / 2√π
"""

import math
from dataclasses import dataclass

import numpy as np

from dasksparc.physics.grid.special import erfc

SPIN_NAMES = {1: ("",), 2: (", up", ", down")}  # to follow a quantity's name, by the number of spins


@dataclass(frozen=True, eq=False)
class Filling:
    occupations: np.ndarray  # (spins, states), in electrons: up to 2 without spin
    fermi_levels: np.ndarray  # (spins,); they differ only at a fixed moment
    entropy_term: float  # -TS

    @property
    def moment(self) -> float:
        return float(self.occupations[0].sum() - self.occupations[-1].sum())

    def partly_filled(self, margin: float) -> bool:
        """Whether any level is further than `margin` from both empty and full."""
        return bool((abs(self.occupations * len(self.occupations) / 2 - 0.5) < 0.5 - margin).any())

    @property
    def fermi_level(self) -> float:
        """The higher of the two, among the spins that hold electrons."""
        return float(self.fermi_levels[self.occupations.sum(axis=1) > 1e-9].max())


@dataclass(frozen=True)
class Smearing:
    kind: str
    width: float
    electrons: float
    moment: float | None = None  # held fixed, if given

    def fill(self, levels: np.ndarray) -> Filling:
        capacity = 2 / len(levels)
        if self.moment is None or len(levels) == 1:
            fermi = np.full(len(levels), self._fermi_level(levels.ravel(), self.electrons / capacity))
        else:
            counts = (self.electrons + self.moment) / 2, (self.electrons - self.moment) / 2
            fermi = np.array([self._fermi_level(row, count) for row, count in zip(levels, counts, strict=True)])
        x = (levels - fermi[:, None]) / self.width
        return Filling(capacity * self._share(x), fermi, -capacity * self.width * float(self._entropy(x).sum()))

    def entropy_term(self, shares: np.ndarray) -> float:
        """-TS of levels that each hold one electron when full, and are filled by these shares."""
        x = np.linspace(20, -20, 2001)
        return -self.width * float(np.interp(shares, self._share(x), self._entropy(x)).sum())

    def _share(self, x: np.ndarray) -> np.ndarray:
        return erfc(x.clip(-26, 26)) / 2 if self.kind == "gaussian" else np.exp(-np.logaddexp(0, x))

    def _entropy(self, x: np.ndarray) -> np.ndarray:
        if self.kind == "gaussian":
            return np.exp(-x * x) / (2 * math.sqrt(math.pi))
        return np.log1p(np.exp(-abs(x))) + abs(x) * self._share(abs(x))

    def _fermi_level(self, levels: np.ndarray, count: float) -> float:
        """By bisection on electrons above against holes below, which stays sharp in the middle of a wide gap."""
        levels, full = np.sort(levels) / self.width, math.floor(count)
        sides = np.where(np.arange(len(levels)) < full, -1.0, 1.0)
        low, high = levels[0] - 40, levels[-1] + 40
        for _ in range(64):
            middle = (low + high) / 2
            excess = sides @ self._share(sides * (levels - middle)) - (count - full)
            if excess == 0 and 0 < full < len(levels):  # both tails have underflowed
                return float(levels[full - 1] + levels[full]) / 2 * self.width if count == full else middle * self.width
            low, high = (low, middle) if excess > 0 else (middle, high)
        return float(middle * self.width)


def frontier(levels: np.ndarray, occupations: np.ndarray) -> list[tuple[float | None, float | None, float | None]]:
    """For each spin: the highest level that holds electrons, the lowest that has room, and the gap between them."""
    found = []
    for row, share in zip(levels, occupations * len(occupations) / 2, strict=True):
        homo, lumo = max(row[share > 0.1].tolist(), default=None), min(row[share < 0.9].tolist(), default=None)
        found.append((homo, lumo, None if homo is None or lumo is None else max(lumo - homo, 0.0)))
    return found


def gap(levels: np.ndarray, occupations: np.ndarray) -> float | None:
    """From the highest level of either spin that holds electrons to the lowest that has room; 0 if one does both."""
    share = occupations * len(occupations) / 2
    holding, roomy = levels[share > 0.1], levels[share < 0.9]
    return max(float(roomy.min() - holding.max()), 0.0) if holding.size and roomy.size else None
