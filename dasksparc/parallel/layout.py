"""Which worker gets which slab of the grid and which block of orbitals."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dasksparc.grid.mesh import Grid, part_of

LARGEST_BLOCK = 2**29  # bytes
TAPER = 0.62, 0.22, 0.1, 0.06  # of each thread's share
WORTH_TAPERING = 2e8  # filter steps times nodes, for each thread: about a third of a second
SLAB_TAPER = 0.7, 0.2, 0.1
SLABS_WORTH_TAPERING = 3e9  # states² times nodes, for each thread: about a sixth of a second


@dataclass(frozen=True)
class Share:
    items: range  # planes along x, or states
    worker: str


@dataclass(frozen=True)
class Layout:
    """A slab for each thread and, memory allowing, a block for each: a task costs as much as filtering an orbital."""

    grid: Grid
    threads: tuple[tuple[str, int], ...]  # each worker's address and thread count
    slab_count: int | None = None  # both counts override the choice
    block_count: int | None = None

    @property
    def width(self) -> int:
        return sum(count for _, count in self.threads)

    @cached_property
    def slabs(self) -> tuple[Share, ...]:
        return self._deal(np.ones(self.grid.shape[0]), self.slab_count or max(self.width, 2))

    @cached_property
    def regions(self) -> dict[str, range]:
        """The planes of all of a worker's slabs, which are adjacent."""
        return merged(self.slabs)

    def points(self, slab: Share) -> slice:
        """A slab's nodes among those of its worker's region."""
        planes, plane = part_of(slab.items, self.regions[slab.worker]), self.grid.size // self.grid.shape[0]
        return slice(planes.start * plane, planes.stop * plane)

    def blocks(self, costs: np.ndarray, bytes_per_state: int) -> tuple[Share, ...]:
        """Runs of states of about equal cost."""
        rounds = math.ceil(len(costs) * bytes_per_state / (self.width * LARGEST_BLOCK))
        return self._deal(costs, self.block_count or max(self.width * rounds, 2))

    def filter_blocks(self, costs: np.ndarray, bytes_per_state: int) -> tuple[Share, ...]:
        """Ever smaller ones: cores run at unequal speeds, and whichever is ahead takes the next, or steals it."""
        blocks = self.blocks(costs, bytes_per_state)
        one_each = len(blocks) == self.width and not self.block_count
        enough = WORTH_TAPERING * self.width * max(self.width / 8, 1)  # one scheduler handles the tasks of all
        if not one_each or costs.sum() * self.grid.size < enough:
            return blocks
        return self._cut(costs, np.concatenate([np.repeat(TAPER, count) for _, count in self.threads]))

    def subspace_slabs(self, spins: int, states: int) -> tuple[Share, ...]:
        """The same for the projection and the rotation, but only in one process: a slab is too large to steal."""
        planes = self.grid.shape[0]
        one_each = len(self.threads) == 1 and len(self.slabs) == self.width and not self.slab_count
        little = spins * states**2 * self.grid.size < SLABS_WORTH_TAPERING * self.width
        if not one_each or little or planes * min(SLAB_TAPER) < self.width:
            return self.slabs
        return self._cut(np.ones(planes), np.repeat(SLAB_TAPER, self.width))

    def _deal(self, costs: np.ndarray, count: int) -> tuple[Share, ...]:
        return self._cut(costs, np.ones(min(count, len(costs))))

    def _cut(self, costs: np.ndarray, sizes: np.ndarray) -> tuple[Share, ...]:
        count, middles = len(sizes), (np.cumsum(costs) - costs / 2) / costs.sum()
        edges = np.searchsorted(middles, np.cumsum([0, *sizes]) / sizes.sum()).tolist()
        seats = [worker for worker, threads in self.threads for _ in range(threads)]
        runs = enumerate(pairwise(edges))
        return tuple(Share(range(low, high), seats[i * len(seats) // count]) for i, (low, high) in runs if high > low)


def merged(shares: tuple[Share, ...]) -> dict[str, range]:
    spans: dict[str, range] = {}
    for share in shares:
        spans[share.worker] = range(spans.get(share.worker, share.items).start, share.items.stop)
    return spans
