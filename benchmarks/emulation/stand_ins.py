"""What stands in for the tasks on orbitals, which this machine could not hold. Every other task really runs.

A stand-in returns shapes without values. It costs what the real function took on this machine, on random numbers: a
fixed time and a time for each state or point, from two sizes.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any

import numpy as np

from benchmarks.emulation.clock import counted_as, thread_seconds
from dasksparc.graphs import graph, orbitals, sweep, terms
from dasksparc.graphs.orbitals import Block
from dasksparc.physics.orbitals import dense
from dasksparc.physics.orbitals.rounding import Rounded
from dasksparc.physics.orbitals.subspace import POINTS, in_runs
from dasksparc.threads import in_parts, using_threads

REPEATS = 5
COUPLING = 1e-4  # between two filtered orbitals, as in the middle of an SCF


@dataclass(frozen=True, slots=True)
class Blank:
    """An array without its values."""

    shape: tuple[int, ...]
    itemsize: float

    @property
    def nbytes(self) -> int:
        return round(prod(self.shape) * self.itemsize)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __getitem__(self, index: tuple) -> "Blank":
        """[:, states]"""
        return Blank((self.shape[0], len(range(self.shape[1])[index[1]]), *self.shape[2:]), self.itemsize)


class StandIns:
    def __init__(self, levels: np.ndarray) -> None:
        """The passes will find about these levels."""
        self.levels = levels
        self.needed = 0.0  # the seconds that one thread would have spent on the stand-ins' work, in large tasks
        self._real = {name: getattr(sweep, name) for name in ("_filter", "_products", "_solve", "_rotate")}
        self._add, self._costs, self._lock = graph.add, {}, threading.RLock()
        self._made = np.zeros(0)  # as the real function makes them
        self._random = np.random.default_rng(0)

    def install(self) -> None:
        """Tasks name their functions, and so find these."""
        for name in self._real:
            setattr(sweep, name, getattr(self, name))
        graph.add, sweep.add, orbitals.read_block = self._sum, self._sum, self._read_block
        terms._evaluate = lambda *_: ({}, None)  # the ions' own energy is no part of an iteration

    def _spend(self, kind: Any, size: float, trial: Callable[[bool], tuple], needed: bool = True) -> None:
        """trial(large) gives a size, and a call of the real function at that size."""

        def seconds() -> float:
            with self._lock:
                if kind not in self._costs:
                    (few, short), (many, long) = (_timed(*trial(large)) for large in (False, True))
                    each = min(max((long - short) / (many - few), long / many / 2), long / many)
                    self._costs[kind] = long - each * many, each
                fixed, each = self._costs[kind]
                self.needed += needed * each * size
            return fixed + each * size

        with using_threads(1), counted_as(seconds):
            pass

    def _noise(self, *shape: int, dtype: Any = np.float32) -> np.ndarray:
        return (self._random.random(shape, np.float32) - np.float32(0.5)).astype(dtype, copy=False)

    def _tiles(self, like: Sequence[Blank], points: int, dtype: np.dtype) -> list[Any]:
        tiles: list[Any] = [self._noise(*blank.shape[:2], points, dtype=dtype) for blank in like]
        if like[0].itemsize < 4:
            for index, values in enumerate(tiles):
                tiles[index] = Rounded.empty(values.shape, 8 * int(like[0].itemsize))
                for row in np.ndindex(values.shape[:2]):
                    tiles[index][row] = values[row]
        return tiles

    def _read_block(self, read: Any, projectors: Any, spins: int, states: range, dtype: np.dtype) -> Block:
        return Block(states, [Blank((spins, len(states), projectors.domain.size), dtype.itemsize)], projectors.domain)

    def _filter(self, states: range, blocks: list, potential: Any, projectors: Any, ions: Any, plan: Any,
                missing: tuple, sections: tuple[range, ...], residuals: Block | None, compression: Any) -> tuple:
        costs, spins, domain = plan.filter.costs + sweep.RESIDUAL_COST, potential.spins, projectors.domain

        def trial(large: bool) -> tuple[float, Callable]:
            some = range(len(costs))[len(costs) // 2 :][: 8 if large else 1]
            block = Block(some, [self._noise(spins, len(some), domain.size)], domain)
            return costs[some].sum(), lambda: self._real["_filter"](some, [block], potential, projectors, ions, plan,
                                                                    missing, sections, residuals and block, compression)

        in_parts(lambda part, parts: self._spend("filter", costs[states[part::parts]].sum(), trial), len(states))
        with counted_as():
            sizes = plan.dtype.itemsize, _rounded_size(plan.arithmetic.residual_bits) or plan.dtype.itemsize
            tiles = ([Blank((spins, len(states), len(section)), size) for section in sections] for size in sizes)
            return *tiles, self._noise(spins, len(states), projectors.count) / 1000

    def _products(self, y: list[Blank], w: list[Blank], points: slice, actions: list | None, *rest: Any) -> Blank:
        def trial(large: bool) -> tuple[float, Callable]:
            count = POINTS * (4 if large else 1)
            tiles = [self._tiles(like, count, np.dtype(f"f{y[0].itemsize}")) for like in (y, w)]
            given = *tiles, slice(0, count), actions and tiles[0], *rest
            return count, lambda: setattr(self, "_made", self._real["_products"](*given))

        self._spend("projection", points.stop - points.start, trial)
        return Blank(self._made.shape, self._made.itemsize)

    def _sum(self, parts: Sequence[Any]) -> Any:
        if not isinstance(parts[0], Blank):
            return self._add(parts)

        def trial(large: bool) -> tuple[float, Callable]:
            arrays = [np.ones(parts[0].shape, f"f{parts[0].itemsize}") for _ in range(4 if large else 2)]
            return len(arrays), lambda: self._add(arrays)

        in_parts(lambda _, threads: self._spend(parts[0], len(parts) / threads, trial, needed=False), 64)
        return parts[0]

    def _solve(self, shares: list[Blank], plan: Any, *rest: Any) -> Any:
        """The real one, on matrices that are nearly diagonal."""
        with counted_as():
            spins, count = self.levels.shape
            products = np.tril(COUPLING * self._noise(2, spins, count, count, dtype=float))
            for spin, levels in enumerate(self.levels):
                np.fill_diagonal(products[0, spin], 1)
                np.fill_diagonal(products[1, spin], levels - plan.filter.levels[spin])
            kind = np.dtype(f"f{shares[0].itemsize}").type
            first = dense.packed(products, kind) if len(shares[0].shape) < 4 else products
            if len(first) < shares[0].shape[0]:  # with the action of exact exchange
                first = np.concatenate([first, 0 * first[:1]])
            shares = [first, *(0 * first for _ in shares[1:])]
        return self._real["_solve"](shares, plan, *rest)

    def _rotate(self, y: list[Blank], points: slice, ritz: Any, groups: tuple[range, ...]) -> tuple:
        def trial(large: bool) -> tuple[float, Callable]:
            count = POINTS * (4 if large else 1)
            tiles = self._tiles(y, count, np.dtype(f"f{y[0].itemsize}"))
            return count, lambda: self._real["_rotate"](tiles, slice(0, count), ritz, groups)

        spins, count = y[0].shape[0], points.stop - points.start
        in_runs(lambda run: self._spend("rotation", run.stop - run.start, trial), points)
        with counted_as():
            return [Blank((spins, len(group), count), y[0].itemsize) for group in groups], np.ones((spins, count))


@cache
def _rounded_size(bits: int | None) -> float | None:
    return bits and Rounded.empty((1, 1, POINTS), bits).__sizeof__() / POINTS


def _timed(size: float, call: Callable) -> tuple[float, float]:
    seconds = []
    for _ in range(REPEATS):
        start = thread_seconds()
        call()
        seconds.append(thread_seconds() - start)
    return size, float(np.median(seconds))
