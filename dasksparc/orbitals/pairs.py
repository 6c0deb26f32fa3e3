"""Fock's operator on the orbitals X that make it, and its compressed form for any others (Lin, JCTC 12, 2242).

    W_i = V x_i = -Σ_j f_j x_j K[x_i x_j]          V ≈ W (XᵀW)⁻¹ Wᵀ          E = ½ Σ g_i x_iᵀ W_i

f is the share of an orbital that is filled. The compressed form is exact on X, and right to first order near it.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product

import numpy as np

from dasksparc.grid.domain import Domain
from dasksparc.kernels.pairs import add_pair
from dasksparc.orbitals.interaction import Interaction

EMPTY = 1e-9  # an orbital that is filled less adds nothing to the operator


@dataclass(frozen=True, eq=False)
class Partners:
    """A run of states, and their part of W so far."""

    states: range
    domain: Domain
    orbitals: np.ndarray  # (spins, states, points)
    shares: np.ndarray  # f, (spins, states)
    sums: np.ndarray | None = None

    def __sizeof__(self) -> int:
        return self.orbitals.nbytes * (1 if self.sums is None else 2)

    def to_add_to(self) -> "Partners":
        """With sums of its own: a task may run twice, and so must leave its inputs alone."""
        return replace(self, sums=np.zeros_like(self.orbitals) if self.sums is None else self.sums.copy())


def add_own_pairs(interaction: Interaction, home: Partners) -> None:
    for i, j in combinations_with_replacement(range(len(home.states)), 2):
        _add(interaction, home, i, home, j)


def add_mixed_pairs(interaction: Interaction, home: Partners, guest: Partners, half: bool) -> None:
    """With `half`, the same call with the two in each other's place adds the other half."""
    for i, j in product(range(len(home.states)), range(len(guest.states))):
        if not half or (i + j) % 2 == (home.states.start < guest.states.start):
            _add(interaction, home, i, guest, j)


def _add(interaction: Interaction, a: Partners, i: int, b: Partners, j: int) -> None:
    assert a.sums is not None and b.sums is not None
    for spin, (first, second) in enumerate(zip(a.shares[:, i], b.shares[:, j], strict=True)):
        if max(first, second) > EMPTY:
            x, y = a.orbitals[spin, i], b.orbitals[spin, j]
            potential = a.domain.pack(interaction(a.domain.unpack(x * y)))
            if second > EMPTY:
                add_pair(a.sums[spin, i], x.dtype.type(-second), y, potential)
            if first > EMPTY and not (a is b and i == j):
                add_pair(b.sums[spin, j], x.dtype.type(-first), x, potential)


@dataclass(frozen=True, eq=False)
class Compression:
    """The small matrices, each (spins, states, states). R is the residual (H - Λ) X under the whole Hamiltonian."""

    inverse: np.ndarray  # (XᵀW)⁻¹
    within: np.ndarray  # (XᵀX)⁻¹ XᵀR: the part of R that lies in the span of X
    energy: float

    def projected(self, products: np.ndarray) -> np.ndarray:
        """YᵀVY from WᵀY."""
        return products.swapaxes(1, 2) @ self.inverse @ products


def compress(products: np.ndarray, occupations: np.ndarray, dtype: np.dtype) -> Compression:
    """From XᵀX, XᵀR and XᵀW. Missing orbitals are zeros, and a spin may be empty, hence the pseudo-inverses."""
    overlap, residual, exchange = products
    exchange, rounding = (exchange + exchange.swapaxes(1, 2)) / 2, 10 * float(np.finfo(dtype).eps)
    inverse, metric = (np.linalg.pinv(matrix, rounding, hermitian=True) for matrix in (exchange, overlap))
    return Compression(inverse, metric @ residual, float(np.einsum("sn,snn->", occupations, exchange)) / 2)
