"""The non-local pseudopotential (paper, §3.1 and §3.6).

    V_nl = Σ γ |χ_Jlm⟩⟨χ_Jlm|
    f_J = -2 Σ_n g_n Σ γ ⟨χ_Jlm|ψ_n⟩⟨χ_Jlm|∇ψ_n⟩ = 2 Σ_n g_n Σ γ ⟨χ_Jlm|ψ_n⟩⟨∇χ_Jlm|ψ_n⟩

The paper has the derivative on the orbitals, which are smoother than its projectors. Band-limited projectors take it
themselves, which is exact. Orbitals have unit norm as plain vectors.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from dasksparc.physics.grid.padding import Padding, aligned_zeros
from dasksparc.physics.grid.stencils import stencil
from dasksparc.physics.ions.species import Channels
from dasksparc.physics.kernels.projection import add_nonlocal_forces
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.projector_forces import Weighted
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.terms.interface import OrbitalTerm


class BandLimitedNonLocal(OrbitalTerm):
    discretisation = "smooth"

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        return None if all(potential.augmentation for potential in problem.potentials) else super().of(problem)

    def channels(self, atom: int) -> Channels:
        kind = self.ions.species[atom]
        return () if kind.multipoles else kind.projectors


class NonLocal(BandLimitedNonLocal):
    discretisation = "paper"

    def forces(self, operator: Projectors, orbitals: Iterator[Weighted], dtype: np.dtype) -> np.ndarray:
        grid = self.grid
        tables, strides = operator.tables(dtype), Padding.of(grid).strides
        weights = stencil(grid.order, 1)[1:] / np.array(grid.spacing)[:, None]
        scratch = aligned_zeros(4 * len(operator.room(dtype)[0]), dtype)
        forces, padded = np.zeros_like(self.ions.positions), Padding.of(grid).zeros(dtype)
        for matrices, orbital in orbitals:
            add_nonlocal_forces(operator.domain.pad(orbital, padded), tables, strides, weights, matrices, scratch,
                                forces)
        return forces
