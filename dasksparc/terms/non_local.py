"""The non-local pseudopotential (paper, §3.1 and §3.6).

    V_nl = Σ γ |χ_Jlm⟩⟨χ_Jlm|
    f_J = -2 Σ_n g_n Σ γ ⟨χ_Jlm|ψ_n⟩⟨χ_Jlm|∇ψ_n⟩ = 2 Σ_n g_n Σ γ ⟨χ_Jlm|ψ_n⟩⟨∇χ_Jlm|ψ_n⟩

The paper has the derivative on the orbitals, which are smoother than its projectors. Band-limited projectors take it
themselves, which is exact. Orbitals have unit norm as plain vectors.
"""

from collections.abc import Iterator

import numpy as np

from dasksparc.grid.mesh import Box
from dasksparc.grid.padding import Padding, aligned_zeros
from dasksparc.grid.stencils import stencil
from dasksparc.ions.placement import Ions
from dasksparc.kernels.projection import GROUP, add_nonlocal_forces, add_weighted_orbital
from dasksparc.orbitals.projectors import Projectors
from dasksparc.terms.interface import OrbitalTerm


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
        sums, near = np.zeros(len(operator.values)), aligned_zeros(operator.largest()[0], dtype)
        for occupation, orbital in orbitals:
            add_weighted_orbital(orbital, tables, occupation, near, sums)
        for atom, kind in enumerate(self.ions.species):
            if sphere := _sphere(self.ions, atom):
                _, offsets, (i, j, k) = sphere
                slopes = np.concatenate([m.gradient_on(offsets)[..., i, j, k] for _, m in kind.projectors], axis=1)
                own = sums[operator.atoms[atom, 1] : operator.atoms[atom + 1, 1]].reshape(slopes.shape[1], -1)
                forces[atom] = np.tensordot(slopes, own[:, : len(i)], 2)
        return 2 * np.sqrt(self.grid.node_volume) * forces


def place_projectors(ions: Ions) -> Projectors:
    points, values, energies = zip(*(_one_atom(ions, atom) for atom in range(len(ions.species))), strict=True)
    sizes = [(0, 0, 0)] + [(len(p), len(v), len(e)) for p, v, e in zip(points, values, energies, strict=True)]
    return Projectors(ions.grid, np.cumsum(sizes, axis=0), *map(np.concatenate, (points, values, energies)))


def _sphere(ions: Ions, atom: int) -> tuple[Box, list[np.ndarray], tuple[np.ndarray, ...]] | None:
    """The cube around an atom's projectors, its offsets, and the indices of the nodes in it that they reach."""
    channels = ions.species[atom].projectors
    radius = max((multiplet.reduced.radius for _, multiplet in channels), default=0.0)
    if not channels or not (box := ions.patch(atom, radius, ions.grid.box)):
        return None
    x, y, z = offsets = ions.grid.offsets(box, ions.positions[atom])
    return box, offsets, np.nonzero(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 < radius**2)


def _one_atom(ions: Ions, atom: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not (sphere := _sphere(ions, atom)):
        return np.zeros(0, np.uint32), np.zeros(0), np.zeros(0)
    (box, offsets, inside), padding, channels = sphere, Padding.of(ions.grid), ions.species[atom].projectors
    count = len(inside[0])
    chi = np.concatenate([multiplet.on(offsets) for _, multiplet in channels])
    points = np.full(-(-count // GROUP) * GROUP, padding.start, np.uint32)
    points[:count] = padding.start + np.dot(padding.strides, np.add(inside, [[line.start] for line in box]))
    values = np.zeros((len(chi), len(points)))
    values[:, :count] = chi[:, inside[0], inside[1], inside[2]] * np.sqrt(ions.grid.node_volume)
    return points, values.ravel(), np.concatenate([np.full(2 * m.l + 1, energy) for energy, m in channels])
