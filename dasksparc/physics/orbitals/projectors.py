"""An operator Σ |χ_i⟩ M_ij ⟨χ_j| of functions that each lie on a few nodes, as the kernels take it.

Each atom has a square matrix M. All of them together are one flat array, atom after atom. With PAW, the same
functions make the overlap S = 1 + Σ |χ_i⟩ q_ij ⟨χ_j|.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self
from weakref import WeakKeyDictionary

import numpy as np

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.grid.padding import Padding, aligned_zeros
from dasksparc.physics.kernels.basis import expand, overlaps
from dasksparc.physics.kernels.half import HALF
from dasksparc.physics.kernels.projection import GROUP, RUN, multiply_rows
from dasksparc.physics.orbitals.dense import product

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
    overlaps: np.ndarray | None = None  # q
    deep: tuple[int, ...] = ()  # the atoms that have semicore or d levels as well as an overlap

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

    def with_rough(self, negligible: float = NEGLIGIBLE) -> Self:
        """Each atom loses the points that matter least, and has the rest in runs."""
        patches = []
        for points, chi, matrix in self.patches():
            weights = np.square(chi).sum(axis=1) @ np.square(matrix @ chi)
            order = np.argsort(weights)
            count = np.count_nonzero(weights[order].cumsum() > negligible**2)
            kept = np.sort(order[::-1][:count])
            patches.append((*_in_runs(points[kept], chi[:, kept]), matrix))
        return replace(self, rough=replace(self.of(self.domain, patches), overlaps=self.overlaps, deep=self.deep))

    def tables(self, dtype: np.dtype, kind: Literal["padded", "in order", "packed"] = "padded") -> tuple:
        """For padded or packed orbitals. In the order of their memory, the atoms follow the stencil closely; their
        matrices stay where they are."""
        known, dtype = _tables.setdefault(self, {}), np.dtype(dtype)
        if (dtype, kind) in known:
            return known[dtype, kind]
        if kind == "packed":
            atoms, points, values = self.tables(dtype)
            return known.setdefault((dtype, kind), (atoms, self.domain.packed_places(points), values))
        patches = list(self.patches())
        highest = np.array([points.max(initial=0) for points, _, _ in patches])
        order = np.argsort(highest, kind="stable") if kind == "in order" else np.arange(len(patches))
        turned = self.of(self.domain, [patches[atom] for atom in order]) if kind == "in order" else self
        values = aligned_zeros(len(self.values), dtype)
        (values.view(np.float16) if dtype == HALF else values)[:] = turned.values
        atoms = np.column_stack([turned.atoms[:, :3], [*self.atoms[order, 3], 0], np.append(highest[order], 0)])
        return known.setdefault((dtype, kind), (atoms.astype(int), turned.points.copy(), values))

    def project(self, x: np.ndarray) -> np.ndarray:
        """⟨χ|x⟩, for a packed orbital."""
        near, _, dots = self.room(x.dtype)
        overlaps(x, self.tables(x.dtype, "packed"), np.arange(len(self.atoms) - 1), near, dots)
        return dots

    def add(self, x: np.ndarray, factors: np.ndarray) -> None:
        """x += Σ factor χ"""
        expand(x, self.tables(x.dtype, "packed"), factors.astype(x.dtype), self.room(x.dtype)[0])

    def times(self, matrices: np.ndarray, projections: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        rows = np.require(projections, requirements=["C", "W"]).reshape(math.prod(projections.shape[:-1]), -1)
        out = np.empty_like(rows)
        multiply_rows(out, matrices.astype(rows.dtype), self.atoms, rows)
        return out.reshape(projections.shape)

    def overlap_products(self, projections: np.ndarray) -> np.ndarray | float:
        """What S adds to the products of orbitals with these projections (spins, states, projectors)."""
        if self.overlaps is None:
            return 0.0
        rows = projections.astype(float)
        return product(rows, self.times(self.overlaps, rows).swapaxes(1, 2))

    def room(self, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        """The kernels' scratch space: for the points and the projectors of any one atom, and for all projectors."""
        return tuple(aligned_zeros(count, dtype) for count in self._largest)

    @cached_property
    def _largest(self) -> tuple[int, int, int]:
        points, _, projectors, _ = self._sizes.max(axis=0)
        return int(points), int(projectors), self.count

    @cached_property
    def thickness(self) -> int:
        """The most planes that an atom's functions span."""
        plane = Padding.of(self.grid).plane
        spans = (np.ptp(own // plane) + 2 for points, chi, _ in self.patches() if len(own := points[chi.any(axis=0)]))
        return int(max(spans, default=0))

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


def _in_runs(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising points, with zeros at as many more as make whole runs of neighbours."""
    order = np.arange(len(points))
    offsets = (order - np.maximum.accumulate(order * (np.diff(points, prepend=-2) != 1))) % RUN
    firsts = points[offsets == 0]
    filled = np.zeros((len(values), RUN * len(firsts)), np.float32)
    filled[:, RUN * (np.cumsum(offsets == 0) - 1) + offsets] = values
    return (firsts[:, None] + np.arange(RUN)).ravel(), filled


def joined(operators: Sequence[Projectors]) -> Projectors:
    """Their sum."""
    whole, rough = (Projectors.of(operators[0].domain, [patch for part in parts for patch in part.patches()])
                    for parts in (operators, [part.rough or part for part in operators]))
    shares = [np.zeros_like(part.matrices) if part.overlaps is None else part.overlaps for part in operators]
    q = np.concatenate(shares) if any(map(np.any, shares)) else None
    firsts = np.cumsum([0, *(len(part.atoms) - 1 for part in operators[:-1])]).tolist()
    deep = tuple(first + atom for first, part in zip(firsts, operators, strict=True) for atom in part.deep)
    return replace(whole, rough=replace(rough, overlaps=q, deep=deep), overlaps=q, deep=deep)


def outer_blocks(sizes: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ_n left_ni right_nj for each atom in turn, which has so many projectors. Both are (..., states, projectors)."""
    ends = np.cumsum(sizes)
    blocks = (left[..., low:high].swapaxes(-1, -2).astype(float) @ right[..., low:high]
              for low, high in zip(ends - sizes, ends, strict=True))
    front = left.shape[:-2]
    return np.concatenate([np.zeros((*front, 0)), *(block.reshape(*front, -1) for block in blocks)], axis=-1)
