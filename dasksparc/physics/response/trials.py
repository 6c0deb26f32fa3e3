"""Trial vectors, as one worker has them: the response orbitals x_i of a run of occupied orbitals φ_i.

    (A x)_i = (H - ε_i S) x_i + δH[x] φ_i          (B x)_i = δH[x]ᵀ φ_i

H is cheap, so its action is made anew each time. Only δH, and any exact exchange, is kept with each vector.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dasksparc.physics.kernels import recycling
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian
from dasksparc.physics.orbitals.rounding import Rounded
from dasksparc.physics.response.preconditioner import preconditioned
from dasksparc.physics.response.reference import SINGLE, Boxes, Reference, Space


class OrbitalRun(NamedTuple):
    spin: int
    orbitals: range  # among that spin's occupied ones, all of one box

    def reference(self, boxes: Boxes) -> Reference:
        return boxes.of(self.spin, self.orbitals[0])


@dataclass(frozen=True, eq=False)
class Trials:
    run: OrbitalRun
    vectors: np.ndarray  # (orbitals, vectors, width)
    changes: np.ndarray | None = None  # δH for this spin: (vectors, packed δV and the entries of the atoms' matrices)
    exchange: np.ndarray | None = None  # its actions in A and B: (orbitals, 2, vectors, width)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (self.vectors, self.changes, self.exchange) if array is not None)

    def __len__(self) -> int:
        return self.vectors.shape[1]

    def sources(self, reference: Reference) -> np.ndarray:
        """This run's share of each vector's δρ and δD."""
        space, own = reference.space, reference.spins[self.run.spin].orbitals[self.run.orbitals]
        (left, right), size = space.entries, space.size
        sources = np.empty((len(self), size + len(left)), SINGLE)
        np.einsum("ivp,ip->vp", self.vectors[..., :size], own[:, :size], out=sources[:, :size])
        sources[:, size:] = np.einsum("ive,ie->ve", self.vectors[..., size:][..., left], own[:, size:][:, right])
        sources *= reference.occupation
        return sources

    def action(self, reference: Reference, hamiltonian: Hamiltonian, row: int, vector: int, out: np.ndarray) -> None:
        """A's, on one orbital of one vector."""
        spin, space = reference.spins[self.run.spin], reference.space
        out[: space.size] = hamiltonian.residual(self.vectors[row, vector], spin.levels[self.run.orbitals[row]])
        out[space.size :] = 0
        self.add_coupling(reference, row, vector, 0, out)

    def add_coupling(self, reference: Reference, row: int, vector: int, which: int, out: np.ndarray) -> None:
        """Its action in A or, if `which` is 1, in B."""
        assert self.changes is not None
        space, orbital = reference.space, reference.spins[self.run.spin].orbitals[self.run.orbitals[row]]
        out[: space.size] += self.changes[vector, : space.size] * orbital[: space.size]
        out[space.size :] += space.times(self.changes[vector, space.size :], orbital, bool(which))
        if self.exchange is not None:
            out += self.exchange[row, which, vector]

    def only(self, live: np.ndarray, chosen: np.ndarray) -> Self:
        """Of vectors that are not coupled yet. `live` tells for each orbital of the run which of those keep its row."""
        if len(chosen) == len(self) and live.all():
            return self
        vectors = recycling.empty((len(self.vectors), len(chosen), self.vectors.shape[2]), SINGLE)
        np.take(self.vectors, chosen, 1, vectors, "clip")[~live] = 0
        return replace(self, vectors=vectors)


def products(reference: Reference, basis: Sequence[Trials], tamm_dancoff: bool) -> np.ndarray:
    """This run's share of S, A and B, between the last trials and all."""
    space, new = reference.space, basis[-1]
    hamiltonian = reference.spins[new.run.spin].operator.on(space)
    actions = np.zeros((3 - tamm_dancoff, len(new), space.width), SINGLE)
    total = np.zeros((3, len(new), sum(map(len, basis))))
    for row, vectors in enumerate(new.vectors):
        actions[0], actions[2:] = space.overlapped(vectors), 0
        for vector in range(len(new)):
            new.action(reference, hamiltonian, row, vector, actions[1, vector])
            if not tamm_dancoff:
                new.add_coupling(reference, row, vector, 1, actions[2, vector])
        flat = actions.reshape(-1, space.width)
        found = np.hstack([flat @ trials.vectors[row].T for trials in basis])
        total[: len(actions)] += found.reshape(len(actions), len(new), -1)
    return total


