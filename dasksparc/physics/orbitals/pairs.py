"""Fock's operator on the orbitals X that make it, and its compressed form for any others (Lin, JCTC 12, 2242).

    W_i = V x_i = -Σ_j f_j x_j K[x_i x_j]          V ≈ W (XᵀW)⁻¹ Wᵀ          E = ½ Σ g_i x_iᵀ W_i

f is the share of an orbital that is filled. The compressed form is exact on X, and right to first order near it.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product

import numpy as np

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.orbitals.coarse import Difference
from dasksparc.physics.orbitals.pair_solver import PairSolver

EMPTY = 1e-9  # an orbital that is filled less adds nothing to the operator


@dataclass(frozen=True, eq=False)
class Partners:
    """A run of states, and their part of W so far."""

    states: range
    domain: Domain
    orbitals: np.ndarray  # (spins, states, points and what `pair_multipoles` adds)
    shares: np.ndarray  # f, (spins, states)
    sums: np.ndarray | None = None

    def __sizeof__(self) -> int:
        return self.orbitals.nbytes * (1 if self.sums is None else 2)

    def to_add_to(self) -> "Partners":
        """With sums of its own: a task may run twice, and so must leave its inputs alone."""
        return replace(self, sums=np.zeros_like(self.orbitals) if self.sums is None else self.sums.copy())


def add_own_pairs(solver: PairSolver, home: Partners) -> None:
    for i, j in combinations_with_replacement(range(len(home.states)), 2):
        _add(solver, home, i, home, j)


def add_mixed_pairs(solver: PairSolver, home: Partners, guest: Partners, half: bool) -> None:
    """With `half`, the same call with the two in each other's place adds the other half."""
    for i, j in product(range(len(home.states)), range(len(guest.states))):
        if not half or (i + j) % 2 == (home.states.start < guest.states.start):
            _add(solver, home, i, guest, j)


def _add(solver: PairSolver, a: Partners, i: int, b: Partners, j: int) -> None:
    assert a.sums is not None and b.sums is not None
    for spin, (first, second) in enumerate(zip(a.shares[:, i], b.shares[:, j], strict=True)):
        if max(first, second) > EMPTY:
            weights = -second * (second > EMPTY), -first * (first > EMPTY and not (a is b and i == j))
            solver.add(a.orbitals[spin, i], b.orbitals[spin, j], weights, (a.sums[spin, i], b.sums[spin, j]))


@dataclass(frozen=True, eq=False)
class Compression:
    """The small matrices, each (spins, states, states). R is the residual (H - Λ) X under the whole Hamiltonian."""

    inverse: np.ndarray  # (XᵀW)⁻¹
    within: np.ndarray  # (XᵀSX)⁻¹ XᵀR: the part of R that lies in the span of SX
    energy: float
    difference: Difference | None = None  # if W is of the coarse grid
    factors: tuple[np.ndarray, ...] = ()  # of X₀ and D X₀ in what R then lacks
    drift: float = 0.0  # of the density of X from that of X₀, relatively
    augmented: np.ndarray | None = None  # with PAW, the part of R in SX has these factors of the projectors too

    @property
    def taken(self) -> np.ndarray:
        """The parts of X, and of any X₀ and D X₀, without which R is the residual outside the span of X."""
        return np.concatenate([self.within, *(-factor for factor in self.factors)], axis=1)

    def projected(self, products: np.ndarray) -> np.ndarray:
        """YᵀVY from WᵀY, and from any X₀ᵀY and (D X₀)ᵀY."""
        compressed = products[0].swapaxes(1, 2) @ self.inverse @ products[0]
        return compressed + self.difference.projected(products[1:]) if self.difference else compressed


def compress(
    products: np.ndarray, occupations: np.ndarray, dtype: np.dtype, old: Difference | None, added: np.ndarray | float
) -> Compression:
    """From XᵀX, RᵀX and WᵀX; with an old difference also X₀ᵀX and (D X₀)ᵀX. `added` is Xᵀ(S - 1)X."""
    metric, residual = _inverse(products[0] + added, dtype), products[1].swapaxes(1, 2)
    exchange = _symmetric(products[2])
    inverse, energy = _inverse(exchange, dtype), float(np.einsum("sn,snn->", occupations, exchange)) / 2
    if old is None:
        return Compression(inverse, metric @ residual, energy)
    within = metric @ (residual + old.projected(products[3:]))
    return Compression(inverse, within, energy + old.energy, old, old.factors(products[3:])[::-1])


def difference_of(products: np.ndarray, occupations: np.ndarray, dtype: np.dtype) -> Difference:
    """From XᵀX, RᵀX, WᵀX and (D X)ᵀX."""
    return Difference(_inverse(products[0], dtype), _symmetric(products[3]), occupations)


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(1, 2)) / 2


def _inverse(matrices: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Missing orbitals are zeros, and a spin may be empty, hence the pseudo-inverse."""
    return np.linalg.pinv(matrices, 10 * float(np.finfo(dtype).eps), hermitian=True)
