"""Fock's operator from pairs on a coarse grid, for a tenth of the work, and what that leaves out.

    V ≈ V_c + D̃          D̃ = D X₀ A + X₀ C  on any Y,  with  A = S⁻¹ X₀ᵀY  and  C = S⁻¹ ((D X₀)ᵀY - X₀ᵀD X₀ A)

The difference D = V - V_c is small, and changes little with the orbitals. So it is found for some orbitals X₀, and
serves for several passes. D̃ is symmetric, and equals D on X₀, whose overlap is S.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import transform
from dasksparc.physics.orbitals.interaction import ROUGH, Interaction

SHARE = 0.55  # of the waves along each axis


@dataclass(frozen=True, eq=False)
class Coarse:
    """A grid in the same box, which holds the longest of its sine waves."""

    interaction: Interaction
    matrices: list[np.ndarray]  # for each axis (coarse nodes, fine nodes), with orthonormal rows

    @classmethod
    def of(cls, fine: Interaction) -> Self:
        shape = tuple(math.ceil(SHARE * n) for n in fine.grid.shape)
        sizes = list(zip(shape, fine.grid.shape, strict=True))
        spacing = tuple(h * (n + 1) / (m + 1) for h, (m, n) in zip(fine.grid.spacing, sizes, strict=True))
        origin = tuple(np.add(fine.grid.origin, spacing) - fine.grid.spacing)
        grid = replace(fine.grid, origin=origin, spacing=spacing, shape=shape)
        interaction = Interaction.of(grid, *fine.kind, ROUGH)
        if own := fine.compensation:
            wider = {kind: replace(kind, widths=tuple(max(width, *spacing) for width in kind.widths))
                     for kind in set(own.kinds) if kind}
            kinds = tuple(kind and wider[kind] for kind in own.kinds)
            interaction = replace(interaction, compensation=replace(own, grid=grid, kinds=kinds))
        return cls(interaction, [_sines(m).T @ _sines(n)[:m] for m, n in sizes])

    @property
    def domain(self) -> Domain:
        return Domain(self.interaction.grid)

    def restricted(self, orbitals: np.ndarray, domain: Domain) -> np.ndarray:
        return _carried(self.matrices, orbitals, domain, self.domain)

    def prolonged(self, actions: np.ndarray, domain: Domain) -> np.ndarray:
        """The transpose of `restricted`."""
        return _carried([matrix.T for matrix in self.matrices], actions, self.domain, domain)


def _sines(count: int) -> np.ndarray:
    numbers = np.arange(1, count + 1)
    return math.sqrt(2 / (count + 1)) * np.sin(np.pi / (count + 1) * np.outer(numbers, numbers))


def _carried(matrices: list[np.ndarray], values: np.ndarray, source: Domain, target: Domain) -> np.ndarray:
    """What follows the points in a row stays as it is."""
    matrices, rest = [matrix.astype(values.dtype) for matrix in matrices], values[..., source.size :]
    out = np.empty((*values.shape[:2], target.size + rest.shape[2]), values.dtype)
    out[..., target.size :] = rest
    for row in np.ndindex(values.shape[:2]):
        out[row][: target.size] = target.pack(transform(matrices, source.unpack(values[row])))
    return out


@dataclass(frozen=True, eq=False)
class Difference:
    """What D̃ needs beside X₀ and D X₀. Each matrix is (spins, states, states)."""

    metric: np.ndarray  # S⁻¹
    projection: np.ndarray  # X₀ᵀD X₀
    occupations: np.ndarray  # of X₀

    @property
    def energy(self) -> float:
        return float(np.einsum("sn,snn->", self.occupations, self.projection)) / 2

    def factors(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and C, from X₀ᵀY and (D X₀)ᵀY."""
        a = self.metric @ products[0]
        return a, self.metric @ (products[1] - self.projection @ a)

    def projected(self, products: np.ndarray) -> np.ndarray:
        """YᵀD̃Y, from the same."""
        a, c = self.factors(products)
        return products[1].swapaxes(1, 2) @ a + products[0].swapaxes(1, 2) @ c
