"""The non-local pseudopotential (paper, §3.1 and §3.6).

    V_nl = Σ γ |χ_Jlm⟩⟨χ_Jlm|          f_J = -2 Σ_n g_n Σ γ ⟨χ_Jlm|ψ_n⟩⟨χ_Jlm|∇ψ_n⟩

The derivative is on the orbitals, which are smoother than the projectors. Orbitals have unit norm as plain vectors.
"""

from collections.abc import Iterator

import numpy as np

from dasksparc.grid.mesh import stencil
from dasksparc.grid.padding import Padding, aligned_zeros
from dasksparc.ions.placement import Ions
from dasksparc.kernels.projection import GROUP, add_nonlocal_forces
from dasksparc.orbitals.projectors import Projectors
from dasksparc.terms.interface import OrbitalTerm


class NonLocal(OrbitalTerm):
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


def place_projectors(ions: Ions) -> Projectors:
    padding = Padding.of(ions.grid)
    points, values, energies = zip(*(_one_atom(ions, atom, padding) for atom in range(len(ions.species))), strict=True)
    sizes = [(0, 0, 0)] + [(len(p), len(v), len(e)) for p, v, e in zip(points, values, energies, strict=True)]
    return Projectors(ions.grid, np.cumsum(sizes, axis=0), *map(np.concatenate, (points, values, energies)))


def _one_atom(ions: Ions, atom: int, padding: Padding) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    projectors, grid = ions.species[atom].projectors, ions.grid
    radius = max((multiplet.reduced.radius for _, multiplet in projectors), default=0.0)
    box = ions.patch(atom, radius, grid.box)
    if not projectors or box is None:
        return np.zeros(0, np.uint32), np.zeros(0), np.zeros(0)
    x, y, z = offsets = grid.offsets(box, ions.positions[atom])
    inside = np.nonzero(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 < radius**2)
    count = len(inside[0])
    chi = np.concatenate([multiplet.on(offsets) for _, multiplet in projectors])
    points = np.full(-(-count // GROUP) * GROUP, padding.start, np.uint32)
    points[:count] = padding.start + np.dot(padding.strides, np.add(inside, [[line.start] for line in box]))
    values = np.zeros((len(chi), len(points)))
    values[:, :count] = chi[:, inside[0], inside[1], inside[2]] * np.sqrt(grid.node_volume)
    return points, values.ravel(), np.concatenate([np.full(2 * m.l + 1, energy) for energy, m in projectors])
