"""The non-local pseudopotential (paper, §3.1 and §3.6).

    V_nl = Σ γ |χ_Jlm⟩⟨χ_Jlm|
    f_J = -2 Σ_n g_n Σ γ ⟨χ_Jlm|ψ_n⟩⟨χ_Jlm|∇ψ_n⟩ = 2 Σ_n g_n Σ γ ⟨χ_Jlm|ψ_n⟩⟨∇χ_Jlm|ψ_n⟩

The paper has the derivative on the orbitals, which are smoother than its projectors. Band-limited projectors take it
themselves, which is exact. Orbitals have unit norm as plain vectors.
"""

from collections.abc import Iterator

import numpy as np

from dasksparc.physics.grid.padding import Padding, aligned_zeros
from dasksparc.physics.grid.stencils import stencil
from dasksparc.physics.ions.species import Channels
from dasksparc.physics.kernels.projection import add_nonlocal_forces
from dasksparc.physics.orbitals.projector_forces import Weighted
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.terms.interface import OrbitalTerm


class BandLimitedNonLocal(OrbitalTerm):
    discretisation = "smooth"

    def channels(self, atom: int) -> Channels:
        return self.ions.species[atom].projectors


class NonLocal(BandLimitedNonLocal):
    discretisation = "paper"

    def forces(self, operator: Projectors, orbitals: Iterator[Weighted], dtype: np.dtype) -> np.ndarray:
        grid = self.grid
        tables, strides = operator.tables(dtype), Padding.of(grid).strides
        weights = stencil(grid.order, 1)[1:] / np.array(grid.spacing)[:, None]
        scratch = aligned_zeros(4 * len(operator.room(dtype)[0]), dtype)
        forces = np.zeros_like(self.ions.positions)
        for matrices, orbital in orbitals:
            add_nonlocal_forces(orbital, tables, strides, weights, matrices, scratch, forces)
        return forces
