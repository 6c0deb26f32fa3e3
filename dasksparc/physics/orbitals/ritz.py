"""The subspace eigenproblem H y = λ S y, in steps of which threads share all but the factorisations.

    B with B S Bᵀ = 1   →   A = B H Bᵀ (panels)   →   A's eigenvectors V   →   λ and the rotation V B (panels)

B may be large, so all but the rotation itself is in double precision. Given some slack, orbitals that are nearly
eigenvectors already take single precision, and `nearly_diagonal` in the place of the largest factorisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dasksparc.physics.orbitals import dense, nearly_diagonal
from dasksparc.physics.orbitals.occupations import Smearing
from dasksparc.physics.orbitals.subspace import Ritz
from dasksparc.threads import in_parts

ROWS = 256  # of a triangle in one product
SWAMPED = 30  # roundings: an eigenvalue of S below so many is dropped
NEARLY_ORTHOGONAL = 1.1  # the mean eigenvalue of S⁻¹, for orbitals of unit norm

Vectors = dense.Eigenvectors | nearly_diagonal.Turned


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal combinations of the filtered orbitals, without the directions that rounding has swamped."""

    rows: np.ndarray
    squares: np.ndarray  # the orbitals' squared norms
    triangular: bool
    inflation: float = np.inf  # the trace of S⁻¹, for orbitals of unit norm


def rayleigh_ritz(
    products: np.ndarray, shifts: np.ndarray, states: int, smearing: Smearing, dtype: np.dtype, precision: float = 0.0,
    slack: float = 0.0,
) -> Ritz:
    """The lowest `states` solutions, from the lower triangles of YᵀY and YᵀW, as (2, spins, orbitals, orbitals).
    `precision` is that of YᵀY, where it is worse than the orbitals' own. `slack` is how far from orthonormal the
    solutions may be."""
    (spins, count), precision = shifts.shape, max(precision, float(np.finfo(dtype).eps))
    levels, cancellation = np.zeros((2, spins, states))
    rotation = np.zeros((spins, states, count), dtype)
    if not np.isfinite(products.sum()):
        return Ritz(levels, rotation, smearing.fill(levels), 0, np.inf, np.inf)
    independent, overshoot, panels = states, -np.inf, count // ROWS
    for spin in range(spins):
        basis, diagonal, values, vectors = _diagonalised(products[:, spin], shifts[spin], precision, slack)
        kept = min(states, len(basis.rows))
        found = in_parts(partial(_solved, basis, vectors, rotation[spin, :kept]), panels)
        levels[spin, :kept], levels[spin, kept:] = values[:kept], values[kept - 1] + 1
        cancellation[spin, :kept] = np.concatenate(found)
        independent, overshoot = min(independent, kept), max(overshoot, (diagonal / basis.squares).max())
    filling = smearing.fill(levels)
    error = precision * np.vdot(cancellation, filling.occupations) / smearing.electrons
    return Ritz(levels, rotation, filling, independent, float(error), float(overshoot))


def _diagonalised(
    products: np.ndarray, shifts: np.ndarray, precision: float, slack: float
) -> tuple[Basis, np.ndarray, np.ndarray, Vectors]:
    """B, the diagonal of H, and A's eigenvalues and vectors."""
    overlap, with_residuals = products.astype(np.float32 if slack else float, copy=False)
    basis = _cholesky_basis(overlap)
    if slack and not (basis and basis.inflation < NEARLY_ORTHOGONAL * len(overlap)):
        return _diagonalised(products, shifts, precision, 0.0)
    if not (basis and basis.inflation * SWAMPED * precision < 1):
        basis = _safe_basis(overlap, precision)
    hamiltonian = _hamiltonian(overlap, with_residuals, shifts)
    reduced = _joined(in_parts(partial(_reduced_rows, basis, hamiltonian), len(overlap) // ROWS))
    found = nearly_diagonal.diagonalised(reduced, slack) if slack and basis.triangular else None
    values, vectors = found or dense.diagonalised(reduced)
    return basis, hamiltonian.diagonal(), values, vectors


def _cholesky_basis(overlap: np.ndarray) -> Basis | None:
    squares, rows = overlap.diagonal(), dense.inverse_cholesky(overlap)
    return None if rows is None else Basis(rows, squares, True, float(np.einsum("ij,ij->j", rows, rows) @ squares))


def _safe_basis(overlap: np.ndarray, precision: float) -> Basis:
    """From the eigenvectors of an S that is not safely positive."""
    squares, smallest = np.maximum(overlap.diagonal(), np.finfo(overlap.dtype).tiny), SWAMPED * precision
    norms = np.sqrt(squares)
    values, vectors = np.linalg.eigh(overlap / norms / norms[:, None])
    return Basis((vectors[:, values > smallest] / np.sqrt(values[values > smallest])).T / norms, squares, False)


def _hamiltonian(overlap: np.ndarray, with_residuals: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    hamiltonian = overlap * shifts.astype(overlap.dtype)
    hamiltonian += with_residuals
    dense.mirror(hamiltonian)
    return hamiltonian


def _reduced_rows(basis: Basis, hamiltonian: np.ndarray, part: int, parts: int) -> list[np.ndarray]:
    """One of several equally costly shares of A, in runs of rows that end at the diagonal."""
    b, found = basis.rows, []
    first, last = (round(len(b) * (i / parts) ** (1 / 3)) for i in (part, part + 1))
    for low in range(first, last, ROWS):
        high = min(low + ROWS, last)
        reach = slice(high if basis.triangular else None)
        found.append(b[low:high, reach] @ hamiltonian[reach, reach] @ b[:high, reach].T)
    return found


def _joined(shares: Sequence[list[np.ndarray]]) -> np.ndarray:
    runs = [run for share in shares for run in share]
    matrix = np.zeros((runs[-1].shape[1],) * 2, runs[0].dtype)
    for run in runs:
        count, end = run.shape
        matrix[end - count : end, :end] = run
    return matrix


def _solved(basis: Basis, vectors: Vectors, rotation: np.ndarray, part: int, parts: int) -> np.ndarray:
    """Fills in one of several shares of the rotation. Returns the squared norms of their terms."""
    rows = slice(len(rotation) * part // parts, len(rotation) * (part + 1) // parts)
    v = _flushed(vectors.rows(rows).astype(basis.rows.dtype, copy=False))
    for low in range(0, rotation.shape[1], ROWS):
        columns, reach = slice(low, low + ROWS), slice(low if basis.triangular else 0, None)
        rotation[rows, columns] = v[:, reach] @ basis.rows[reach, columns]
    return np.square(_flushed(rotation[rows]), dtype=basis.rows.dtype) @ basis.squares


def _flushed(matrix: np.ndarray) -> np.ndarray:
    matrix[abs(matrix) < np.finfo(matrix.dtype).eps ** 2] = 0  # their products would be slow denormal numbers
    return matrix
