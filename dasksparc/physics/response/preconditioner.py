"""A cheap, positive stand-in for (H - σS)⁻¹ beyond the occupied orbitals.

    T = Σ_a |a⟩⟨a| / |ε_a - σ| + P p(H - σS) Pᵀ

The sum is over the few empty orbitals that are known, and P projects those and the occupied ones out. p is the
polynomial of Chebyshev's iteration for what remains, with the rough H of the ground state's filter.
"""

import math

import numpy as np

from dasksparc.physics.orbitals.chebyshev import chebyshev_steps, correction
from dasksparc.physics.orbitals.hamiltonian import DEEP, Hamiltonian
from dasksparc.physics.response.reference import Space

DAMPING = 5.0  # by which the polynomial lowers an error, at least
SPREAD = 60.0  # by which it may raise what P lets through of the deepest orbital
LEAST_GAP = 0.12  # Ha, from σ to the interval that it is made for
RESONANCE = 0.01  # Ha: the least denominator
LOWEST_DEGREE = 3


def preconditioned(
    space: Space, model: Hamiltonian, upper_bound: float, orbitals: np.ndarray, levels: np.ndarray, occupied: int,
    residuals: np.ndarray, shifts: np.ndarray,
) -> np.ndarray:
    """Overwrites actions with rows, and returns the product of each with its row. Each has its own σ.

    `orbitals` and `levels` are those that P projects out, of which the first are `occupied`.
    """
    size, q = space.size, space.projectors.overlaps
    known = residuals @ orbitals.T
    residuals[:, :size] -= known @ orbitals[:, :size]
    if q is not None:
        residuals[:, size:] -= known @ space.projectors.times(q, orbitals[:, size:])
    products = np.empty(len(residuals))
    for index, (row, shift) in enumerate(zip(residuals, shifts, strict=True)):
        values = space.collapsed(row)
        solved = _polynomial(model, upper_bound, levels, values, max(shift, DEEP))
        products[index], values[:] = values @ solved, solved
    space.complete(residuals)
    weights = known / np.hypot(levels - shifts[:, None], RESONANCE)
    weights[:, :occupied] = 0
    inside = space.overlaps(residuals, orbitals)
    residuals += (weights - inside).astype(residuals.dtype) @ orbitals
    return products + np.einsum("ra,ra->r", weights, known)


def _polynomial(
    model: Hamiltonian, upper_bound: float, levels: np.ndarray, residual: np.ndarray, shift: float
) -> np.ndarray:
    cutoff = max(levels.max(), shift + LEAST_GAP)
    own, deepest = (math.acosh(1 + 2 * (cutoff - level) / (upper_bound - cutoff))
                    for level in (shift, min(levels.min(), shift)))
    degree = min(math.acosh(DAMPING) / own, math.log(SPREAD) / max(deepest - own, 1e-9))
    steps = chebyshev_steps(shift, cutoff, upper_bound, max(math.ceil(degree), LOWEST_DEGREE))
    solved = np.zeros_like(residual)
    correction(model.rough, steps, shift, residual, solved, -1.0)
    return solved
