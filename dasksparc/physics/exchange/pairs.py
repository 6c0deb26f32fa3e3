"""Fock's operator on the orbitals that make it.

    W_i = V x_i = -Σ_j f_j x_j K[x_i x_j]          E = ½ Σ g_i x_iᵀ W_i

f is the share of an orbital that is filled. A pair is solved once, for both of its orbitals and in one box, so W is the
exact derivative of E.

| the two orbitals | their box |
| --- | --- |
| both localised | as the plan says, if it has them |
| a localised and an empty one | the first's support |
| any other, unless both are empty | the whole grid |
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.exchange.plan import PairPlan
from dasksparc.physics.exchange.solver import PairSolver
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.kernels import recycling
from dasksparc.threads import in_parts

EMPTY = 1e-9  # an orbital that is filled less adds nothing to the operator
NEARLY_EMPTY = 1e-5  # beside localised orbitals, one that is filled less needs no more care than an empty one
BATCH = 32  # pairs that a thread takes at a time, at most


@dataclass(frozen=True, eq=False)
class Partners:
    """A run of states, and their part of W so far."""

    states: range
    domain: Domain
    orbitals: np.ndarray  # (spins, states, points and what `multipoles` adds)
    shares: np.ndarray  # f, (spins, states); 1 for a localised orbital, which has its filling within it
    sums: np.ndarray | None = None

    def __sizeof__(self) -> int:
        return self.orbitals.nbytes * (1 if self.sums is None else 2)

    def to_add_to(self) -> "Partners":
        """With sums of its own: a task may run twice, and so must leave its inputs alone."""
        sums = recycling.empty(self.orbitals.shape, self.orbitals.dtype)
        sums[:] = 0 if self.sums is None else self.sums
        return replace(self, sums=sums)


def add_pairs(
    interaction: Interaction, plans: Sequence[PairPlan], home: Partners, guest: Partners, half: bool, forces: bool
) -> None:
    """Those between two runs, or within one. With `half`, the same call with the two in each other's place adds the
    other half. Threads share them."""
    batches = []
    for spin, plan in enumerate(plans):
        rows = pairs_between(plan, home, guest, spin)
        if half:
            rows = rows[(rows[:, 0] + rows[:, 1]) % 2 == (home.states.start < guest.states.start)]
        rows = rows[np.lexsort((*rows[:, [1, 0, 7, 6, 5]].T, -rows[:, 5:].prod(axis=1)))]
        for alike in np.split(rows, np.flatnonzero(np.diff(rows[:, 5:], axis=0).any(axis=1)) + 1):
            size = min(BATCH, len(rows) // BATCH + 1)
            batches += [(spin, alike[first : first + size].tolist()) for first in range(0, len(alike), size)]
    waiting, locks = iter(batches), {state: threading.Lock() for state in (*home.states, *guest.states)}

    def work(*_: int) -> None:
        solver = PairSolver(interaction, home.domain, home.orbitals.dtype)
        assert home.sums is not None and guest.sums is not None
        for spin, batch in waiting:
            for i, j, *box in batch:
                a, b = (spin, i - home.states.start), (spin, j - guest.states.start)
                first, second = home.shares[a], guest.shares[b]
                solver.solve(home.orbitals[a], guest.orbitals[b], tuple(box[:3]), tuple(box[3:]))
                with locks[min(i, j)], locks[max(i, j)] if i != j else threading.Lock():
                    solver.add((-second * (second > EMPTY), -first * (first > EMPTY and i != j)), home.sums[a],
                               guest.sums[b], forces)

    in_parts(work, len(batches))


def pairs_between(plan: PairPlan, home: Partners, guest: Partners, spin: int) -> np.ndarray:
    """A row for each: the state at home, the guest's, and their box."""
    count, found = len(plan.pivots), []
    for pairs in (plan.pairs, plan.pairs[:, [1, 0, *range(2, 8)]])[: 1 + (guest.states != home.states)]:
        found.append(pairs[_among(pairs[:, 0], home.states) & _among(pairs[:, 1], guest.states)])
    i, j = np.meshgrid(home.states, guest.states, indexing="ij")
    filled = np.maximum.outer(*(own.shares[spin] * (np.array(own.states) >= count) for own in (home, guest)))
    rest = (np.maximum(i, j) >= count) & ((i >= j) | (guest.states != home.states))
    whole = rest & (filled > (NEARLY_EMPTY if count else EMPTY))
    empty = rest & ~whole & (np.minimum(i, j) < count)
    found.append(np.column_stack([i[whole], j[whole], np.tile([0, 0, 0, *home.domain.grid.shape], (whole.sum(), 1))]))
    found.append(np.column_stack([i[empty], j[empty], plan.supports[np.minimum(i, j)[empty]]]))
    return np.vstack(found)


def _among(states: np.ndarray, run: range) -> np.ndarray:
    return (states >= run.start) & (states < run.stop)
