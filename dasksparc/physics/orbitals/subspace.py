"""Rayleigh-Ritz in the span of the filtered orbitals Y, and the density that results (paper, §3.4).

With the residuals W = (H - Λ) Y for estimated levels Λ, the projected Hamiltonian is YᵀW + YᵀY Λ. W vanishes as the
orbitals converge, and its rounding errors with it, so single precision suffices for the products.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dasksparc.physics.kernels import recycling
from dasksparc.physics.kernels.density import add_density
from dasksparc.physics.kernels.packing import CHUNK
from dasksparc.physics.orbitals.integers import Panels, Split
from dasksparc.physics.orbitals.occupations import Filling
from dasksparc.physics.orbitals.rounding import Rounded, Tile
from dasksparc.threads import in_parts

T = TypeVar("T")
POINTS = 2048  # summed in the orbitals' precision, and within the cache; these sums are then added in double
ROUNDED_POINTS = 1024  # the same, where they are multiplied as integers
PANEL = 96  # the widest square on the diagonal that is computed whole


@dataclass(frozen=True, eq=False)
class Ritz:
    levels: np.ndarray  # (spins, states)
    rotation: np.ndarray  # (spins, states, filtered orbitals), in their precision
    filling: Filling
    independent: int  # the orbitals from here on were linearly dependent, and come out as zeros
    error: float  # an estimate of the relative error that rounding leaves in the density
    overshoot: float  # the highest Rayleigh quotient of a filtered orbital: it soars if the upper bound is too low
    matrices: np.ndarray | None = None  # the on-site terms' density matrices
    split: tuple[Split, ...] = ()  # for each spin, in the rotation's place

    def without_rotation(self) -> "Ritz":
        return replace(self, rotation=self.rotation[..., :0].copy(), split=())

    def in_integers(self, squares: np.ndarray, slack: float) -> "Ritz":
        """With its rotation split, unless that would change the occupied orbitals by more than `slack`. `squares` are
        the squared norms of the filtered orbitals."""
        split, occupations = tuple(Split.of(rotation) for rotation in self.rotation), self.filling.occupations
        variances = [own.variances(row) for own, row in zip(split, squares, strict=True)]
        within = np.vdot(variances, occupations) <= slack**2 * occupations.sum()
        return replace(self.without_rotation(), split=split) if within else self


def in_runs(function: Callable[[slice], T], points: slice) -> list[T]:
    """function(run) for a run of these points for each thread."""
    chunks = -(-(points.stop - points.start) // CHUNK)

    def call(part: int, parts: int) -> T:
        low, high = (points.start + CHUNK * (chunks * i // parts) for i in (part, part + 1))
        return function(slice(low, min(high, points.stop)))

    return in_parts(call, chunks)


def _stretches(tiles: Sequence[Tile], spin: int) -> Iterator[tuple[slice, np.ndarray]]:
    """All orbitals on a few points at a time, from tiles of shape (spins, orbitals, points)."""
    for stretch, room in _rooms(tiles, spin):
        yield stretch, room[:, : stretch.stop - stretch.start]


def _rooms(tiles: Sequence[Tile], spin: int, length: int = POINTS) -> Iterator[tuple[slice, np.ndarray]]:
    """The same in whole rows, as kernels take them. The rows go on beyond the points."""
    points = tiles[0].shape[-1]
    room = np.empty((sum(tile.shape[1] for tile in tiles), length + 16), tiles[0].dtype)  # no power of two: cache sets
    for start in range(0, points, length):
        stretch, row = slice(start, min(start + length, points)), 0
        for tile in tiles:
            if isinstance(tile, Rounded):
                tile.restore(spin, stretch, room, row)
            else:
                room[row : row + tile.shape[1], : stretch.stop - start] = tile[spin, :, stretch]
            row += tile.shape[1]
        yield stretch, room


def partial_products(filtered: Sequence[np.ndarray], residuals: Sequence[Tile], in_integers: int = 0) -> np.ndarray:
    """The lower triangles of YᵀY and YᵀW over some points, as an array (2, spins, orbitals, orbitals). The last
    `in_integers` of the two are taken in integers."""
    spins, count = len(filtered[0]), sum(tile.shape[1] for tile in filtered)
    products, rectangles = np.zeros((2, spins, count, count)), list(_triangle(0, count))
    rounded = [Panels.empty(count, POINTS) for _ in range(2)] if in_integers else []
    for spin in range(spins):
        for (stretch, y), (_, w) in zip(_rooms(filtered, spin), _rooms(residuals, spin), strict=True):
            points = stretch.stop - stretch.start
            for panels, values in zip(rounded, (y, w), strict=False):
                panels.take_rows(values, points)
            for which, right in enumerate((y, w)):
                if which + in_integers >= 2:
                    rounded[0].add_lower_product(rounded[which], points, products[which, spin])
                else:
                    for rows, columns in rectangles:
                        products[which, spin, rows, columns] += y[rows, :points] @ right[columns, :points].T
    return products


def _triangle(low: int, high: int) -> Iterator[tuple[slice, slice]]:
    """Rectangles that cover a lower triangle, each as large as it can be."""
    if high - low <= PANEL:
        yield slice(low, high), slice(low, high)
    else:
        middle = low + (high - low + 16) // 32 * 16
        yield from (*_triangle(low, middle), (slice(middle, high), slice(low, middle)), *_triangle(middle, high))


def cross_products(left: Sequence[np.ndarray], *rights: Sequence[np.ndarray]) -> np.ndarray:
    """AᵀB over one stripe, for each B and each spin."""
    rows, columns = (sum(tile.shape[1] for tile in tiles) for tiles in (left, rights[0]))
    products = np.zeros((len(rights), len(left[0]), rows, columns))
    for spin in range(len(left[0])):
        for (_, a), *others in zip(*(_stretches(tiles, spin) for tiles in (left, *rights)), strict=True):
            for total, (_, b) in zip(products, others, strict=True):
                total[spin] += a @ b.T
    return products


def combinations(
    basis: Sequence[np.ndarray], factors: np.ndarray, groups: Sequence[range], dtype: np.dtype
) -> list[np.ndarray]:
    """factors · basis on one stripe, in a tile for each group of the factors' rows."""
    (spins, _, points), factors = basis[0].shape, factors.astype(basis[0].dtype)
    factors[abs(factors) < np.finfo(factors.dtype).eps ** 2] = 0  # their products would be slow denormal numbers
    tiles = [recycling.empty((spins, len(group), points), dtype) for group in groups]

    def fill(run: slice) -> None:
        for spin in range(spins):
            for stretch, x in _stretches([tile[..., run] for tile in basis], spin):
                rows = factors[spin] @ x
                for tile, group in zip(tiles, groups, strict=True):
                    tile[spin, :, run][:, stretch] = rows[group.start : group.stop]

    in_runs(fill, slice(0, points))
    return tiles


