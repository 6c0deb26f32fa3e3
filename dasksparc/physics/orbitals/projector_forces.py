"""Projectors that move with their atoms, and the force that they pass on to those.

    f_J = 2 Σ_n g_n Σ ⟨∇χ_Ji|ψ_n⟩ M_ij ⟨χ_Jj|ψ_n⟩

Orbitals have unit norm as plain vectors.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.ions.species import Channels
from dasksparc.physics.kernels.projection import add_weighted_orbital
from dasksparc.physics.orbitals.projectors import Projectors

Weighted = tuple[np.ndarray, np.ndarray]  # factors, and a packed orbital


def projector_forces(
    ions: Ions, channels: Sequence[Channels], operator: Projectors, orbitals: Iterable[Weighted], dtype: np.dtype
) -> np.ndarray:
    """Each orbital comes with its g M ⟨χ|ψ⟩. They are summed first, so each gradient is made only once."""
    tables, near, sums = operator.tables(dtype, "packed"), operator.room(dtype)[0], np.zeros(len(operator.values))
    for factors, orbital in orbitals:
        add_weighted_orbital(orbital, tables, factors, near, sums)
    forces = np.zeros_like(ions.positions)
    for atom, own in enumerate(channels):
        if sphere := ions.sphere(atom, own):
            _, offsets, (i, j, k) = sphere
            slopes = np.concatenate([multiplet.gradient_on(offsets)[..., i, j, k] for _, multiplet in own], axis=1)
            weights = sums[operator.atoms[atom, 1] : operator.atoms[atom + 1, 1]].reshape(slopes.shape[1], -1)
            forces[atom] = np.tensordot(slopes, weights[:, : len(i)], 2)
    return 2 * np.sqrt(ions.grid.node_volume) * forces
