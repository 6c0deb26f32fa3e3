"""⟨S²⟩ of the Kohn-Sham determinant, from the overlaps between the two spins' orbitals.

    ⟨S²⟩ = M (M + 1) + N_minority - Σ_ij min(g_i↑, g_j↓) |⟨i↑|j↓⟩|²          M = |N↑ - N↓| / 2

With whole occupations g that is Löwdin's formula. With fractions, an orbital is paired as far as both spins fill it.
So equal spins give 0, and a half-filled pair of degenerate orbitals counts as either determinant of the two would.
"""

import numpy as np


def paired_electrons(up: np.ndarray, down: np.ndarray, overlaps: np.ndarray) -> float:
    """The sum, over some orbitals with these occupations."""
    return float(np.vdot(np.minimum.outer(up, down), np.square(overlaps, dtype=float)))


def spin_squared(occupations: np.ndarray, paired: float) -> float:
    minority, majority = sorted(occupations.sum(axis=1))
    projection = (majority - minority) / 2
    return float(projection * (projection + 1) + max(minority - paired, 0))
