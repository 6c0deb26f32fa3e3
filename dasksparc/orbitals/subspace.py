"""Rayleigh-Ritz in the span of the filtered orbitals Y, and the density that results (paper, §3.4).

With the residuals W = (H - Λ) Y for estimated levels Λ, the projected Hamiltonian is YᵀW + YᵀY Λ. W vanishes as the
orbitals converge, and its rounding errors with it, so single precision suffices for the products.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dasksparc.kernels.density import add_density
from dasksparc.orbitals import recycling
from dasksparc.orbitals.occupations import Filling
from dasksparc.orbitals.rounding import Rounded, Tile

POINTS = 2048  # summed in the orbitals' precision, and within the cache; these sums are then added in double
PANEL = 96  # the widest square on the diagonal that is computed whole


@dataclass(frozen=True, eq=False)
class Ritz:
    levels: np.ndarray  # (spins, states)
    rotation: np.ndarray  # (spins, states, filtered orbitals), in their precision
    filling: Filling
    independent: int  # the orbitals from here on were linearly dependent, and come out as zeros
    error: float  # an estimate of the relative error that rounding leaves in the density
    overshoot: float  # the highest Rayleigh quotient of a filtered orbital: it soars if the upper bound is too low
    pair_energy: float = 0.0  # of the orbitals that came in, if they made an operator

    def without_rotation(self) -> "Ritz":
        return replace(self, rotation=self.rotation[..., :0].copy())


def _stretches(tiles: Sequence[Tile], spin: int) -> Iterator[tuple[slice, np.ndarray]]:
    """All orbitals on a few points at a time, from tiles of shape (spins, orbitals, points)."""
    points = tiles[0].shape[-1]
    room = np.empty((sum(tile.shape[1] for tile in tiles), POINTS + 16), tiles[0].dtype)  # no power of two: cache sets
    for start in range(0, points, POINTS):
        stretch, row = slice(start, min(start + POINTS, points)), 0
        for tile in tiles:
            if isinstance(tile, Rounded):
                tile.restore(spin, stretch, room, row)
            else:
                room[row : row + tile.shape[1], : stretch.stop - start] = tile[spin, :, stretch]
            row += tile.shape[1]
        yield stretch, room[:, : stretch.stop - start]


def partial_products(filtered: Sequence[np.ndarray], residuals: Sequence[Tile]) -> np.ndarray:
    """The lower triangles of YᵀY and YᵀW over some points, as an array (2, spins, orbitals, orbitals)."""
    spins, count = len(filtered[0]), sum(tile.shape[1] for tile in filtered)
    products, rectangles = np.zeros((2, spins, count, count)), list(_triangle(0, count))
    for spin in range(spins):
        for (_, y), (_, w) in zip(_stretches(filtered, spin), _stretches(residuals, spin), strict=True):
            products[0, spin] += y @ y.T
            for rows, columns in rectangles:
                products[1, spin, rows, columns] += y[rows] @ w[columns].T
    return products


def _triangle(low: int, high: int) -> Iterator[tuple[slice, slice]]:
    """Rectangles that cover a lower triangle, each as large as it can be."""
    if high - low <= PANEL:
        yield slice(low, high), slice(low, high)
    else:
        middle = low + (high - low + 16) // 32 * 16
        yield from (*_triangle(low, middle), (slice(middle, high), slice(low, middle)), *_triangle(middle, high))


def cross_products(left: Sequence[np.ndarray], right: Sequence[np.ndarray]) -> np.ndarray:
    """AᵀB over one stripe, for each spin."""
    return np.array([sum((a @ b.T).astype(float) for (_, a), (_, b) in
                         zip(_stretches(left, spin), _stretches(right, spin), strict=True))
                     for spin in range(len(left[0]))])


def remainders(
    whole: Sequence[np.ndarray], basis: Sequence[np.ndarray], parts: np.ndarray, groups: Sequence[range]
) -> list[np.ndarray]:
    """whole - basis · parts on one stripe, in single precision and in a tile for each group of states."""
    (spins, _, points), parts = whole[0].shape, parts.astype(whole[0].dtype)
    tiles = [np.empty((spins, len(group), points), np.float32) for group in groups]
    for spin in range(spins):
        for (stretch, rest), (_, x) in zip(_stretches(whole, spin), _stretches(basis, spin), strict=True):
            rest -= parts[spin].T @ x
            for tile, group in zip(tiles, groups, strict=True):
                tile[spin, :, stretch] = rest[group.start : group.stop]
    return tiles


def rotate(filtered: Sequence[np.ndarray], ritz: Ritz, groups: Sequence[range]) -> tuple[list[np.ndarray], np.ndarray]:
    """The new orbitals on one stripe, in a tile for each group of states, and Σ g ψ² for each spin."""
    (spins, _, points), dtype = filtered[0].shape, filtered[0].dtype
    tiles = [recycling.empty((spins, len(group), points), dtype) for group in groups]
    density, room = np.zeros((spins, points)), np.empty((ritz.levels.shape[1], POINTS + 16), dtype)
    for spin in range(spins):
        rotation, occupations = ritz.rotation[spin], ritz.filling.occupations[spin]
        for stretch, y in _stretches(filtered, spin):
            rotated = np.matmul(rotation, y, out=room[:, : y.shape[1]])
            add_density(density[spin, stretch], room, occupations)
            for tile, group in zip(tiles, groups, strict=True):
                tile[spin, :, stretch] = rotated[group.start : group.stop]
    return tiles, density
