"""Spherical functions around an atom, interpolated onto the grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dasksparc.physics.grid.harmonics import differentiated, polynomial_on, solid_harmonics
from dasksparc.physics.grid.stencils import stencil
from dasksparc.physics.kernels.radial import add_radial, fill_radial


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

    @cached_property
    def slope(self) -> "Radial":
        """f'(r) / r, which times the vector r is the gradient. For a function without a tail."""
        values = np.append(self.cubics[:, 1], 0.0) / self.step**2
        values[1:] /= np.arange(1, len(values))
        values[0] = (4 * values[1] - values[2]) / 3
        return Radial.through(values, self.step)

    def add_to(self, out: np.ndarray, corner: tuple[int, ...], offsets: list[np.ndarray]) -> None:
        """Adds f, without a tail, to the first row of `out` from that index on, and ∇f to the rest if it has four."""
        add_radial(out, corner, *offsets, self.cubics, self.step)

    def pull(self, offsets: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
        """The force on the centre from an energy that `weights` differentiate by those rows."""
        slope = self.slope.on(offsets)
        outward = slope * weights[0]
        if len(weights) == 1:
            return _first_moments(offsets, outward)
        radial_flux = sum(flux * arm for flux, arm in zip(weights[1:], np.ix_(*offsets), strict=True))
        outward += self.slope.slope.on(offsets) * radial_flux
        return _first_moments(offsets, outward) + np.einsum("axyz,xyz->a", weights[1:], slope)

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

    def gradient_on(self, offsets: list[np.ndarray]) -> np.ndarray:
        """Shape (3, 2l + 1, nx, ny, nz)."""
        harmonics, value = solid_harmonics(self.l), self.reduced.on(offsets)
        outward = polynomial_on(offsets, harmonics) * self.reduced.slope.on(offsets)
        return np.stack([arm * outward + value * polynomial_on(offsets, differentiated(harmonics, axis))
                         for axis, arm in enumerate(np.ix_(*offsets))])


def _first_moments(offsets: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Σ values r over a box of nodes."""
    across = values.sum(axis=2)
    return np.array([offsets[0] @ across.sum(axis=1), offsets[1] @ across.sum(axis=0), offsets[2] @ values.sum((0, 1))])


def nodes_needed(values: np.ndarray, negligible: float) -> int:
    """The length of a table without its negligible end."""
    return int(np.flatnonzero(abs(values) > negligible).max(initial=3)) + 2
