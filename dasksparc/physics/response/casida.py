"""Casida's equation among a few trial vectors.

    A X + B Y = ω S X          B X + A Y = -ω S Y          XᵀSX - YᵀSY = 1

With P = X + Y and Q = X - Y it is (A - B)(A + B) P = ω² P. The Tamm-Dancoff form has B = 0, and so Y = 0.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

DEPENDENT = 2e-5  # an eigenvalue of the overlap of unit vectors, below which single precision has lost the direction


class UnstableError(Exception):
    """A - B is not positive, so ω² need not even be real."""


@dataclass(frozen=True, eq=False)
class Projected:
    """The operators' matrices among the trial vectors."""

    matrices: np.ndarray  # S, A and B
    dipoles: np.ndarray  # (vectors, 3): of each one's transition density

    @classmethod
    def of_nothing(cls) -> Self:
        return cls(np.zeros((3, 0, 0)), np.zeros((0, 3)))

    def __len__(self) -> int:
        return len(self.dipoles)

    def extended(self, rows: np.ndarray, dipoles: np.ndarray) -> "Projected":
        """By new vectors, whose rows have a column for each old and each new one."""
        old, matrices = len(self), np.zeros((3, rows.shape[2], rows.shape[2]))
        matrices[:, :old, :old], matrices[:, old:], matrices[:, :old, old:] = self.matrices, rows, rows[..., :old].mT
        return Projected((matrices + matrices.mT) / 2, np.vstack([self.dipoles, dipoles]))

    def turned(self, rotation: np.ndarray) -> "Projected":
        return Projected(rotation @ self.matrices @ rotation.T, rotation @ self.dipoles)


@dataclass(frozen=True, eq=False)
class Roots:
    energies: np.ndarray  # rising; negative if imaginary, or in the Tamm-Dancoff form if truly so
    parts: np.ndarray  # X and any Y: (1 or 2, roots, trial vectors)

    def overlaps(self, metric: np.ndarray, other: np.ndarray) -> np.ndarray:
        """With the parts of other roots, among the same vectors."""
        return np.einsum("p,pri,ij,psj->rs", [1, -1][: len(other)], self.parts, metric, other, optimize=True)


def lowest_roots(projected: Projected, count: int, tamm_dancoff: bool) -> Roots:
    columns = orthonormal_basis(projected.matrices[0])
    a, b = columns.T @ projected.matrices[1:] @ columns
    if tamm_dancoff:
        energies, vectors = np.linalg.eigh(a)
        return Roots(energies[:count], (columns @ vectors[:, :count]).T[None])
    try:
        factor = np.linalg.cholesky(a - b)
    except np.linalg.LinAlgError:
        raise UnstableError from None
    squares, vectors = (values[..., :count] for values in np.linalg.eigh(factor.T @ (a + b) @ factor))
    sizes = np.sqrt(abs(squares)).clip(1e-9)
    p, q = factor @ vectors / np.sqrt(sizes), np.linalg.solve(factor.T, vectors) * np.sqrt(sizes)
    return Roots(np.copysign(sizes, squares), (columns @ np.array([p + q, p - q])).mT / 2)


def orthonormal_basis(metric: np.ndarray) -> np.ndarray:
    """Columns of coefficients, which leave out what is nearly dependent."""
    scales = 1 / np.sqrt(np.diag(metric).clip(1e-30))
    values, vectors = np.linalg.eigh(metric * np.outer(scales, scales))
    return scales[:, None] * vectors[:, values > DEPENDENT] / np.sqrt(values[values > DEPENDENT])
