"""The potential of an isolated pair density under the interaction (α + β erfc ωr) / r.

    1/r = erfc(μr) / r + (2/√π) ∫ exp(-t²r²) dt,  with t from 0 to μ

The first part has died out before it reaches a face and comes back. So it needs no boundary values, and is a function
of the Laplacian, which three small matrices diagonalise (Jing and Suryanarayana, arXiv 2406.16998). The second is
smooth, and each Gaussian separates: it is diagonal in a few waves whose period is over twice the box, so that it has
no images. The sum is symmetric, as an energy needs, and holds for a box of any shape.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dasksparc.physics.grid.mesh import Grid, transform
from dasksparc.physics.grid.stencils import difference_matrix
from dasksparc.physics.ions.compensation import Compensation

GAUSSIANS = 32  # at least
FIT_RANK = 1e-6  # a long box has nearly dependent waves, whose large factors single precision could not cancel
LEAST_SPLIT = 0.3  # μ, in 1/Bohr
SPLIT_ACROSS = 5.5  # the least product of μ and the box's shortest edge
BAND = 6.0  # the shortest wave of the smooth part, in units of μ
PERIOD = 2.3  # in edges of the box

Ranges = tuple[tuple[float, float], ...]  # each a weight and a μ or an ω


@dataclass(frozen=True, eq=False)
class KroneckerPart:
    """Bᵀ S B, where B is a Kronecker product and S is diagonal."""

    bases: tuple[np.ndarray, ...]  # for each axis (waves, nodes). The waves are even and odd in turn.
    symbol: np.ndarray


@dataclass(frozen=True, eq=False)
class Interaction:
    """From the charge at each node to the potential there."""

    grid: Grid  # the Laplacian has its order
    kind: tuple[float, float, float] = 1.0, 0.0, 0.0  # α, β and ω
    compensation: Compensation | None = None  # what PAW adds to each pair's charge

    def parts(self, shape: tuple[int, ...]) -> list[KroneckerPart]:
        """Within a box of so many nodes."""
        box, (alpha, beta, omega) = Grid(self.grid.origin, self.grid.spacing, shape, self.grid.order), self.kind
        split = max(LEAST_SPLIT, SPLIT_ACROSS / float(box.lengths.min()))
        parts = [_short_range(box, ((alpha, split), (beta, max(omega, split))))]
        if ranges := tuple((weight, low) for weight, low in ((alpha, 0.0), (beta, omega)) if weight and low < split):
            parts.append(_long_range(box, ranges, split))
        return parts

    def potential(self, density: np.ndarray) -> np.ndarray:
        """Of a field on the whole grid, in single precision."""
        charges = density.astype(np.float32) * np.float32(self.grid.node_volume)
        first, *others = (transform([basis.T for basis in bases], symbol * transform(bases, charges))
                          for bases, symbol in self._single_parts)
        return sum(others, first)

    @cached_property
    def _single_parts(self) -> list[tuple[list[np.ndarray], np.ndarray]]:
        return [([basis.astype(np.float32) for basis in part.bases], part.symbol.astype(np.float32))
                for part in self.parts(self.grid.shape)]


def _short_range(box: Grid, terms: Ranges) -> KroneckerPart:
    """Σ weight erfc(μr) / r."""
    (x, y, z), bases = zip(*map(_standing_waves, box.shape, box.spacing, [box.order] * 3), strict=True)
    symbol = np.full(box.shape, sum(weight for weight, _ in terms), float)
    for weight, mu in terms:
        if weight:
            a, b, c = (np.exp(-squares / (4 * mu**2)) for squares in (x, y, z))
            symbol -= weight * a[:, None, None] * np.outer(b, c)
    scale = box.node_volume / (4 * np.pi)
    symbol /= scale * x[:, None, None] + scale * (y[:, None] + z)
    return KroneckerPart(bases, symbol)


@lru_cache(maxsize=256)
def _standing_waves(nodes: int, spacing: float, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Their squared wavenumbers, and a row for each."""
    values, vectors = np.linalg.eigh(-difference_matrix(order, 2, nodes, nodes))
    return values / spacing**2, np.ascontiguousarray(vectors.T)


def _long_range(box: Grid, ranges: Ranges, split: float) -> KroneckerPart:
    """Σ weight (erf μr - erf ωr) / r, by Gauss's rule in t."""
    count = GAUSSIANS * int(np.ceil(split * np.linalg.norm(box.lengths) / GAUSSIANS))
    bases, (x, y, z) = zip(*(_fitted_waves(*axis, ranges, split, count)
                             for axis in zip(box.shape, box.spacing, strict=True)), strict=True)
    symbol = ((x * _rule(ranges, split, count)[1])[:, None] * y).reshape(-1, x.shape[1]) @ z.T
    symbol[abs(symbol) < 1e-20] = 0  # single precision would make slow denormal numbers of them
    return KroneckerPart(bases, symbol.reshape(len(x), len(y), len(z)))


@lru_cache(maxsize=256)
def _rule(ranges: Ranges, split: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each Gaussian's t, and its weight."""
    places, shares = np.polynomial.legendre.leggauss(count)
    return (np.concatenate([low + (split - low) * (places + 1) / 2 for _, low in ranges]),
            np.concatenate([weight * (split - low) * shares / np.sqrt(np.pi) for weight, low in ranges]))


@lru_cache(maxsize=1024)
def _fitted_waves(nodes: int, spacing: float, ranges: Ranges, split: float, count: int) -> tuple[np.ndarray, ...]:
    """A row for each wave, and its factor in each Gaussian. Beyond the box a Gaussian may be anything, so it can join
    its next period smoothly."""
    length, (t, _) = (nodes - 1) * spacing, _rule(ranges, split, count)
    step = 2 * np.pi / (PERIOD * length)
    waves, x = step * np.arange(np.ceil(BAND * split / step) + 1), spacing * np.arange(nodes) - length / 2
    distances = np.linspace(0, length, 8 * len(waves))
    fit = np.linalg.lstsq(np.cos(np.outer(distances, waves)), np.exp(-np.outer(distances, t) ** 2), FIT_RANK)[0]
    basis = np.stack([np.sin(np.outer(waves, x)), np.cos(np.outer(waves, x))], axis=1).reshape(-1, nodes)
    return basis[1:], np.repeat(fit, 2, axis=0)[1:]
