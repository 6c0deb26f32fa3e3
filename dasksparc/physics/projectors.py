"""The non-local pseudopotential and its force (paper, §3.1 and §3.6).

    V_nl = Σ γ |χ_Jlm⟩⟨χ_Jlm|          f_J = -2 Σ_n g_n Σ γ ⟨χ_Jlm|ψ_n⟩⟨χ_Jlm|∇ψ_n⟩

The derivative is on the orbitals, which are smoother than the projectors. Orbitals have unit norm as plain vectors.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dasksparc.kernels.projection import GROUP, add_nonlocal_forces
from dasksparc.physics.grid import Grid, stencil
from dasksparc.physics.ions import Ions
from dasksparc.physics.padding import Padding, aligned_zeros


@dataclass(frozen=True, eq=False)
class Projectors:
    """Each atom's projectors on its own points, laid out as `kernels.projection` describes."""

    grid: Grid
    atoms: np.ndarray
    points: np.ndarray
    values: np.ndarray
    energies: np.ndarray

    def tables(self, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        values = aligned_zeros(len(self.values), dtype)
        values[:] = self.values
        return self.atoms.copy(), self.points.copy(), values, self.energies.astype(dtype)

    def largest(self) -> tuple[int, int]:
        """The most points, and the most projectors, of any atom."""
        points, _, projectors = np.diff(self.atoms, axis=0).max(axis=0)
        return int(points), int(projectors)

    def ceiling(self) -> float:
        """No eigenvalue of V_nl exceeds this: at each point, add up the largest of each atom that reaches it."""
        total = np.zeros(self.points.max(initial=0) + 1)
        for (first, start, low), (last, stop, high) in zip(self.atoms[:-1], self.atoms[1:], strict=True):
            if high > low:
                chi = self.values[start:stop].reshape(high - low, last - first)
                largest = np.linalg.eigvals(chi @ chi.T * self.energies[low:high]).real.max()
                total[self.points[first:last]] += max(largest, 0)
        return float(total.max())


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


def nonlocal_forces(
    projectors: Projectors, orbitals: Iterable[tuple[float, np.ndarray]], dtype: np.dtype
) -> np.ndarray:
    """From pairs of an occupation and a padded orbital."""
    grid = projectors.grid
    tables, strides = projectors.tables(dtype), Padding.of(grid).strides
    weights = stencil(grid.order, 1)[1:] / np.array(grid.spacing)[:, None]
    scratch = aligned_zeros(4 * projectors.largest()[0], dtype)
    forces = np.zeros((len(projectors.atoms) - 1, 3))
    for occupation, orbital in orbitals:
        add_nonlocal_forces(orbital, tables, strides, weights, -2.0 * occupation, scratch, forces)
    return forces
