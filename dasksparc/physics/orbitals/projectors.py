"""An operator Σ |χ_i⟩ M_ij ⟨χ_j| of functions that each lie on a few nodes, as the kernels take it.

Each atom has a square matrix M. All of them together are one flat array, atom after atom.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.grid.padding import Padding, aligned_zeros
from dasksparc.physics.kernels.half import HALF
from dasksparc.physics.kernels.projection import GROUP

NEGLIGIBLE = 0.03  # Ha: the norm by which `with_rough` may change an atom's operator

Patch = tuple[np.ndarray, np.ndarray, np.ndarray]  # an atom's points, its functions' values there, and its matrix
_tables: WeakKeyDictionary["Projectors", dict] = WeakKeyDictionary()  # for this process, whose tasks only read them


@dataclass(frozen=True, eq=False)
class Projectors:
    """Each atom's projectors on its own points, laid out as `kernels.projection` describes."""

    domain: Domain  # of the orbitals that it acts on
    atoms: np.ndarray
    points: np.ndarray
    values: np.ndarray
    matrices: np.ndarray
    rough: "Projectors | None" = None  # nearly the same, on fewer points

    @classmethod
    def of(cls, domain: Domain, patches: Sequence[Patch]) -> Self:
        """Points are places in a padded orbital."""
        points, values, sizes, start = [], [], [(0, 0, 0, 0)], Padding.of(domain.grid).start
        for own, functions, matrix in patches:
            fill = -len(own) % GROUP
            points.append(np.append(own, [start] * fill).astype(np.uint32))
            values.append(np.pad(functions, ((0, 0), (0, fill))).ravel())
            sizes.append((len(points[-1]), len(values[-1]), len(matrix), matrix.size))
        return cls(domain, np.cumsum(sizes, axis=0), np.concatenate(points), np.concatenate(values),
                   np.concatenate([matrix.ravel() for _, _, matrix in patches]))

    @property
    def count(self) -> int:
        return int(self.atoms[-1, 2])

    @property
    def grid(self) -> Grid:
        return self.domain.grid

    def __sizeof__(self) -> int:
        return self.points.nbytes + self.values.nbytes

    def patches(self) -> Iterator[Patch]:
        for (first, start, _, entry), (points, _, rows, _) in zip(self.atoms[:-1], self._sizes, strict=True):
            yield (self.points[first : first + points],
                   self.values[start : start + rows * points].reshape(rows, points),
                   self.matrices[entry : entry + rows**2].reshape(rows, rows))

    @property
    def _sizes(self) -> np.ndarray:
        return np.diff(self.atoms, axis=0)

    def with_rough(self) -> Self:
        """Each atom loses the points that matter least."""
        patches = []
        for points, chi, matrix in self.patches():
            weights = np.square(chi).sum(axis=1) @ np.square(matrix @ chi)
            order = np.argsort(weights)
            count = np.count_nonzero(weights[order].cumsum() > NEGLIGIBLE**2)
            kept = np.sort(order[::-1][: count + -count % GROUP])
            patches.append((points[kept], chi[:, kept].astype(np.float32), matrix))
        return replace(self, rough=self.of(self.domain, patches))

    def tables(self, dtype: np.dtype, in_memory_order: bool = False) -> tuple[np.ndarray, ...]:
        """In the order of their memory, the atoms follow the stencil closely. Their matrices stay where they are."""
        known, key = _tables.setdefault(self, {}), (np.dtype(dtype), in_memory_order)
        if key not in known:
            patches = list(self.patches())
            highest = np.array([points.max(initial=0) for points, _, _ in patches])
            order = np.argsort(highest, kind="stable") if in_memory_order else np.arange(len(patches))
            turned = self.of(self.domain, [patches[atom] for atom in order]) if in_memory_order else self
            values = aligned_zeros(len(self.values), key[0])
            (values.view(np.float16) if dtype == HALF else values)[:] = turned.values
            atoms = np.column_stack([turned.atoms[:, :3], [*self.atoms[order, 3], 0], np.append(highest[order], 0)])
            known[key] = atoms.astype(int), turned.points.copy(), values
        return known[key]

    def room(self, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        """The kernels' scratch space: for the points and the projectors of any one atom, and for all projectors."""
        points, _, projectors, _ = self._sizes.max(axis=0)
        return tuple(aligned_zeros(int(count), dtype) for count in (points, projectors, self.count))

    def changed(self, change: np.ndarray) -> np.ndarray:
        """The matrices, with a change to the first entries."""
        matrices = self.matrices.copy()
        matrices[: len(change)] += change
        return matrices

    def ceiling(self, matrices: np.ndarray) -> float:
        """No eigenvalue exceeds this: at each point, add up the largest of each atom that reaches it."""
        total = np.zeros(self.points.max(initial=0) + 1)
        for points, chi, matrix in replace(self, matrices=matrices).patches():
            if len(matrix):
                total[points] += max(np.linalg.eigvals(chi @ chi.T @ matrix).real.max(), 0)
        return float(total.max())


def joined(operators: Sequence[Projectors]) -> Projectors:
    """Their sum."""
    return Projectors.of(operators[0].domain, [patch for part in operators for patch in part.patches()]).with_rough()


def density_matrices(sizes: np.ndarray, projections: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """Σ g ⟨χ_i|ψ⟩⟨ψ|χ_j⟩ for atoms with so many projectors, from projections (spins, states, projectors)."""
    blocks = [np.zeros((len(occupations), 0))]
    for own in np.split(projections, np.cumsum(sizes), axis=2)[:-1]:
        own = own.astype(float)
        blocks.append((own.swapaxes(1, 2) @ (occupations[..., None] * own)).reshape(len(own), -1))
    return np.hstack(blocks)
