"""Where the search starts: Casida's equation among the pairs of an occupied and an empty orbital that lie closest."""

import numpy as np

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.response.coupling import Coupling
from dasksparc.physics.response.exchange import exchange_actions
from dasksparc.physics.response.reference import SINGLE, Reference
from dasksparc.physics.response.trials import Run, Trials

DEGENERATE = 2e-3  # Ha


def closest_pairs(levels: list[np.ndarray], occupied: list[int], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a spin, an occupied and an empty orbital, and their gaps. A degenerate set is never cut."""
    pairs = np.array([(spin, i, a) for spin, (row, n) in enumerate(zip(levels, occupied, strict=True))
                      for i in range(n) for a in range(n, len(row))])
    gaps = np.array([levels[spin][a] - levels[spin][i] for spin, i, a in pairs])
    order = np.argsort(gaps, kind="stable")
    chosen = order[gaps[order] < gaps[order[:count][-1]] + DEGENERATE]
    return pairs[chosen], gaps[chosen]


def pair_rows(
    reference: Reference, coupling: Coupling, interaction: Interaction | None, pairs: np.ndarray, chosen: range
) -> np.ndarray:
    """Some rows of A and B among the pairs."""
    space, rows = reference.space, np.zeros((2, len(chosen), len(pairs)))
    hamiltonians, action = [spin.operator.on(space) for spin in reference.spins], np.empty(space.width, SINGLE)
    for index, (spin, i, a) in enumerate(pairs[chosen]):
        own = reference.spins[spin]
        trial = Trials(Run(spin, range(i, i + 1)), own.orbitals[None, a : a + 1])
        sources = np.zeros((len(reference.spins), space.size + len(space.entries[0])), SINGLE)
        sources[spin] = trial.sources(reference)[0]
        changes, _ = coupling(space, sources)
        exchange = exchange_actions(interaction, space, own.occupied, {i: trial.vectors[0]}) if interaction else None
        for other, j in np.unique(pairs[:, :2], axis=0):
            columns = (pairs[:, :2] == (other, j)).all(axis=1)
            coupled = Trials(Run(other, range(j, j + 1)), trial.vectors, changes[other, None],
                             exchange[j, None] if exchange is not None and other == spin else None)
            for which in range(2):
                action[:] = 0
                if (other, j, which) == (spin, i, 0):
                    coupled.action(reference, hamiltonians[spin], 0, 0, action)
                else:
                    coupled.add_coupling(reference, 0, 0, which, action)
                rows[which, index, columns] = [reference.spins[other].orbitals[b] @ action for b in pairs[columns, 2]]
    return rows


def first_vectors(reference: Reference, run: Run, pairs: np.ndarray, coefficients: np.ndarray) -> Trials:
    """From a row of coefficients of the pairs for each."""
    orbitals = reference.spins[run.spin].orbitals
    vectors = np.empty((len(run.orbitals), len(coefficients), orbitals.shape[1]), SINGLE)
    for out, i in zip(vectors, run.orbitals, strict=True):
        own = (pairs[:, :2] == (run.spin, i)).all(axis=1)
        np.matmul(coefficients[:, own].astype(SINGLE), orbitals[pairs[own, 2]], out=out)
    return Trials(run, vectors)
