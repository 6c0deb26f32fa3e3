"""The potential of an isolated pair density under the interaction (α + β erfc ωr) / r.

    1/r = erfc(μr) / r + (2/√π) ∫ exp(-t²r²) dt,  with t from 0 to μ

The first part has died out before it reaches a face and comes back. So it needs no boundary values, and is a function
of the Laplacian, which three small matrices diagonalise (Jing and Suryanarayana, arXiv 2406.16998). The second is
smooth, and each Gaussian separates: it is diagonal in a few waves whose period is over twice the box, so that it has
no images. The sum is symmetric, as an energy needs, and holds for a box of any shape.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.grid.stencils import difference_matrix
from dasksparc.physics.ions.compensation import Compensation

GAUSSIANS = 32
FIT_RANK = 1e-6  # a long box has nearly dependent waves, whose large factors single precision could not cancel


@dataclass(frozen=True)
class Quality:
    least_split: float = 0.3  # μ, in 1/Bohr
    split_across: float = 5.5  # the least product of μ and the box's shortest edge
    band: float = 6.0  # the shortest wave of the smooth part, in units of μ
    period: float = 2.3  # in edges of the box


EXACT, ROUGH = Quality(), Quality(0.2, 4.0, 4.0, 2.3)


@dataclass(frozen=True, eq=False)
class KroneckerPart:
    """Bᵀ S B, where B is a Kronecker product and S is diagonal."""

    bases: list[np.ndarray]  # for each axis (waves, nodes). The waves are even and odd in turn.
    symbol: np.ndarray


@dataclass(frozen=True, eq=False)
class Interaction:
    """From the charge at each node to the potential there."""

    grid: Grid
    kind: tuple[float, float, float]  # α, β and ω
    parts: tuple[KroneckerPart, ...]
    compensation: Compensation | None = None  # what PAW adds to each pair's charge

    @classmethod
    def of(cls, grid: Grid, alpha: float, beta: float, omega: float, quality: Quality = EXACT) -> Self:
        """The Laplacian has the grid's order."""
        split = max(quality.least_split, quality.split_across / grid.lengths.min())
        parts = [_short_range(grid, [(alpha, split), (beta, max(omega, split))])]
        if ranges := [(weight, low) for weight, low in ((alpha, 0.0), (beta, omega)) if weight and low < split]:
            parts.append(_long_range(grid, ranges, split, quality))
        return cls(grid, (alpha, beta, omega), tuple(parts))


def _short_range(grid: Grid, terms: list[tuple[float, float]]) -> KroneckerPart:
    """Σ weight erfc(μr) / r."""
    values, vectors = zip(*(np.linalg.eigh(-difference_matrix(grid.order, 2, n, n)) for n in grid.shape), strict=True)
    x, y, z = (value / h**2 for value, h in zip(values, grid.spacing, strict=True))
    squares = x[:, None, None] + (y[:, None] + z)
    passed = sum(weight * -np.expm1(-squares / (4 * mu**2)) for weight, mu in terms)
    return KroneckerPart([np.ascontiguousarray(v.T) for v in vectors], 4 * np.pi / grid.node_volume * passed / squares)


def _long_range(grid: Grid, ranges: list[tuple[float, float]], split: float, quality: Quality) -> KroneckerPart:
    """Σ weight (erf μr - erf ωr) / r, by Gauss's rule in t."""
    places, shares = np.polynomial.legendre.leggauss(max(GAUSSIANS, round(split * np.linalg.norm(grid.lengths))))
    t = np.concatenate([low + (split - low) * (places + 1) / 2 for _, low in ranges])
    weights = np.concatenate([weight * (split - low) * shares / np.sqrt(np.pi) for weight, low in ranges])
    bases, factors = [], []
    for n, h, length in zip(grid.shape, grid.spacing, grid.lengths, strict=True):
        # Beyond the box a Gaussian may be anything, so it can join its next period smoothly.
        step = 2 * np.pi / (quality.period * length)
        waves, x = step * np.arange(np.ceil(quality.band * split / step) + 1), h * np.arange(n) - length / 2
        distances = np.linspace(0, length, 8 * len(waves))
        fit = np.linalg.lstsq(np.cos(np.outer(distances, waves)), np.exp(-np.outer(distances, t) ** 2), FIT_RANK)[0]
        bases.append(np.stack([np.sin(np.outer(waves, x)), np.cos(np.outer(waves, x))], axis=1).reshape(-1, n)[1:])
        factors.append(np.repeat(fit, 2, axis=0)[1:])
    symbol = (factors[0] * weights)[:, None] * factors[1] @ factors[2].T
    symbol[abs(symbol) < 1e-20] = 0  # single precision would make slow denormal numbers of them
    return KroneckerPart(bases, symbol)
