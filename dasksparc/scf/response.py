"""The lowest excited states of a ground state, by Davidson's method for Casida's equation.

The basis has each root's X and Y, the last step that each took, and a preconditioned residual for each that has not
converged. All of it is on the workers. The client keeps a rounded copy of X and Y, from which any workers can go on.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from dask.utils import format_bytes

from dasksparc.errors import InputError
from dasksparc.graphs.engine import Engine
from dasksparc.graphs.memory import COMFORTABLE, PROCESS
from dasksparc.graphs.response import Responder, SpinOrbitals
from dasksparc.physics.model.widening import nodes_for, widened
from dasksparc.physics.orbitals.rounding import Rounded
from dasksparc.physics.response.casida import Projected, Roots, lowest_roots
from dasksparc.physics.response.character import Character
from dasksparc.physics.response.guess import closest_pairs, lowest_among_pairs
from dasksparc.physics.response.trials import Equation
from dasksparc.physics.terms.variables import Variables
from dasksparc.scf import loop, start

PAIRS_PER_ROOT, FEWEST_PAIRS = 3, 24  # among which the search starts
EDGE_SHIFT = 7e-4  # Ha, by which the box may raise a state: 0.02 eV
MOST_VACUUM, LEAST_VACUUM = 8.0, 0.7  # Bohr that are added to the box, if any are
SPARE_SHARE = 0.01  # of a spare root's distance from the last that is wanted: the error that it may keep
SOFT = 0.05  # Ha: below this a root's square is converged, and not the root
SAME_ROOT = 0.995  # of a root's weight among the last ones, from which on it inherits their errors
WORTH_A_VECTOR = 0.1  # of its root's error
DROPPED = 0.03  # of that error: the gain of the rows that a new vector leaves out, if each costs exact exchange
SHALLOW = 0.04  # Ha: how much deeper a level may be than that of any diffuse state, and still have the wider box


@dataclass(frozen=True)
class Wanted:
    roots: int
    triplets: bool
    tamm_dancoff: bool
    tolerance: float  # Ha
    extra_vacuum: float | None  # None: as the states need

    @property
    def tracked(self) -> int:
        """With spare roots, which may yet sink below the wanted ones."""
        return self.roots + 2 + self.roots // 5

    @property
    def parts(self) -> int:
        return 1 if self.tamm_dancoff else 2


@dataclass(frozen=True, eq=False)
class Room:
    """The two boxes, as the client has them."""

    near: list[SpinOrbitals]
    far: list[SpinOrbitals]
    margin: int  # nodes, by which the far one is wider than the ground state's
    deep: list[int]  # each spin's count of orbitals that stay in the near one

    @classmethod
    def of_one(cls, spins: list[SpinOrbitals]) -> Self:
        return cls(spins, spins, 0, [len(spin.levels) for spin in spins])

    @property
    def occupied(self) -> list[int]:
        return [len(spin.levels) for spin in self.near]

    @property
    def highest_level(self) -> float:
        return max(float(spin.levels.max(initial=-np.inf)) for spin in self.near)


@dataclass(frozen=True, eq=False)
class Estimates:
    """The search between two iterations, as the client and a checkpoint have it."""

    room: Room
    offset: float  # by which an excitation typically exceeds its gap in the model
    iterations: int
    energies: np.ndarray  # of the tracked roots
    errors: np.ndarray  # in units of what each may keep
    dipoles: np.ndarray  # (roots, 3): of the transitions
    vectors: list[Rounded]  # for each occupied orbital, each root's X and then any Y

    @property
    def converged(self) -> bool:
        return bool((self.errors < 1).all())

    def to_arrays(self) -> dict[str, np.ndarray]:
        room, arrays = self.room, {name: np.asarray(getattr(self, name)) for name in _PLAIN}
        for box, spins in ("near", room.near), ("far", room.far if room.margin else []):
            arrays |= {f"{box}_{name}_{index}": values
                       for index, spin in enumerate(spins) for name, values in vars(spin).items()}
        for index, rows in enumerate(self.vectors):
            arrays |= {f"digits_{index}": rows.digits, f"scales_{index}": rows.scales}
        return arrays | {"margin": np.asarray(room.margin), "deep": np.asarray(room.deep)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        margin, deep = int(arrays["margin"]), arrays["deep"].tolist()
        near, far = ([SpinOrbitals(*(arrays[f"{box}_{field.name}_{index}"] for field in fields(SpinOrbitals)))
                      for index in range(len(deep))] for box in ("near", "far" if margin else "near"))
        room = Room(near, far, margin, deep)
        vectors = [Rounded(digits := arrays[f"digits_{index}"], arrays[f"scales_{index}"], 0, digits.shape[2])
                   for index in range(sum(room.occupied))]
        plain: dict[str, Any] = {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _PLAIN}
        return cls(room, vectors=vectors, **plain)


_PLAIN = "offset", "iterations", "energies", "errors", "dipoles"


class Search:
    """On one set of workers, from the last estimates if there are any."""

    def __init__(self, engine: Engine, state: loop.State, wanted: Wanted, last: Estimates | None) -> None:
        assert state.density is not None
        self.engine, self._wanted = engine, wanted
        self._responder = Responder(engine, Variables(state.density, start.matrices_of(engine, state.subspace)),
                                    wanted.triplets)
        self._projected, self._errors = Projected.of_nothing(), np.zeros(0)
        self._iterations = last.iterations if last else 0
        self._chosen: np.ndarray  # of the new vectors, those that join the basis
        if last:
            self._resume(last)
        else:
            self._begin(_ground_orbitals(engine, state))
        self._live = np.ones((sum(self._room.occupied), len(self._chosen)), bool)
        self._keeps_steps = self._fits(self._room, 3)

    def iterate(self) -> Estimates:
        wanted, responder, count = self._wanted, self._responder, self._count
        projected = self._projected.extended(*responder.couple(self._chosen, self._live, wanted.tamm_dancoff))
        roots = lowest_roots(projected, count, wanted.tamm_dancoff)
        energies, rotation = roots.energies, np.vstack(list(roots.parts))
        allowed = self._allowed(energies)
        errors = self._inherited(roots, projected)
        doubtful = np.flatnonzero(errors >= allowed)
        if len(self._projected) and self._keeps_steps:
            steps = np.vstack(list(roots.parts[:, doubtful]))
            steps[:, : wanted.parts * count] = 0
            rotation = np.vstack([rotation, steps])
        equations = [equation for root in doubtful.tolist() for equation in self._equations(root, energies[root])]
        shares, vectors = responder.advance(rotation, equations, wanted.parts * count)
        gains = shares.sum(axis=0).reshape(-1, wanted.parts)
        errors[doubtful] = gains.sum(axis=1)
        worthwhile = gains > WORTH_A_VECTOR * errors[doubtful, None]
        self._chosen = np.flatnonzero(worthwhile & (errors >= allowed)[doubtful, None])
        spared = np.maximum(DROPPED * errors, allowed / 4)[doubtful].repeat(wanted.parts)[self._chosen]
        self._live = _worth_solving(shares[:, self._chosen], spared * self.engine.terms.needs_orbitals)
        self._projected, self._errors = projected.turned(rotation), errors
        self._iterations += 1
        dipoles = roots.parts.sum(axis=0) @ projected.dipoles / math.sqrt(2 / len(self._room.near))
        return Estimates(self._room, self._offset, self._iterations, energies, errors / allowed, dipoles, vectors)

    def characters(self, energies: np.ndarray) -> list[Character]:
        """Of the lowest roots."""
        return self._responder.characters(self._room.far, energies)

    def _resume(self, last: Estimates) -> None:
        self._room, self._offset = room, _ = last.room, last.offset
        self._check_fits(room)
        self._responder.place(room.near, 0)
        if room.margin:
            self._responder.widen(room.margin, room.deep, room.far, 0)
        self._responder.begin_with(last.vectors)
        self._count, self._chosen = len(last.energies), np.arange(last.vectors[0].shape[1])

    def _begin(self, ground: list[SpinOrbitals]) -> None:
        """In the ground state's box, and again with a wider one if the first guesses feel the edge."""
        empty = self._wanted.tracked + 3
        self._check_fits(Room.of_one(ground))
        self._room = Room.of_one(self._responder.place(ground, empty))
        if (room := self._wider(self._guess())).margin:
            self._check_fits(room)
            guesses = [SpinOrbitals(spin.orbitals, spin.levels) for spin in room.near]
            self._room = replace(room, far=self._responder.widen(room.margin, room.deep, guesses, empty))
            self._guess()

    def _wider(self, energies: np.ndarray) -> Room:
        """The room for states with these energies in the ground state's box."""
        wanted, room, problem = self._wanted, self._room, self.engine.problem
        if wanted.extra_vacuum == 0:
            return room
        highest, found = energies[: wanted.roots][-1], self.characters(energies)
        free = energies - [own.edge_shift for own in found]
        needs = np.array([math.log(max(own.edge_shift / EDGE_SHIFT, 1)) / (2 * own.decay) for own in found])
        # The lowest diffuse state leaves the highest level. One from a deeper level lies that much higher.
        shallow = room.highest_level - (highest - free[np.argmax(needs > LEAST_VACUUM)]) - SHALLOW
        room = replace(room, deep=[int(np.sum(spin.levels < shallow)) for spin in room.near])
        if wanted.extra_vacuum:
            return replace(room, margin=nodes_for(problem, wanted.extra_vacuum))
        if (need := needs[free <= highest].max()) > LEAST_VACUUM:
            room = replace(room, margin=nodes_for(problem, min(need, MOST_VACUUM)))
        while room.margin and not self._fits(room, 2):
            room = replace(room, margin=room.margin - 1)
        return room

    def _guess(self) -> np.ndarray:
        room, tracked = self._room, self._wanted.tracked
        near, far = ([np.asarray(spin.model_levels) for spin in spins] for spins in (room.near, room.far))
        pairs, gaps = closest_pairs(near, far, room.deep, room.occupied, max(PAIRS_PER_ROOT * tracked, FEWEST_PAIRS))
        a, b = self._responder.among_pairs(pairs)
        energies, coefficients = lowest_among_pairs(a, b, tracked)
        self._responder.begin_with_pairs(pairs, coefficients)
        self._offset = float(np.median(np.diag(a) - gaps))
        self._count, self._chosen = len(energies), np.arange(len(energies))
        return energies

    def _allowed(self, energies: np.ndarray) -> np.ndarray:
        """Each root's error."""
        wanted = self._wanted
        softness = 1 if wanted.tamm_dancoff else np.maximum(SOFT / abs(energies), 1)
        return np.maximum(wanted.tolerance * softness, SPARE_SHARE * (energies - energies[: wanted.roots][-1]))

    def _inherited(self, roots: Roots, projected: Projected) -> np.ndarray:
        """The errors of those roots that have hardly changed. The last roots are the first vectors of the basis."""
        if not len(self._errors):
            return np.full(self._count, np.inf)
        last = np.eye(self._wanted.parts * self._count, len(projected)).reshape(roots.parts.shape)
        weights = np.square(roots.overlaps(projected.matrices[0], last))
        return np.where(weights.sum(axis=1) > SAME_ROOT, weights @ self._errors, np.inf)

    def _equations(self, root: int, energy: float) -> list[Equation]:
        if self._wanted.tamm_dancoff:
            return [Equation(root, None, root, energy, energy - self._offset)]
        x, y, real = root, self._count + root, max(energy, 0.0)
        first, second = (x, y) if energy > 0 else (y, x)  # an imaginary root has them the other way round
        return [Equation(x, y, first, abs(energy), real - self._offset),
                Equation(y, x, second, -abs(energy), -real - self._offset)]

    def _needs(self, room: Room, sets: int) -> int:
        """Each worker's bytes, with so many sets of vectors in the basis."""
        engine, wanted, deep = self.engine, self._wanted, sum(room.deep)
        near, far = (4 * widened(engine.problem, margin).domain.size for margin in (0, room.margin))
        vector = near * deep + far * (sum(room.occupied) - deep)
        copies = (sets + 1.5) * wanted.parts * wanted.tracked * (3 if engine.terms.needs_orbitals else 1)
        return int(PROCESS + 2 * (near + far) * sum(room.occupied) + vector * copies / len(engine.layout.threads))

    def _fits(self, room: Room, sets: int) -> bool:
        return self._needs(room, sets) < COMFORTABLE * self.engine.pool.room[2]

    def _check_fits(self, room: Room) -> None:
        workers, _, limit = self.engine.pool.room
        if (needed := self._needs(room, 2)) > limit:
            raise InputError(f"{self._wanted.roots} excited states need about {format_bytes(needed)} on each of "
                             f"{workers} worker(s), which have {format_bytes(limit)}. Use more workers or more memory, "
                             "fewer --roots, less --extra-vacuum, or --tamm-dancoff, which needs half.")


def _worth_solving(gains: np.ndarray, spared: np.ndarray) -> np.ndarray:
    """Which rows of each new vector are kept: all but the least, whose gains add up to what it can spare."""
    order = np.argsort(gains, axis=0)
    below = np.cumsum(np.take_along_axis(abs(gains), order, 0), axis=0)
    return np.take_along_axis(below, np.argsort(order, axis=0), 0) >= np.minimum(spared, below[-1])


def _ground_orbitals(engine: Engine, state: loop.State) -> list[SpinOrbitals]:
    subspace = loop.with_orbitals(engine, state).subspace
    assert subspace.levels is not None and subspace.filling
    runs, held = zip(*subspace.orbitals.blocks, strict=True)
    blocks = engine.pool.gather(held)
    return [SpinOrbitals(np.array([block.packed(spin, state) for run, block in zip(runs, blocks, strict=True)
                                   for state in run], np.float32), levels[filled > 1 / len(subspace.levels)])
            for spin, (levels, filled) in enumerate(zip(subspace.levels, subspace.filling.occupations, strict=True))]
