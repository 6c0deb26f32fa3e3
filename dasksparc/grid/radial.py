"""Spherical functions around an atom, interpolated onto the grid."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dasksparc.grid.harmonics import polynomial_on, solid_harmonics
from dasksparc.grid.mesh import stencil
from dasksparc.kernels.radial import fill_radial


@dataclass(frozen=True, eq=False)
class Radial:
    """Piecewise cubic from a table at r = 0, step, ...; tail / r beyond it."""

    cubics: np.ndarray
    step: float
    tail: float = 0.0

    @classmethod
    def through(cls, values: np.ndarray, step: float, tail: float = 0.0) -> Self:
        """Hermite cubics with fourth-order slopes, which are as accurate as a spline's. The function is even in r."""
        weights = stencil(4, 1)[1:]
        padded = np.concatenate([values[2:0:-1], values, 2 * values[-1] - values[-2:-4:-1]])
        slopes = np.correlate(padded, np.concatenate([-weights[::-1], [0], weights]))
        rise, before, after = np.diff(values), slopes[:-1], slopes[1:]
        cubics = np.stack([values[:-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise], axis=1)
        return cls(cubics, step, tail)

    @property
    def radius(self) -> float:
        return self.step * len(self.cubics)

    def on(self, offsets: list[np.ndarray]) -> np.ndarray:
        values = np.empty([len(x) for x in offsets])
        fill_radial(values, *offsets, self.cubics, self.step, self.tail)
        return values


@dataclass(frozen=True, eq=False)
class Multiplet:
    """The 2l + 1 functions f(r) Y_lm. It holds f / r^l, which is smooth at the nucleus."""

    l: int
    reduced: Radial

    @classmethod
    def through(cls, l: int, values: np.ndarray, step: float) -> Self:
        reduced = values.copy()
        if l:
            reduced[1:] /= (step * np.arange(1, len(values))) ** l
            reduced[0] = (4 * reduced[1] - reduced[2]) / 3
        return cls(l, Radial.through(reduced, step))

    def on(self, offsets: list[np.ndarray]) -> np.ndarray:
        return polynomial_on(offsets, solid_harmonics(self.l)) * self.reduced.on(offsets)


def nodes_needed(values: np.ndarray, negligible: float) -> int:
    """The length of a table without its negligible end."""
    return int(np.flatnonzero(abs(values) > negligible).max(initial=3)) + 2
