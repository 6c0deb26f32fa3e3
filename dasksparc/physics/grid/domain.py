"""The nodes on which orbitals live: those within a sphere around any atom, or the whole box.

An orbital is stored packed: the domain's nodes in the box's order, and zeros up to a multiple of CHUNK.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from dasksparc.physics.grid.mesh import Grid, overlap
from dasksparc.physics.grid.padding import LINE, Padding
from dasksparc.physics.kernels.packing import CHUNK, copy_runs
from dasksparc.physics.kernels.stencil import PLANES


@dataclass(frozen=True)
class Domain:
    """It travels as a few numbers. Each process makes the tables for itself."""

    grid: Grid
    spheres: bytes = b""  # x, y, z and the radius of each; none for the whole box

    @classmethod
    def around(cls, grid: Grid, centres: np.ndarray, radii: np.ndarray | None) -> Self:
        """The whole box, if there are no radii."""
        return cls(grid) if radii is None else cls(grid, np.column_stack([centres, radii]).astype(float).tobytes())

    @property
    def mask(self) -> np.ndarray:
        return _tables(self).mask

    @property
    def nodes(self) -> int:
        return int(_tables(self).packed[-1])

    @property
    def size(self) -> int:
        """Of a packed orbital."""
        return -(-self.nodes // CHUNK) * CHUNK

    @property
    def segments(self) -> np.ndarray:
        """For the stencil: the start in a padded array, and the length, of whole lines on PLANES planes at once."""
        return _tables(self).segments

    @property
    def runs(self) -> tuple[np.ndarray, ...]:
        """The first run of each row along z, and for each run its start in its row and when packed, and its length."""
        tables, (nx, ny, nz) = _tables(self), self.grid.shape
        rows, starts = np.divmod(tables.in_box, nz)
        return np.searchsorted(rows, np.arange(nx * ny + 1)), starts, tables.packed, tables.lengths

    def share(self) -> float:
        """Of the box, roughly: it is counted on a few nodes, since the grid may be one that no machine can hold."""
        shape = np.minimum(self.grid.shape, 48)
        sample = Grid(self.grid.origin, tuple((self.grid.lengths / (shape - 1)).tolist()), tuple(shape.tolist()))
        return float(_mask(sample, self.spheres).mean())

    def pack(self, values: np.ndarray) -> np.ndarray:
        """From the box, flat or not."""
        return self._gathered(np.ascontiguousarray(values).ravel(), _tables(self).in_box)

    def unpack(self, packed: np.ndarray, zeros: np.ndarray | None = None) -> np.ndarray:
        """To the box, with zeros beyond the domain."""
        tables, values = _tables(self), np.zeros(self.grid.size, packed.dtype) if zeros is None else zeros.ravel()
        copy_runs(np.require(packed, requirements=["C", "W"]), tables.packed, values, tables.in_box, tables.lengths)
        return values.reshape(self.grid.shape)

    def pad(self, packed: np.ndarray, padded: np.ndarray) -> np.ndarray:
        """Writes the domain's nodes of a padded array, and returns that."""
        tables, packed = _tables(self), np.require(packed, padded.dtype, ["C", "W"])
        copy_runs(packed, tables.packed, padded, tables.in_padding, tables.lengths)
        return padded

    def unpad(self, padded: np.ndarray) -> np.ndarray:
        return self._gathered(padded, _tables(self).in_padding)

    def packed_places(self, padded: np.ndarray) -> np.ndarray:
        """From places in a padded array. One outside the domain gets that of some node within."""
        tables = _tables(self)
        runs = (np.searchsorted(tables.in_padding, padded, side="right") - 1).clip(0)
        return (tables.packed[runs] + padded - tables.in_padding[runs]).clip(0, self.nodes - 1).astype(np.uint32)

    def adopt(self, packed: np.ndarray, other: "Domain") -> np.ndarray:
        """From the domain of another geometry."""
        return packed if other == self else self.pack(other.unpack(packed))

    def _gathered(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        tables, packed = _tables(self), np.empty(self.size, values.dtype)
        copy_runs(np.require(values, requirements="W"), starts, packed, tables.packed, tables.lengths)
        packed[tables.packed[-1] :] = 0
        return packed


@dataclass(frozen=True, eq=False)
class _Tables:
    """The domain as runs of nodes along z, and where each run starts in the three layouts."""

    mask: np.ndarray
    lengths: np.ndarray
    packed: np.ndarray
    in_box: np.ndarray
    in_padding: np.ndarray
    segments: np.ndarray


@lru_cache(maxsize=4)
def _tables(domain: Domain) -> _Tables:
    grid, padding = domain.grid, Padding.of(domain.grid)
    mask = _mask(grid, domain.spheres)
    mask.flags.writeable = False
    firsts, lengths = _runs(mask)
    return _Tables(mask, lengths, np.append(0, lengths.cumsum()), np.ravel_multi_index(tuple(firsts), grid.shape),
                   padding.start + np.dot(padding.strides, firsts), _segments(mask, padding))


def _mask(grid: Grid, spheres: bytes) -> np.ndarray:
    """Each sphere opens and closes a run in every row that it meets."""
    if not spheres:
        return np.ones(grid.shape, bool)
    nx, ny, nz = grid.shape
    changes = np.zeros((nx, ny, nz + 1), np.int16)
    for *centre, radius in np.frombuffer(spheres).reshape(-1, 4):
        box = overlap(grid.cube(np.array(centre), radius), grid.box)
        x, y, _ = grid.offsets(box, np.array(centre))
        squares = radius**2 - x[:, None] ** 2 - y**2
        i, j = np.nonzero(squares > 0)
        middle, half = (centre[2] - grid.origin[2]) / grid.spacing[2], np.sqrt(squares[i, j]) / grid.spacing[2]
        for end, change in (np.ceil(middle - half), 1), (np.floor(middle + half) + 1, -1):
            changes[i + box[0].start, j + box[1].start, end.clip(0, nz).astype(int)] += change
    return changes.cumsum(axis=2, dtype=np.int16)[..., :nz] > 0


def _runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The three indices of each run's first node, and its length."""
    edges = np.array(np.nonzero(np.diff(mask, prepend=False, append=False)))
    return edges[:, ::2], edges[2, 1::2] - edges[2, ::2]


def _segments(mask: np.ndarray, padding: Padding) -> np.ndarray:
    nx, ny, nz = mask.shape
    filled = np.pad(mask, ((0, -nx % PLANES), (0, 0), (0, -nz % LINE)))
    (i, j, k), lines = _runs(filled.reshape(-1, PLANES, ny, filled.shape[2] // LINE, LINE).max(axis=(1, 4)))
    return np.column_stack([padding.start + np.dot(padding.strides, (PLANES * i, j, LINE * k)), LINE * lines])
