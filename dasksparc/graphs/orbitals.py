"""Orbitals on the workers: column blocks, each a run of states on the whole domain.

A block keeps the tiles, one a stripe, in which the rotation made it, so that one process passes it on without a copy.
"""

import uuid
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from distributed import Future

from dasksparc.graphs.exchange import exchange
from dasksparc.graphs.graph import Graph
from dasksparc.graphs.layout import Layout, Share, Tiling, located
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid, common, part_of
from dasksparc.physics.orbitals.kinetic import kinetic_density
from dasksparc.physics.orbitals.overlap import apply_power
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.terms.interface import OrbitalTerm


@dataclass(frozen=True, eq=False)
class Block:
    states: range
    tiles: Sequence[np.ndarray]  # each (spins, states, the points of a stripe), of unit norm together under S
    domain: Domain

    def __sizeof__(self) -> int:
        return sum(tile.nbytes for tile in self.tiles)

    def packed(self, spin: int, state: int, domain: Domain | None = None) -> np.ndarray:
        """A copy of one orbital; on another domain, if the atoms have moved."""
        values = np.concatenate([tile[spin, state - self.states.start] for tile in self.tiles])
        return domain.adopt(values, self.domain) if domain else values

    def cut(self, states: range) -> "Block":
        """Some of the states, without a copy."""
        return Block(states, [tile[:, part_of(states, self.states)] for tile in self.tiles], self.domain)

    def for_both_spins(self) -> "Block":
        return Block(self.states, [tile.repeat(2, axis=0) for tile in self.tiles], self.domain)

    def normalised(self, grid: Grid, states: range, projectors: Projectors | None = None) -> np.ndarray:
        """Shape (spins, states, nx, ny, nz), with ∫ψ² = 1. PAW's smooth orbitals need their projectors for that."""
        spins, dtype = len(self.tiles[0]), self.tiles[0].dtype
        values = np.empty((spins, len(states), *grid.shape), dtype)
        for spin, row in np.ndindex(spins, len(states)):
            domain = projectors.domain if projectors else self.domain
            packed = apply_power(projectors, self.packed(spin, states[row], domain), 0.5)
            values[spin, row] = domain.unpack(packed / dtype.type(grid.node_volume**0.5))
        return values


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The client's handle on the blocks. States that no block covers have been lost, or not yet made."""

    spins: int
    count: int
    dtype: np.dtype
    blocks: tuple[tuple[range, Future], ...] = ()
    arriving: bool = False  # whether their tiles may still be on the way: see `Engine.arrived`

    @property
    def missing(self) -> list[int]:
        return sorted(set(range(self.count)).difference(*(states for states, _ in self.blocks)))

    @property
    def given_up(self) -> bool:
        return any(block.cancelled() for _, block in self.blocks)

    def without(self, first: int) -> Self:
        """With the states from `first` on counted as missing."""
        kept = ((common(states, range(first)), block) for states, block in self.blocks)
        return replace(self, blocks=tuple((states, block) for states, block in kept if states))

    def shared(self) -> Self:
        """With futures of its own, which keep the blocks after a pass has given up these."""
        return replace(self, blocks=tuple((states, Future(block.key, block.client)) for states, block in self.blocks))

    def give_up(self) -> None:
        """Each block is then freed as soon as the tasks that were submitted for it are done."""
        for _, block in self.blocks:
            block.release()

    def to_dask(self, grid: Grid, owner: OrbitalTerm | None, values: Sequence[Block] | None = None) -> da.Array:
        """Shape (spins, states, nx, ny, nz), with ∫ψ² = 1. `owner` is the term that has an overlap, and `values` stands
        in for the blocks on the workers."""
        name, tasks = f"orbitals-{uuid.uuid4().hex}", dict[Any, Task]()
        if owner:
            tasks[f"projectors-{name}"] = Task(f"projectors-{name}", type(owner).operator, owner)
        projectors = TaskRef(f"projectors-{name}") if owner else None
        for index, (states, block) in enumerate(self.blocks):
            key = name, 0, index, 0, 0, 0
            tasks[key] = Task(key, Block.normalised, values[index] if values else block, grid, states, projectors)
        sizes = (self.spins,), tuple(len(states) for states, _ in self.blocks), *((n,) for n in grid.shape)
        return da.Array(tasks, name, sizes, meta=np.empty((0,) * 5, self.dtype))