def turned(basis: Sequence[Trials], rotation: np.ndarray) -> Trials:
    """Combinations of all the vectors, with a row of `rotation` for each."""
    factors = np.split(rotation.astype(SINGLE), np.cumsum([len(trials) for trials in basis[:-1]]), axis=1)

    def combined(name: str) -> np.ndarray | None:
        first, *others = arrays = [getattr(trials, name) for trials in basis]
        if first is None:
            return None
        out = recycling.empty((*first.shape[:-2], len(rotation), first.shape[-1]), SINGLE)
        for index in np.ndindex(first.shape[:-2]):
            for low in range(0, first.shape[-1], 2**13):  # which stay in the cache
                some = slice(low, low + 2**13)
                np.matmul(np.hstack(factors), np.vstack([array[index][:, some] for array in arrays]) if others else
                          first[index][:, some], out=out[index][:, some])
        return out

    vectors = combined("vectors")
    assert vectors is not None
    return Trials(basis[0].run, vectors, combined("changes"), combined("exchange"))


@dataclass(frozen=True)
class Equation:
    """One of a root's two: its residual is A x[own] + B x[partner] - energy S x[weighed], among the trial vectors."""

    own: int
    partner: int | None
    weighed: int
    energy: float
    shift: float  # from an occupied level of the model to the preconditioner's σ


def corrections(reference: Reference, trials: Trials, equations: Sequence[Equation]) -> tuple[Trials, np.ndarray]:
    """New vectors, from the residuals. With the energy that each of their rows promises to gain."""
    space, spin = reference.space, reference.spins[trials.run.spin]
    rows = recycling.empty((len(trials.vectors), len(equations), space.width), SINGLE)
    if not equations:
        return Trials(trials.run, rows), np.zeros(rows.shape[:2])
    hamiltonian = spin.operator.on(space)
    for row, index in np.ndindex(rows.shape[:2]):
        equation, out = equations[index], rows[row, index]
        trials.action(reference, hamiltonian, row, equation.own, out)
        if equation.partner is not None:
            trials.add_coupling(reference, row, equation.partner, 1, out)
        out -= SINGLE.type(equation.energy) * space.overlapped(trials.vectors[row, equation.weighed])
    shifts = spin.model_levels[trials.run.orbitals, None] + [equation.shift for equation in equations]
    gains = preconditioned(space, hamiltonian if spin.model is spin.operator else spin.model.on(space),
                           spin.upper_bound, spin.orbitals, spin.model_levels, spin.count,
                           rows.reshape(-1, space.width), shifts.ravel())
    return Trials(trials.run, rows), gains.reshape(rows.shape[:2])


def rounded(space: Space, rows: np.ndarray) -> Rounded:
    """One orbital's rows in 16 bits, which is good for the vectors' energies to 1e-6 Ha."""
    copy = Rounded.empty((1, len(rows), space.size), 16)
    for index, row in enumerate(rows):
        copy[0, index] = row[: space.size]
    return copy


def restored(reference: Reference, run: OrbitalRun, copies: Sequence[Rounded]) -> Trials:
    space, occupied = reference.space, reference.spins[run.spin].occupied
    values = np.empty(copies[0].shape[1:], SINGLE)
    vectors = np.empty((len(copies), len(values), space.width), SINGLE)
    for rows, copy in zip(vectors, copies, strict=True):
        copy.restore(0, slice(0, space.size), values, 0)
        rows[:, : space.size] = values
        rows -= space.overlaps(space.complete(rows), occupied) @ occupied
    return Trials(run, vectors)
