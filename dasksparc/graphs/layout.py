"""Which worker gets which slab of the fields, which block of orbitals, and which stripe of the orbitals' points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from dasksparc.physics.grid.mesh import Grid, part_of
from dasksparc.physics.kernels.packing import CHUNK

THINNEST, FEWEST_NODES = 4, 2**15  # the planes and the nodes of a slab, on several workers
MANY_WORKERS = 12
LARGEST_BLOCK = 2**29  # bytes
LARGE = 2**27  # bytes of orbitals, from which on a pass saves memory
PARCEL = 2**25  # bytes for each thread, which are stored and freed together
MOST_ROUNDS, MOST_PARCELS = 16, 256  # the second is for one exchange
FRUGAL_ROUNDS = 4  # at least
TAPER = 0.62, 0.22, 0.1, 0.06  # of each thread's last share
WORTH_TAPERING = 2e8  # filter steps times nodes, for each thread: about a third of a second
UNEVEN = 1.1  # by which the costliest block may exceed that of a new cut
STRIPE_TAPER = 0.7, 0.2, 0.1
STRIPES_WORTH_TAPERING = 3e9  # states² times nodes, for each thread: about a sixth of a second


@dataclass(frozen=True)
class Share:
    items: range  # planes along x, states, or points of the domain
    worker: str


@dataclass(frozen=True)
class Layout:
    """A slab for each thread, unless its halo and its messages would then cost more than its own work."""

    grid: Grid
    threads: tuple[tuple[str, int], ...]  # each worker's address and thread count
    slab_count: int | None = None  # also of stripes; both counts override the choice
    block_count: int | None = None
    team: int = 1  # the threads that share each task on orbitals

    @property
    def width(self) -> int:
        return sum(count for _, count in self.threads)

    @cached_property
    def slabs(self) -> tuple[Share, ...]:
        planes, count = self.grid.shape[0], self.width
        if len(self.threads) > 1:
            count = min(count, planes // THINNEST, self.grid.size // FEWEST_NODES)
        return self.deal(np.ones(planes), self.slab_count or max(count, 2))

    @cached_property
    def for_orbitals(self) -> Self:
        """One scheduler takes a while for each task. So each of many workers gets one, and shares it among threads."""
        if len(self.threads) < MANY_WORKERS:
            return self
        workers, counts = zip(*self.threads, strict=True)
        return replace(self, threads=tuple((worker, 1) for worker in workers), team=min(counts))

    def deal(self, costs: np.ndarray, count: int) -> tuple[Share, ...]:
        return self.cut(costs, np.ones(min(count, len(costs))))

    def cut(self, costs: np.ndarray, sizes: np.ndarray) -> tuple[Share, ...]:
        """Runs of items whose costs are as these sizes. Each thread gets as many runs."""
        count, middles = len(sizes), (np.cumsum(costs) - costs / 2) / costs.sum()
        edges = np.searchsorted(middles, np.cumsum([0, *sizes]) / sizes.sum()).tolist()
        workers = [worker for worker, threads in self.threads for _ in range(threads)]
        runs = enumerate(pairwise(edges))
        return tuple(Share(range(low, high), workers[i * len(workers) // count])
                     for i, (low, high) in runs if high > low)


@dataclass(frozen=True)
class Tiling:
    """How one set of orbitals is cut: into blocks of states for the filter, and stripes of points for the products.

    A task costs as much as filtering an orbital, so each thread gets one of each. But a task cannot change its input,
    so large orbitals go in several rounds, and the input of each round is freed while the next is made.
    """

    layout: Layout
    spins: int
    states: int
    points: int
    itemsize: int
    frugal: bool = False  # whether memory counts for more than the number of tasks

    @property
    def bytes(self) -> int:
        return self.spins * self.states * self.points * self.itemsize

    @property
    def large(self) -> bool:
        return self.bytes >= LARGE

    @property
    def rounds(self) -> int:
        most = min(MOST_ROUNDS, max(MOST_PARCELS // len(self.layout.threads) ** 2, 1))
        usual = min(math.ceil(self.bytes / (self.layout.width * PARCEL)), most)
        return max(usual, FRUGAL_ROUNDS * self.frugal) if self.large else 1

    def blocks(self, costs: np.ndarray | None = None) -> tuple[Share, ...]:
        """Runs of states of about equal cost."""
        layout, costs = self.layout, np.ones(self.states) if costs is None else costs
        count = layout.block_count or max(layout.width * self._block_rounds, 2)
        step = layout.team if len(costs) >= count * layout.team else 1  # so that a task's threads end together
        shares = layout.deal(np.add.reduceat(costs, range(0, len(costs), step)), count)
        return tuple(Share(range(len(costs))[step * s.items.start : step * s.items.stop], s.worker) for s in shares)

    def filter_blocks(self, costs: np.ndarray, present: Sequence[range] = ()) -> tuple[Share, ...]:
        """Ever smaller at the end: cores run at unequal speeds, and whichever is ahead takes the next, or steals it.
        A team's blocks run all at once, each with as many threads, so those are equal."""
        width = self.layout.width
        enough = WORTH_TAPERING * width * max(width / 8, 1)  # one scheduler handles the tasks of all
        equal = self.layout.block_count or self.layout.team > 1
        if equal or not 1 < width <= len(costs) or costs.sum() * self.points < enough:
            return _unmoved(self.blocks(costs), present, costs) if len(self.layout.threads) > 1 else self.blocks(costs)
        return self.layout.cut(costs, self._tapered(self._block_rounds, TAPER))

    @cached_property
    def stripes(self) -> tuple[Share, ...]:
        """They taper too, but only in one process: a stripe is too large to steal."""
        layout, chunks = self.layout, np.ones(self.points // CHUNK)
        little = self.spins * self.states**2 * self.points < STRIPES_WORTH_TAPERING * layout.width
        if layout.slab_count or len(layout.threads) > 1 or layout.width == 1 or little:
            shares = layout.deal(chunks, layout.slab_count or max(layout.width * self.rounds, 2))
        else:
            shares = layout.cut(chunks, self._tapered(self.rounds, STRIPE_TAPER))
        return tuple(Share(range(CHUNK * s.items.start, CHUNK * s.items.stop), s.worker) for s in shares)

    @cached_property
    def sections(self) -> tuple[Share, ...]:
        """Runs of adjacent stripes of one worker, which are stored together."""
        return self.grouped(self.stripes)

    @cached_property
    def by_stripe(self) -> list[tuple[str, int, slice]]:
        """For each stripe: its worker, the section that holds it, and its points in that."""
        places = located(self.stripes, self.sections)
        return [(stripe.worker, *place) for stripe, place in zip(self.stripes, places, strict=True)]

    def grouped(self, shares: tuple[Share, ...]) -> tuple[Share, ...]:
        """Each worker's shares, merged into a run for each round."""
        groups = []
        for worker, _ in self.layout.threads:
            own = [share.items for share in shares if share.worker == worker]
            for part in np.array_split(range(len(own)), min(self.rounds, len(own))) if own else ():
                groups.append(Share(range(own[part[0]].start, own[part[-1]].stop), worker))
        return tuple(groups)

    @property
    def _block_rounds(self) -> int:
        return max(self.rounds, math.ceil(self.bytes / (self.layout.width * LARGEST_BLOCK)))

    def _tapered(self, rounds: int, taper: tuple[float, ...]) -> np.ndarray:
        return np.concatenate([np.repeat([1] * (rounds - 1) + [*taper], count) for _, count in self.layout.threads])


def _unmoved(shares: tuple[Share, ...], present: Sequence[range], costs: np.ndarray) -> tuple[Share, ...]:
    """With the states that the blocks have now, if those are about as even: each other cut is a task and a transfer."""
    if len(present) != len(shares) or sum(map(len, present)) != len(costs):
        return shares
    if max(costs[states].sum() for states in present) > UNEVEN * max(costs[share.items].sum() for share in shares):
        return shares
    return tuple(Share(states, share.worker) for states, share in zip(present, shares, strict=True))


def located(shares: tuple[Share, ...], groups: tuple[Share, ...]) -> list[tuple[int, slice]]:
    """For each share, the group that holds it, and its part of that."""
    found = np.searchsorted([group.items.stop for group in groups], [share.items.stop for share in shares])
    return [(int(i), part_of(share.items, groups[i].items)) for i, share in zip(found, shares, strict=True)]
