"""Fock's operator in a compressed form, from its action W on the orbitals χ that make it (Lin, JCTC 12, 2242).

    V ≈ W M⁻¹ M̃ M⁻ᵀ Wᵀ          M = χᵀW

It gives M̃ on χ, and is right to first order near it. With all pairs M is symmetric, and M̃ = M. With boxes each
element is found twice. M̃ weighs the two by their orbitals' fillings, so that an empty orbital's rough action has no
part in the density.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dasksparc.physics.orbitals.projectors import Projectors


@dataclass(frozen=True, eq=False)
class Compression:
    """Small matrices, for each spin. χ spans the same as the orbitals X, and R is its residual (H - ΛS) χ."""

    middle: np.ndarray  # M⁻¹ M̃ M⁻ᵀ
    outside: np.ndarray  # from the rows of R and then of χ, to the residuals of X less their part in the span of SX
    shifts: np.ndarray  # from each of X's levels to its Rayleigh quotient
    energy: float
    augmented: np.ndarray | None = None  # with PAW, those residuals have these factors of the projectors too

    def residual(
        self, projectors: Projectors, outside: Callable[[int, int], np.ndarray], spin: int, state: int
    ) -> tuple[np.ndarray, float]:
        """An orbital's, with its shift. outside(spin, state) makes a copy of what the matrix `outside` gave."""
        values = outside(spin, state)
        if self.augmented is not None:
            projectors.add(values, self.augmented[spin, state])
        return values, self.shifts[spin, state]

    def projected(self, products: np.ndarray) -> np.ndarray:
        """YᵀVY from WᵀY."""
        return products.swapaxes(1, 2) @ self.middle @ products


def compress(
    products: np.ndarray, localising: np.ndarray | None, fillings: np.ndarray, levels: np.ndarray, dtype: np.dtype,
    added: np.ndarray | float,
) -> Compression:
    """From the products of χ with itself, with R and with W. `added` is χᵀ(S - 1)χ."""
    (overlap, with_residuals, exchange), weights = products, fillings + 1e-12
    identity = np.broadcast_to(np.eye(levels.shape[1]), overlap.shape)
    forth, back = (identity, identity) if localising is None else (localising, np.linalg.inv(localising))
    weighted = exchange * weights[:, None]
    symmetric = (weighted + weighted.swapaxes(1, 2)) / (weights[:, None] + weights[..., None])
    cutoff = 10 * float(np.finfo(dtype).eps)  # missing orbitals are zeros, and a spin may be empty
    inverse = np.linalg.pinv(exchange, cutoff)
    within = back @ (np.linalg.pinv(overlap + added, cutoff, hermitian=True) @ with_residuals).swapaxes(1, 2)
    quotients = np.einsum("sij,sji->si", within + back * levels[:, None], forth)
    return Compression(inverse @ symmetric @ inverse.swapaxes(1, 2), np.concatenate([back, -within], axis=2),
                       quotients - levels, float(np.einsum("sn,snn->", fillings, exchange)) / len(fillings))
