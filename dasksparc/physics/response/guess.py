"""Where the search starts: Casida's equation among the pairs of an occupied and an empty orbital that lie closest."""

from collections.abc import Sequence

import numpy as np

from dasksparc.physics.response.coupling import Coupling
from dasksparc.physics.response.exchange import exchange_actions
from dasksparc.physics.response.reference import SINGLE, Boxes, Reference
from dasksparc.physics.response.trials import OrbitalRun, Trials

DEGENERATE = 2e-3  # Ha
SCREENED = 0.5


def closest_pairs(
    near: Sequence[np.ndarray], far: Sequence[np.ndarray], deep: Sequence[int], occupied: Sequence[int], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a spin, an occupied and an empty orbital, and their gaps, from each spin's levels in the two boxes. A
    degenerate set is never cut."""
    found = np.array([(spin, i, a, levels[a] - levels[i]) for spin, n in enumerate(occupied) for i in range(n)
                      for levels in [(near if i < deep[spin] else far)[spin]] for a in range(n, len(levels))])
    found = found[np.argsort(found[:, 3], kind="stable")]
    found = found[found[:, 3] < found[:count, 3][-1] + DEGENERATE]
    return found[:, :3].astype(int), found[:, 3]


def pair_rows(boxes: Boxes, coupling: Coupling, pairs: np.ndarray, chosen: range) -> np.ndarray:
    """Some rows of A and B among the pairs."""
    near, rows = boxes.near.space, np.zeros((2, len(chosen), len(pairs)))
    hamiltonians = {(own, index): spin.operator.on(own.space)
                    for own in {boxes.near, boxes.far} for index, spin in enumerate(own.spins)}
    for index, (spin, i, a) in enumerate(pairs[chosen].tolist()):
        own = boxes.of(spin, i)
        trial = Trials(OrbitalRun(spin, range(i, i + 1)), own.spins[spin].orbitals[None, a : a + 1])
        sources = np.zeros((len(own.spins), near.size + len(near.entries[0])), SINGLE)
        sources[spin] = near.taken(trial.sources(own)[0], own.space)
        changes, _ = coupling(near, sources)
        exchange = exchange_actions(boxes, spin, {i: trial.vectors[0]})
        for other, j in np.unique(pairs[:, :2], axis=0).tolist():
            theirs, columns = boxes.of(other, j), (pairs[:, :2] == (other, j)).all(axis=1)
            coupled = Trials(OrbitalRun(other, range(j, j + 1)), trial.vectors,
                             theirs.space.taken(changes[other, None], near),
                             exchange[j][None] if exchange and other == spin else None)
            for which in range(2):
                action = np.zeros(theirs.space.width, SINGLE)
                if (other, j, which) == (spin, i, 0):
                    coupled.action(own, hamiltonians[own, spin], 0, 0, action)
                else:
                    coupled.add_coupling(theirs, 0, 0, which, action)
                rows[which, index, columns] = [theirs.spins[other].orbitals[b] @ action for b in pairs[columns, 2]]
    return rows


def lowest_among_pairs(a: np.ndarray, b: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Likely energies, and a row of coefficients for each.

    The pairs that are left out will lower a state by a share of its coupling. Without that allowance, a bright valence
    state would rank above diffuse ones that end above it, and might never be found.
    """
    strengths, turn = np.linalg.eigh((b + b.T) / 2)
    energies, vectors = np.linalg.eigh((a + a.T) / 2 - SCREENED * (turn * abs(strengths)) @ turn.T)
    return energies[:count], vectors[:, :count].T


def first_vectors(reference: Reference, run: OrbitalRun, pairs: np.ndarray, coefficients: np.ndarray) -> Trials:
    """From a row of coefficients of the pairs for each."""
    orbitals = reference.spins[run.spin].orbitals
    vectors = np.empty((len(run.orbitals), len(coefficients), orbitals.shape[1]), SINGLE)
    for out, i in zip(vectors, run.orbitals, strict=True):
        own = (pairs[:, :2] == (run.spin, i)).all(axis=1)
        np.matmul(coefficients[:, own].astype(SINGLE), orbitals[pairs[own, 2]], out=out)
    return Trials(run, vectors)