def rotate(filtered: Sequence[np.ndarray], ritz: Ritz, groups: Sequence[range]) -> tuple[list[np.ndarray], np.ndarray]:
    """The new orbitals on one stripe, in a tile for each group of states, and Σ g ψ² for each spin."""
    (spins, _, points), dtype = filtered[0].shape, filtered[0].dtype
    tiles = [recycling.empty((spins, len(group), points), dtype) for group in groups]
    density = np.zeros((spins, points))

    def fill(run: slice) -> None:
        for spin in range(spins):
            for stretch, rotated in _rotated([tile[..., run] for tile in filtered], ritz, spin):
                add_density(density[spin, run][stretch], rotated, ritz.filling.occupations[spin])
                for tile, group in zip(tiles, groups, strict=True):
                    tile[spin, :, run][:, stretch] = rotated[group.start : group.stop, : stretch.stop - stretch.start]

    in_runs(fill, slice(0, points))
    return tiles, density


def _rotated(filtered: Sequence[np.ndarray], ritz: Ritz, spin: int) -> Iterator[tuple[slice, np.ndarray]]:
    """As `_rooms`, for the new orbitals."""
    length = ROUNDED_POINTS if ritz.split else POINTS
    room = np.empty((ritz.levels.shape[1], length + 16), filtered[0].dtype)
    panels = Panels.empty(length, sum(tile.shape[1] for tile in filtered)) if ritz.split else None
    for stretch, y in _rooms(filtered, spin, length):
        points = stretch.stop - stretch.start
        if panels:
            ritz.split[spin].apply(y, points, panels, room)
        else:
            np.matmul(ritz.rotation[spin], y[:, :points], out=room[:, :points])
        yield stretch, room
