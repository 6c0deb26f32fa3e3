"""An operator Σ γ |χ⟩⟨χ| of functions that each lie on a few nodes, as the kernels take it."""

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

Patch = tuple[np.ndarray, np.ndarray, np.ndarray]  # an atom's points, its functions' values there, and their energies
_tables: WeakKeyDictionary["Projectors", dict] = WeakKeyDictionary()  # for this process, whose tasks only read them


@dataclass(frozen=True, eq=False)
class Projectors:
    """Each atom's projectors on its own points, laid out as `kernels.projection` describes."""

    domain: Domain  # of the orbitals that it acts on
    atoms: np.ndarray
    points: np.ndarray
    values: np.ndarray
    energies: np.ndarray
    rough: "Projectors | None" = None  # nearly the same, on fewer points

    @classmethod
    def of(cls, domain: Domain, patches: Sequence[Patch]) -> Self:
        """Points are places in a padded orbital."""
        points, values, energies, start = [], [], [], Padding.of(domain.grid).start
        for own, functions, strengths in patches:
            fill = -len(own) % GROUP
            points.append(np.append(own, [start] * fill).astype(np.uint32))
            values.append(np.pad(functions, ((0, 0), (0, fill))).ravel())
            energies.append(strengths)
        sizes = [(0, 0, 0)] + [(len(p), len(v), len(e)) for p, v, e in zip(points, values, energies, strict=True)]
        return cls(domain, np.cumsum(sizes, axis=0), np.concatenate(points), np.concatenate(values),
                   np.concatenate(energies))

    @property
    def grid(self) -> Grid:
        return self.domain.grid

    def __sizeof__(self) -> int:
        return self.points.nbytes + self.values.nbytes

    def patches(self) -> Iterator[Patch]:
        for (first, start, low), (last, stop, high) in zip(self.atoms[:-1], self.atoms[1:], strict=True):
            yield (self.points[first:last], self.values[start:stop].reshape(high - low, last - first),
                   self.energies[low:high])

    def with_rough(self) -> Self:
        """Each atom loses the points that matter least, and the atoms go in the order of their memory."""
        patches = []
        for points, chi, energies in self.patches():
            weights = (energies**2 * np.square(chi).sum(axis=1)) @ np.square(chi)
            order = np.argsort(weights)
            count = np.count_nonzero(weights[order].cumsum() > NEGLIGIBLE**2)
            kept = np.sort(order[::-1][: count + -count % GROUP])
            patches.append((points[kept], chi[:, kept].astype(np.float32), energies))
        return replace(self, rough=self.of(self.domain, sorted(patches, key=lambda patch: patch[0].max(initial=0))))

    def tables(self, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        known, dtype = _tables.setdefault(self, {}), np.dtype(dtype)
        if dtype not in known:
            values = aligned_zeros(len(self.values), dtype)
            (values.view(np.float16) if dtype == HALF else values)[:] = self.values
            highest = [points.max(initial=0) for points, _, _ in self.patches()]
            known[dtype] = (np.column_stack([self.atoms, np.array([*highest, 0], int)]), self.points.copy(), values,
                            self.energies.astype(np.float32 if dtype == HALF else dtype))
        return known[dtype]

    def largest(self) -> tuple[int, int]:
        """The most points, and the most projectors, of any atom."""
        points, _, projectors = np.diff(self.atoms, axis=0).max(axis=0)
        return int(points), int(projectors)

    def ceiling(self) -> float:
        """No eigenvalue of V_nl exceeds this: at each point, add up the largest of each atom that reaches it."""
        total = np.zeros(self.points.max(initial=0) + 1)
        for points, chi, energies in self.patches():
            if len(energies):
                total[points] += max(np.linalg.eigvals(chi @ chi.T * energies).real.max(), 0)
        return float(total.max())


def joined(operators: Sequence[Projectors]) -> Projectors:
    """Their sum."""
    return Projectors.of(operators[0].domain, [patch for part in operators for patch in part.patches()]).with_rough()
