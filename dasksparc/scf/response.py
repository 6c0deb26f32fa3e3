"""The lowest excited states of a ground state, by Davidson's method for Casida's equation.

The basis has each root's X and Y, the last step that each took, and a preconditioned residual for each that has not
converged. All of it is on the workers. The client keeps a rounded copy of X and Y, from which any workers can go on.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from dask.utils import format_bytes

from dasksparc.errors import InputError
from dasksparc.graphs.engine import Engine
from dasksparc.graphs.memory import COMFORTABLE, PROCESS
from dasksparc.graphs.response import Responder, SpinOrbitals
from dasksparc.physics.model.widening import nodes_for, widened
from dasksparc.physics.response.casida import Projected, Roots, lowest_roots
from dasksparc.physics.response.character import Character
from dasksparc.physics.response.guess import closest_pairs
from dasksparc.physics.response.trials import Equation, Rounded
from dasksparc.physics.terms.variables import Variables
from dasksparc.scf import loop, start

PAIRS_PER_ROOT, FEWEST_PAIRS = 3, 24  # among which the search starts
EDGE_SHIFT = 7e-4  # Ha, by which the box may raise a state: 0.02 eV
MOST_VACUUM, LEAST_VACUUM = 8.0, 0.7  # Bohr that are added to the box, if any are
SPARE_SHARE = 0.003  # of a spare root's distance from the last that is wanted: the error that it may keep
SOFT = 0.05  # Ha: below this a root's square is converged, and not the root
SAME_ROOT = 0.995  # of a root's weight among the last ones, from which on it inherits their errors
WORTH_A_VECTOR = 0.1  # of its root's error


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
class Estimates:
    """The search between two iterations, as the client and a checkpoint have it."""

    margin: int  # nodes, by which its box is wider than the ground state's
    spins: list[SpinOrbitals]
    offset: float  # by which an excitation typically exceeds its gap in the model
    iterations: int
    energies: np.ndarray  # of the tracked roots
    errors: np.ndarray  # in units of what each may keep
    dipoles: np.ndarray  # (roots, 3): of the transitions
    vectors: Rounded  # each root's X, and then any Y

    @property
    def converged(self) -> bool:
        return bool((self.errors < 1).all())

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {name: np.asarray(getattr(self, name)) for name in _PLAIN}
        spins = {f"{field.name}_{index}": getattr(spin, field.name)
                 for index, spin in enumerate(self.spins) for field in fields(spin)}
        return own | spins | {"vectors": self.vectors.values[:, None], "scales": self.vectors.scales}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], spins: int) -> Self:
        own = [SpinOrbitals(*(arrays[f"{field.name}_{index}"] for field in fields(SpinOrbitals)))
               for index in range(spins)]
        plain: dict[str, Any] = {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _PLAIN}
        return cls(spins=own, vectors=Rounded(arrays["vectors"][:, 0], arrays["scales"]), **plain)


_PLAIN = "margin", "offset", "iterations", "energies", "errors", "dipoles"


class Search:
    """On one set of workers, from the last estimates if there are any."""

    def __init__(self, engine: Engine, state: loop.State, wanted: Wanted, last: Estimates | None) -> None:
        assert state.density is not None
        self.engine, self._wanted = engine, wanted
        self._responder = Responder(engine, Variables(state.density, start.matrices_of(engine, state.subspace)),
                                    wanted.triplets)
        self._projected, self._errors = Projected.of_nothing(), np.zeros(0)
        self._iterations = last.iterations if last else 0
        if last:
            self._margin, self._offset, self._spins = last.margin, last.offset, last.spins
            self._check_fits(last.margin)
            self._responder.place(last.margin, last.spins, 0)
            self._responder.begin_with(last.vectors)
            self._count, self._chosen = len(last.energies), np.arange(last.vectors.scales.shape[1])
        else:
            self._begin(_ground_orbitals(engine, state))
        self._keeps_steps = self._fits(self._margin, 3)

    def iterate(self) -> Estimates:
        wanted, responder, count = self._wanted, self._responder, self._count
        projected = self._projected.extended(*responder.couple(self._chosen, wanted.tamm_dancoff))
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
        gains, vectors = responder.advance(rotation, equations, wanted.parts * count)
        gains = gains.reshape(-1, wanted.parts)
        errors[doubtful] = gains.sum(axis=1)
        worthwhile = gains > WORTH_A_VECTOR * errors[doubtful, None]
        self._chosen = np.flatnonzero(worthwhile & (errors >= allowed)[doubtful, None])
        self._projected, self._errors = projected.turned(rotation), errors
        self._iterations += 1
        dipoles = roots.parts.sum(axis=0) @ projected.dipoles / math.sqrt(2 / len(self._spins))
        return Estimates(self._margin, self._spins, self._offset, self._iterations, energies, errors / allowed, dipoles,
                         vectors)

    def characters(self, energies: np.ndarray) -> list[Character]:
        """Of the lowest roots."""
        return self._responder.characters(self._spins, energies)

    def _begin(self, ground: list[SpinOrbitals]) -> None:
        """In the ground state's box, and again in a wider one if the first guesses feel the edge."""
        wanted, problem = self._wanted, self.engine.problem
        energies = self._guess(ground, nodes_for(problem, wanted.extra_vacuum or 0.0))
        if wanted.extra_vacuum is None:
            highest = energies[: wanted.roots][-1]
            needs = [math.log(max(own.edge_shift / EDGE_SHIFT, 1)) / (2 * own.decay)
                     for own, energy in zip(self.characters(energies), energies, strict=True)
                     if energy - own.edge_shift < highest]
            if max(needs) > LEAST_VACUUM:
                margin = nodes_for(problem, min(max(needs), MOST_VACUUM))
                while margin and not self._fits(margin, 2):
                    margin -= 1
                self._guess(self._spins, margin)

    def _guess(self, spins: list[SpinOrbitals], margin: int) -> np.ndarray:
        wanted = self._wanted
        self._margin, self._spins = margin, spins
        self._check_fits(margin)
        self._spins = self._responder.place(margin, [SpinOrbitals(own.orbitals, own.levels) for own in spins],
                                            wanted.tracked + 3)
        pairs, gaps = closest_pairs([np.asarray(spin.model_levels) for spin in self._spins],
                                    [len(spin.levels) for spin in spins],
                                    max(PAIRS_PER_ROOT * wanted.tracked, FEWEST_PAIRS))
        a = self._responder.among_pairs(pairs)[0]
        energies, vectors = (values[..., : wanted.tracked] for values in np.linalg.eigh((a + a.T) / 2))
        self._responder.begin_with_pairs(pairs, vectors.T)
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

    def _needs(self, margin: int, sets: int) -> int:
        """Each worker's bytes, with so many sets of vectors in the basis."""
        engine, wanted = self.engine, self._wanted
        vector = 4 * widened(engine.problem, margin).domain.size * sum(len(spin.levels) for spin in self._spins)
        copies = (sets + 1.5) * wanted.parts * wanted.tracked * (3 if engine.terms.needs_orbitals else 1)
        return int(PROCESS + vector * (4 + copies / len(engine.layout.threads)))

    def _fits(self, margin: int, sets: int) -> bool:
        return self._needs(margin, sets) < COMFORTABLE * self.engine.pool.room[2]

    def _check_fits(self, margin: int) -> None:
        workers, _, limit = self.engine.pool.room
        if (needed := self._needs(margin, 2)) > limit:
            raise InputError(f"{self._wanted.roots} excited states need about {format_bytes(needed)} on each of "
                             f"{workers} worker(s), which have {format_bytes(limit)}. Use more workers or more memory, "
                             "fewer --roots, less --extra-vacuum, or --tamm-dancoff, which needs half.")


def _ground_orbitals(engine: Engine, state: loop.State) -> list[SpinOrbitals]:
    subspace = loop.with_orbitals(engine, state).subspace
    assert subspace.levels is not None and subspace.filling
    runs, held = zip(*subspace.orbitals.blocks, strict=True)
    blocks = engine.pool.gather(held)
    return [SpinOrbitals(np.array([block.packed(spin, state) for run, block in zip(runs, blocks, strict=True)
                                   for state in run], np.float32), levels[filled > 1 / len(subspace.levels)])
            for spin, (levels, filled) in enumerate(zip(subspace.levels, subspace.filling.occupations, strict=True))]
