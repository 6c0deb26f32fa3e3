"""The lowest empty orbitals of a model Hamiltonian, by a locally optimal block iteration (Knyazev's LOBPCG)."""

import numpy as np

from dasksparc.physics.orbitals.hamiltonian import Hamiltonian, rough_upper_bound
from dasksparc.physics.response.casida import orthonormal_basis
from dasksparc.physics.response.exchange import exchange_among
from dasksparc.physics.response.preconditioner import preconditioned
from dasksparc.physics.response.reference import SINGLE, LocalOperator, Reference, Space, Spin
from dasksparc.threads import in_parts

SPARE = 3  # orbitals that only speed up the others
TOLERANCE = 3e-4  # Ha, of a level
MOST_ITERATIONS = 40
NEAR_VACUUM = -0.05  # Ha: the σ that turns noise into first guesses


def with_empty_orbitals(
    space: Space, occupied: np.ndarray, levels: np.ndarray, operator: LocalOperator, model: LocalOperator,
    guesses: np.ndarray, count: int,
) -> Spin:
    """`occupied` and `guesses` are rows. Noise makes up for guesses that are lacking, and for symmetries that are."""
    hamiltonian = model.on(space)
    bound, own = rough_upper_bound(hamiltonian), _quotients(space, hamiltonian, occupied)
    if not len(occupied):
        return Spin(occupied, levels, own, operator, model, bound)

    def improved(actions: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        def part(index: int, parts: int) -> np.ndarray:
            some = slice(len(actions) * index // parts, len(actions) * (index + 1) // parts)
            return preconditioned(space, model.on(space) if index else hamiltonian, bound, occupied, own, len(own),
                                  actions[some], shifts[some])

        return np.concatenate(in_parts(part, len(actions)))

    count = min(count, space.domain.nodes // 8)
    noise = np.zeros((count + SPARE, space.width), SINGLE)
    noise[:, : space.domain.nodes] = np.random.default_rng(0).standard_normal((len(noise), space.domain.nodes), SINGLE)
    for _ in range(2):
        noise[:, space.size :] = 0
        improved(noise, np.full(len(noise), NEAR_VACUUM))
    basis = np.vstack([guesses - space.overlaps(guesses, occupied) @ occupied, noise])
    actions, kept = _actions(space, hamiltonian, basis), 0
    for _ in range(MOST_ITERATIONS):
        columns = orthonormal_basis(space.overlaps(basis, basis).astype(float))
        found, vectors = np.linalg.eigh(columns.T @ (basis @ actions.T) @ columns)
        found, turn = found[: len(noise)], (columns @ vectors[:, : len(noise)]).T.astype(SINGLE)
        turn = np.vstack([turn, turn * (np.arange(len(basis)) >= kept)]) if kept else turn
        basis, actions, kept = turn @ basis, turn @ actions, len(found)
        residuals = actions[:kept] - found[:, None].astype(SINGLE) * space.overlapped(basis[:kept])
        errors = improved(residuals, found.clip(None, NEAR_VACUUM))
        if (errors[:count] < TOLERANCE).all():
            break
        active = errors > TOLERANCE / 3
        rows = np.append(np.ones(kept, bool), active)[: len(basis)]
        basis = np.vstack([basis[rows], residuals[active]])
        actions = np.vstack([actions[rows], _actions(space, hamiltonian, residuals[active])])
    return Spin(np.vstack([occupied, basis[:count]]), levels, np.append(own, found[:count]), operator, model, bound)


def _actions(space: Space, hamiltonian: Hamiltonian, rows: np.ndarray) -> np.ndarray:
    actions = np.zeros_like(rows)
    for action, row in zip(actions, rows, strict=True):
        action[: space.size] = hamiltonian.residual(row, 0.0)
    return actions


def _quotients(space: Space, hamiltonian: Hamiltonian, rows: np.ndarray) -> np.ndarray:
    return np.array([row[: space.size] @ hamiltonian.residual(row, 0.0) for row in rows], float)


def true_empty_orbitals(reference: Reference, spin: Spin) -> np.ndarray:
    """The nearest that the model's can come to them, as columns of coefficients. They give transitions their names."""
    if reference.interaction is None:
        return np.eye(len(spin.empty))
    local = _actions(reference.space, spin.operator.on(reference.space), spin.empty) @ spin.empty.T
    return np.linalg.eigh(local + exchange_among(reference, spin.occupied, spin.empty))[1]
