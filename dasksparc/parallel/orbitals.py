"""Orbitals on the workers: column blocks, each a run of states on the whole grid.

A block keeps the tiles, one a slab, in which the rotation made it, so that one process passes it on without a copy.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from distributed import Future

from dasksparc.grid.mesh import Grid, common, part_of
from dasksparc.grid.padding import Padding
from dasksparc.orbitals.kinetic import kinetic_density
from dasksparc.parallel.exchange import Parcels, exchange, unpacked
from dasksparc.parallel.graph import Graph
from dasksparc.parallel.layout import Layout, Share, merged

Addressed = dict[str, np.ndarray]  # a tile for each worker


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


def sources(graph: Graph, layout: Layout, orbitals: Orbitals, states: range) -> list[Any]:
    """The blocks that hold a run of states. Across workers they are cut where they lie, so only those states move."""
    found: list[Any] = []
    for held, block in orbitals.blocks:
        if (part := common(held, states)) and part != held and len(layout.threads) > 1:
            [cut] = graph.stage("exchange", Block.cut, [(None, (block, part))])
            graph.urgent.add(cut.key)  # a neighbour waits for it
            found.append(cut)
        elif part:
            found.append(block)
    return found


def addressed(values: np.ndarray, grid: Grid, regions: dict[str, range]) -> Addressed:
    """Orbitals (spins, states, nodes), cut for each worker's planes."""
    plane = grid.size // grid.shape[0]
    return {worker: np.ascontiguousarray(values[..., planes.start * plane : planes.stop * plane])
            for worker, planes in regions.items()}


def blocks_of(graph: Graph, outputs: list[TaskRef], slabs: Sequence[Share], shares: tuple[Share, ...]) -> list[TaskRef]:
    """From tasks on slabs, the first of whose results has a tile for all the states of each worker."""
    groups = merged(shares)
    parcels = exchange(graph, outputs, slabs, list(groups), 0)
    return graph.stage("rotation", _block, [(s.worker, (parcels[s.worker], groups[s.worker], s.items)) for s in shares])


def _block(parcels: Parcels, group: range, states: range) -> Block:
    return Block(group, unpacked(parcels)).cut(states)


def block_tau(grid: Grid, occupations: np.ndarray, states: range, block: Block) -> np.ndarray:
    """The block's share of each spin's kinetic energy density."""
    return np.stack([
        kinetic_density(grid, ((row[state], block.normalised(grid, range(state, state + 1))[spin, 0])
                               for state in states if row[state] > 1e-14), block.tiles[0].dtype)
        for spin, row in enumerate(occupations)
    ])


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
