"""Localised orbitals, from selected columns of the density matrix (Damle, Lin and Ying, arXiv 1408.4926).

    χ_k = Σ_i U_ki √f_i x_i          U = C (CᵀC)^-½          C_ki = x_i(r_k)

The columns at a few nodes r_k, the pivots, are each confined around their node, and U makes them orthonormal. With the
roots of the fillings f in χ, exchange keeps its form. For given pivots χ is a smooth function of the density matrix, as
an SCF needs.
"""

import numpy as np

from dasksparc.physics.grid.domain import Domain

FULL, STILL_FULL = 0.99, 0.9  # the fillings from which on an orbital is localised, and stays so
MOST_PARTLY_FILLED = 6  # orbitals, each of which meets all others in the whole box. A metal has more.
NEAR, APART = 2.5, 0.9  # Bohr: candidates for pivots lie within the first of a nucleus, and about the second apart
POOL = 256  # candidates among which pivots are chosen at a time
GREED = 0.7  # a pivot has at least this share of the largest density that is left


def full_count(shares: np.ndarray) -> int:
    """How many of one spin's orbitals to localise, from their fillings in the order of the levels."""
    count = int(np.argmin(np.append(shares, 0) >= FULL))
    return count if np.count_nonzero(shares[count:] > 1 - FULL) <= MOST_PARTLY_FILLED else 0


def still_full(shares: np.ndarray, count: int) -> bool:
    """Whether so many may stay localised. A filling that wavers must not make the energy jump."""
    return count <= len(shares) and bool((shares[:count] >= STILL_FULL).all())


def candidates(domain: Domain, positions: np.ndarray) -> np.ndarray:
    """Nodes, by their places in the flat box."""
    grid = domain.grid
    lattice = np.zeros(grid.shape, bool)
    lattice[tuple(slice(None, None, max(int(APART / spacing + 0.3), 1)) for spacing in grid.spacing)] = True
    return np.flatnonzero(lattice & Domain.around(grid, positions, np.full(len(positions), NEAR)).mask)


def chosen_pivots(samples: np.ndarray) -> np.ndarray:
    """A column of (orbitals, candidates) for each orbital: each time, one that the earlier ones leave most of."""
    rest, chosen = samples.astype(np.float32), list[int]()
    while len(chosen) < len(samples):
        squares = np.einsum("ic,ic->c", rest, rest)
        order = np.argsort(-squares, kind="stable")
        pool, outside = order[:POOL], squares[order[POOL:]].max(initial=0)
        columns, directions = rest[:, pool].T.astype(float), list[np.ndarray]()
        while len(chosen) < len(samples):
            left = np.einsum("ci,ci->c", columns, columns)
            if directions and left.max() < GREED * outside:
                break
            chosen.append(pool[best := left.argmax()])
            directions.append(columns[best] / np.sqrt(left[best] + 1e-300))
            columns -= np.outer(columns @ directions[-1], directions[-1])
        taken = np.array(directions, np.float32)
        rest -= taken.T @ (taken @ rest)
    return np.array(chosen, int)


def localising(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The matrix that makes χ of the first orbitals, and leaves the others. `values` are theirs at the pivots."""
    left, _, right = np.linalg.svd(values.T.astype(float))
    matrix, count = np.eye(len(shares)), len(values)
    matrix[:count, :count] = left @ right * np.sqrt(shares[:count])
    return matrix
