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
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.kernels.projection import add_nonlocal_forces, add_weighted_orbital
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.terms.interface import OrbitalTerm


class NonLocal(OrbitalTerm):
    discretisation = "paper"

    def operator(self) -> Projectors:
        return place_projectors(self.ions)

    def forces(self, operator: Projectors, orbitals: Iterator[tuple[float, np.ndarray]], dtype: np.dtype) -> np.ndarray:
        grid = self.grid
        tables, strides = operator.tables(dtype), Padding.of(grid).strides
        weights = stencil(grid.order, 1)[1:] / np.array(grid.spacing)[:, None]
        scratch = aligned_zeros(4 * operator.largest()[0], dtype)
        forces = np.zeros_like(self.ions.positions)
        for occupation, orbital in orbitals:
            add_nonlocal_forces(orbital, tables, strides, weights, -2.0 * occupation, scratch, forces)
        return forces


class BandLimitedNonLocal(OrbitalTerm):
    discretisation = "smooth"

    def operator(self) -> Projectors:
        return place_projectors(self.ions)

    def forces(self, operator: Projectors, orbitals: Iterator[tuple[float, np.ndarray]], dtype: np.dtype) -> np.ndarray:
        """Σ g γ ⟨χ|ψ⟩ ψ is summed over the orbitals first, so each gradient is made only once."""
        tables, forces = operator.tables(dtype), np.zeros_like(self.ions.positions)
        sums, scratch = np.zeros(len(operator.values)), [aligned_zeros(count, dtype) for count in operator.largest()]
        for occupation, orbital in orbitals:
            add_weighted_orbital(orbital, tables, occupation, *scratch, sums)
        for atom, kind in enumerate(self.ions.species):
            if sphere := self.ions.sphere(atom, kind.projectors):
                _, offsets, (i, j, k) = sphere
                slopes = np.concatenate([m.gradient_on(offsets)[..., i, j, k] for _, m in kind.projectors], axis=1)
                own = sums[operator.atoms[atom, 1] : operator.atoms[atom + 1, 1]].reshape(slopes.shape[1], -1)
                forces[atom] = np.tensordot(slopes, own[:, : len(i)], 2)
        return 2 * np.sqrt(self.grid.node_volume) * forces


def place_projectors(ions: Ions) -> Projectors:
    patches = [ions.sampled(atom, kind.projectors) for atom, kind in enumerate(ions.species)]
    return Projectors.of(ions.domain, patches).with_rough()