def sources(graph: Graph, layout: Layout, orbitals: Orbitals, states: range) -> list[Any]:
    """The blocks that hold a run of states. Across workers they are cut where they lie, so only those states move."""
    found: list[Any] = []
    first = bisect_right(orbitals.blocks, states.start, key=lambda block: block[0].stop)
    for held, block in takewhile(lambda block: block[0].start < states.stop, orbitals.blocks[first:]):
        if (part := common(held, states)) and part != held and len(layout.threads) > 1:
            [cut] = graph.stage("exchange", Block.cut, [(None, (block, part))])
            graph.urgent.add(cut.key)  # a neighbour waits for it
            found.append(cut)
        elif part:
            found.append(block)
    return found


def blocks_of(
    graph: Graph, outputs: list[TaskRef], tiling: Tiling, shares: tuple[Share, ...], projectors: TaskRef
) -> list[TaskRef]:
    """From tasks on stripes, the first of whose results has a tile for each group of the shares."""
    groups = tiling.grouped(shares)
    [tiles] = exchange(graph, outputs, tiling.stripes, groups)
    places = zip(shares, located(shares, groups), strict=True)
    calls = [(share.worker, (tiles[group], rows, share.items, projectors)) for share, (group, rows) in places]
    return graph.stage("exchange", _block, calls)


def _block(tiles: list[np.ndarray], rows: slice, states: range, projectors: Projectors) -> Block:
    return Block(states, [tile[:, rows] for tile in tiles], projectors.domain)


def block_tau(grid: Grid, occupations: np.ndarray, states: range, block: Block) -> np.ndarray:
    """The block's share of each spin's kinetic energy density."""
    return np.stack([
        kinetic_density(grid, ((row[state], block.normalised(grid, range(state, state + 1))[spin, 0])
                               for state in states if row[state] > 1e-14), block.tiles[0].dtype)
        for spin, row in enumerate(occupations)
    ])


def read_block(
    read: Callable[[int], np.ndarray], projectors: Projectors, spins: int, states: range, dtype: np.dtype
) -> Block:
    domain = projectors.domain
    tile = np.empty((spins, len(states), domain.size), dtype)
    for row, state in enumerate(states):
        stored = read(state)  # those of a closed shell serve both spins, if these have parted since
        for spin, values in enumerate(np.broadcast_to(stored, (spins, *stored.shape[1:]))):
            tile[spin, row] = domain.pack(values) * np.sqrt(domain.grid.node_volume)
            apply_power(projectors, tile[spin, row], -0.5)
    return Block(states, [tile], domain)


def visit_block(visit: Callable[[int, np.ndarray], Any], projectors: Projectors, states: range, block: Block) -> list:
    return [visit(state, block.normalised(projectors.grid, range(state, state + 1), projectors)[:, 0])
            for state in states]


def with_states(
    projectors: Projectors, runs: Sequence[range], blocks: list[Block], function: Callable, *arguments: Any
) -> Any:
    """`runs` has the states of each spin."""
    grid = projectors.grid
    orbitals = [np.empty((len(states), grid.size)) for states in runs]
    projections = [np.empty((len(states), projectors.count)) for states in runs]
    for spin, states in enumerate(runs):
        for block in blocks:
            for state in common(states, block.states):
                packed = block.packed(spin, state)
                orbitals[spin][state - states.start] = block.domain.unpack(packed).ravel()
                projections[spin][state - states.start] = projectors.project(packed)
    return function(orbitals, projections, *arguments)
