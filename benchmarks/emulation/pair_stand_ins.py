"""The stand-ins for exact exchange, under a plan that is kept. Its small matrices are really made."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.emulation.clock import counted_as
from benchmarks.emulation.stand_ins import COUPLING, Blank, StandIns
from dasksparc.graphs import localised, pairs
from dasksparc.graphs.orbitals import Block
from dasksparc.physics.exchange.pairs import Partners, add_pairs, pairs_between
from dasksparc.physics.orbitals.subspace import POINTS, in_runs
from dasksparc.threads import in_parts

SAMPLE = 48  # pairs of the plan, which are really solved
REPLACED = {localised: ("_tiles", "_rotated", "_partners", "_whereabouts"),
            pairs: ("_meet", "_residuals", "_products", "_compress", "_outside")}


class PairStandIns(StandIns):
    def install(self) -> None:
        super().install()
        for module, names in REPLACED.items():
            for name in names:
                self._real[f"pair{name}"] = getattr(module, name)
                setattr(module, name, getattr(self, f"pair{name}"))

    def _by_state(self, name: str, count: int, arguments: Callable[[range], tuple], shared: bool = True) -> None:
        """For a task whose threads share its states. arguments(states) are those of the real one."""

        def trial(large: bool) -> tuple[float, Callable]:
            given = arguments(some := range(4 if large else 1))
            return len(some), lambda: self._real[name](*given)

        in_parts(lambda _, parts: self._spend(name, count / parts, trial), count if shared else 1)

    def _by_point(self, name: str, points: slice, arguments: Callable[[int], tuple]) -> None:
        def trial(large: bool) -> tuple[float, Callable]:
            given = arguments(count := POINTS * (4 if large else 1))
            return count, lambda: self._real[name](*given)

        in_runs(lambda run: self._spend(name, run.stop - run.start, trial), points)

    def _blocks(self, spins: int, states: range, projectors: Any) -> list[Block]:
        return [Block(states, [self._noise(spins, len(states), projectors.domain.size)], projectors.domain)]

    def _filled(self, own: Partners, states: range) -> Partners:
        spins, _, length = own.orbitals.shape
        values = self._noise(spins, len(states), length)
        return Partners(states, own.domain, values, np.ones((spins, len(states))), np.zeros_like(values))

    def pair_tiles(self, states: range, blocks: list, missing: tuple, spins: int, projectors: Any, dtype: np.dtype,
                   sections: tuple[range, ...], nodes: list) -> tuple:
        self._by_state("pair_tiles", len(states), lambda some: (
            some, self._blocks(spins, some, projectors), missing, spins, projectors, dtype, sections, nodes), False)
        with counted_as():
            return (_blanks(spins, len(states), sections),
                    [self._noise(len(states), len(places)) for _, places in nodes])

    def pair_rotated(self, x: list[Blank], points: slice, matrices: np.ndarray, groups: tuple[range, ...]) -> tuple:
        self._by_point("pair_rotated", points, lambda count: (
            self._tiles(x, count, np.dtype(np.float32)), slice(0, count), matrices, groups))
        return (_for_groups(x, points, groups),)

    def pair_partners(self, states: range, blocks: list, missing: tuple, fillings: np.ndarray, projectors: Any,
                      sizes: np.ndarray, dtype: np.dtype) -> Partners:
        spins, domain = len(fillings), projectors.domain
        self._by_state("pair_partners", len(states), lambda some: (
            some, self._blocks(spins, some, projectors), missing, fillings, projectors, sizes, dtype))
        values: Any = Blank((spins, len(states), domain.size + sizes.sum() + 3 * len(sizes)), dtype.itemsize)
        return Partners(states, domain, values, fillings[:, states.start : states.stop])

    def pair_whereabouts(self, own: Partners, counts: tuple[int, ...], anew: tuple[bool, ...]) -> list[np.ndarray]:
        self._by_state("pair_whereabouts", len(own.states), lambda some: (self._filled(own, some), counts, anew))
        return [np.zeros((sum(state < count for state in own.states), 3)) for count in counts]

    def pair_meet(self, interaction: Any, plans: tuple, forces: bool, home: Partners, guest: Partners,
                  half: bool) -> tuple[Partners, Partners]:
        """It costs by the nodes in its pairs' boxes, and by the sums that it copies."""

        def solving(large: bool) -> tuple[float, Callable]:
            plan, two = plans[0], self._filled(home, range(2))
            rows = plan.pairs[self._random.choice(len(plan.pairs), SAMPLE if large else SAMPLE // 4)]
            rows[:, :2] = 1, 0
            return _nodes(rows), lambda: add_pairs(interaction, [replace(plan, pairs=rows)], two, two, False, forces)

        def copying(large: bool) -> tuple[float, Callable]:
            some = self._filled(home, range(4 if large else 1))
            return len(some.states), some.to_add_to

        nodes = sum(_nodes(pairs_between(plan, home, guest, spin)) / (1 + half)
                    + (home.sums is None) * _nodes(pairs_between(plan, home, home, spin))
                    for spin, plan in enumerate(plans))
        self._spend("sums", len(home.states) + len(guest.states), copying, needed=False)
        if nodes:
            in_parts(lambda _, parts: self._spend("pairs", nodes / parts, solving), SAMPLE)
        return replace(home, sums=home.orbitals), replace(guest, sums=guest.orbitals)

    def pair_residuals(self, own: Partners, sums: list, potential: Any, projectors: Any, count: int,
                       levels: np.ndarray, sections: tuple[range, ...]) -> tuple:
        spins, states, _ = own.orbitals.shape
        self._by_state("pair_residuals", states, lambda some: (
            (filled := self._filled(own, some)), [filled.sums] * len(sums), potential, projectors, count, levels,
            sections))
        with counted_as():
            return *[_blanks(spins, states, sections)] * 3, self._noise(spins, states, count) / 1000

    def pair_products(self, factors: list[list[Blank]], points: slice) -> Blank:
        self._by_point("pair_products", points, lambda count: (
            [self._tiles(like, count, np.dtype(np.float32)) for like in factors], slice(0, count)))
        return Blank((3, *self.levels.shape, self.levels.shape[1]), 8)

    def pair_compress(self, products: list[Blank], *rest: Any) -> Any:
        with counted_as():
            made = COUPLING * self._noise(*products[0].shape, dtype=float)
            made += np.array([1, 0, -0.5])[:, None, None, None] * np.eye(made.shape[-1])
            shares = [made, *(0 * made for _ in products[1:])]
        return self._real["pair_compress"](shares, *rest)

    def pair_outside(self, r: list[Blank], x: list[Blank], points: slice, compression: Any,
                     groups: tuple[range, ...]) -> tuple:
        self._by_point("pair_outside", points, lambda count: (
            *(self._tiles(like, count, np.dtype(np.float32)) for like in (r, x)), slice(0, count), compression, groups))
        return (_for_groups(x, points, groups),)


def _blanks(spins: int, states: int, sections: tuple[range, ...]) -> list[Blank]:
    return [Blank((spins, states, len(section)), 4) for section in sections]


def _for_groups(x: list[Blank], points: slice, groups: tuple[range, ...]) -> list[Blank]:
    return [Blank((x[0].shape[0], len(group), points.stop - points.start), 4) for group in groups]


def _nodes(rows: np.ndarray) -> float:
    return float(rows[:, 5:].prod(axis=1, dtype=float).sum())
