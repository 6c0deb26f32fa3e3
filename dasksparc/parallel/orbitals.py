"""Orbitals on the workers: column blocks, each a run of states on the whole grid.

A block keeps the tiles, one a slab, in which the rotation made it, so that one process passes it on without a copy.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import Task
from distributed import Future

from dasksparc.grid.mesh import Grid, common, part_of
from dasksparc.grid.padding import Padding


@dataclass(frozen=True, eq=False)
class Block:
    states: range
    tiles: Sequence[np.ndarray]  # each (spins, states, the points of a slab), of unit norm together

    def __sizeof__(self) -> int:
        return sum(tile.nbytes for tile in self.tiles)

    def copy_to(self, nodes: np.ndarray, spin: int, state: int) -> None:
        plane = 0
        for tile in self.tiles:
            slab = tile[spin, state - self.states.start].reshape(-1, *nodes.shape[1:])
            nodes[plane : plane + len(slab)] = slab
            plane += len(slab)

    def cut(self, states: range) -> "Block":
        """Some of the states, without a copy."""
        return Block(states, [tile[:, part_of(states, self.states)] for tile in self.tiles])

    def normalised(self, grid: Grid, states: range) -> np.ndarray:
        """Shape (spins, states, nx, ny, nz), with ∫ψ² = 1."""
        values = np.concatenate(self.cut(states).tiles, axis=2)
        values /= values.dtype.type(np.sqrt(grid.node_volume))
        return values.reshape(*values.shape[:2], *grid.shape)


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The client's handle on the blocks. States that no block covers have been lost, or not yet made."""

    spins: int
    count: int
    dtype: np.dtype
    blocks: tuple[tuple[range, Future], ...] = ()

    @property
    def missing(self) -> list[int]:
        return sorted(set(range(self.count)).difference(*(states for states, _ in self.blocks)))

    def without(self, first: int) -> Self:
        """With the states from `first` on counted as missing."""
        kept = ((common(states, range(first)), block) for states, block in self.blocks)
        return replace(self, blocks=tuple((states, block) for states, block in kept if states))

    def to_dask(self, grid: Grid, values: Sequence[Block] | None = None) -> da.Array:
        """Shape (spins, states, nx, ny, nz), with ∫ψ² = 1. `values` stands in for the blocks on the workers."""
        name, tasks = f"orbitals-{uuid.uuid4().hex}", {}
        for index, (states, block) in enumerate(self.blocks):
            key = name, 0, index, 0, 0, 0
            tasks[key] = Task(key, Block.normalised, values[index] if values else block, grid, states)
        sizes = (self.spins,), tuple(len(states) for states, _ in self.blocks), *((n,) for n in grid.shape)
        return da.Array(tasks, name, sizes, meta=np.empty((0,) * 5, self.dtype))


def read_block(read: Callable[[int], np.ndarray], grid: Grid, spins: int, states: range, dtype: np.dtype) -> Block:
    tile = np.empty((spins, len(states), grid.size), dtype)
    for row, state in enumerate(states):
        tile[:, row] = read(state).reshape(spins, -1) * np.sqrt(grid.node_volume)
    return Block(states, [tile])


def visit_block(visit: Callable[[int, np.ndarray], Any], grid: Grid, states: range, block: Block) -> list[Any]:
    return [visit(state, block.normalised(grid, range(state, state + 1))[:, 0]) for state in states]


def with_states(grid: Grid, runs: Sequence[range], blocks: list[Block], function: Callable, *arguments: Any) -> Any:
    """`runs` has the states of each spin."""
    orbitals = [np.empty((len(states), *grid.shape)) for states in runs]
    for spin, states in enumerate(runs):
        for block in blocks:
            for state in common(states, block.states):
                block.copy_to(orbitals[spin][state - states.start], spin, state)
    return function([rows.reshape(-1, grid.size) for rows in orbitals], *arguments)


def occupied(grid: Grid, occupations: np.ndarray, states: range, block: Block) -> Iterator[tuple[float, np.ndarray]]:
    """Each occupation, and its orbital in one padded array that the next overwrites."""
    padding = Padding.of(grid)
    padded = padding.zeros(block.tiles[0].dtype)
    for spin, row in enumerate(occupations):
        for state in states:
            if row[state] > 1e-14:
                block.copy_to(padding.nodes(padded), spin, state)
                yield float(row[state]), padded
