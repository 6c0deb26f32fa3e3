"""The ground state that responds, in its own box and in the wider one that its excited electrons need.

An orbital here is a row: its packed values, and then its projections ⟨χ|ψ⟩. An operator's action is a row of packed
values and then factors of the projectors. So the plain product of the two rows is the whole matrix element.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian
from dasksparc.physics.orbitals.projectors import Projectors

SINGLE = np.dtype(np.float32)


@dataclass(frozen=True, eq=False)
class Space:
    """Where the rows live."""

    projectors: Projectors
    ground: Domain  # the ground state's: this space's own, or in the middle of it

    @property
    def domain(self) -> Domain:
        return self.projectors.domain

    @property
    def size(self) -> int:
        """Of a row's packed values."""
        return self.domain.size

    @property
    def width(self) -> int:
        return self.size + self.projectors.count

    def complete(self, rows: np.ndarray) -> np.ndarray:
        """Fills in the projections of rows whose values are there."""
        for index in np.ndindex(rows.shape[:-1]):
            rows[index][self.size :] = self.projectors.project(rows[index])
        return rows

    def rows(self, values: np.ndarray) -> np.ndarray:
        rows = np.empty((*values.shape[:-1], self.width), SINGLE)
        rows[..., : self.size] = values
        return self.complete(rows)

    def overlapped(self, rows: np.ndarray) -> np.ndarray:
        """S's action."""
        actions, q = rows.copy(), self.projectors.overlaps
        if rows.size:
            actions[..., self.size :] = 0 if q is None else self.projectors.times(q, rows[..., self.size :])
        return actions

    def overlaps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The matrix of S between two sets of rows."""
        products, q = left[:, : self.size] @ right[:, : self.size].T, self.projectors.overlaps
        if q is not None and products.size:
            products += left[:, self.size :] @ self.projectors.times(q, right[:, self.size :]).T
        return products

    def collapsed(self, action: np.ndarray) -> np.ndarray:
        """One action as packed values alone, in its own memory."""
        self.projectors.add(action, action[self.size :])
        return action[: self.size]

    def taken(self, rows: np.ndarray, source: "Space") -> np.ndarray:
        """Rows of a wider or a narrower space, with whatever follows their values."""
        if source.domain == self.domain:
            return rows
        own = np.zeros((*rows.shape[:-1], rows.shape[-1] - source.size + self.size), SINGLE)
        own[..., self.size :] = rows[..., source.size :]
        for index in np.ndindex(rows.shape[:-1]):
            own[index][self.ground_nodes] = rows[index][source.ground_nodes]
        return own

    @cached_property
    def ground_nodes(self) -> np.ndarray | slice:
        """Where a row has them, in their own order."""
        if self.domain == self.ground:
            return slice(self.ground.nodes)
        margin = (self.domain.grid.shape[0] - self.ground.grid.shape[0]) // 2
        inside = self.ground.unpack(np.ones(self.ground.size, SINGLE))
        return np.flatnonzero(self.domain.pack(np.pad(inside, margin)))

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry of the atoms' matrices, among all projectors."""
        ends = self.projectors.atoms[:, 2]
        own = [low + np.indices((high - low,) * 2).reshape(2, -1) for low, high in zip(ends, ends[1:], strict=False)]
        left, right = np.hstack(own)
        return left, right

    def times(self, matrices: np.ndarray, row: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The factors that the atoms' matrices make of a row's projections. They need not be symmetric."""
        left, right = self.entries[:: -1 if transposed else 1]
        return np.bincount(left, matrices * row[self.size :][right], self.projectors.count)


@dataclass(frozen=True, eq=False)
class LocalOperator:
    """One spin's Hamiltonian without any exact exchange."""

    potential: np.ndarray
    matrices: np.ndarray

    def on(self, space: Space) -> Hamiltonian:
        return Hamiltonian(self.potential, space.projectors, SINGLE, None, self.matrices)


@dataclass(frozen=True, eq=False)
class Spin:
    """One spin's orbitals. The empty ones only start the search and speed it up: no state is confined to them.

    They are those of a model, which is the Hamiltonian itself unless that has exact exchange, and then PBE's.
    """

    orbitals: np.ndarray  # rows: the occupied ones, and then a few empty ones
    levels: np.ndarray  # of the occupied ones
    model_levels: np.ndarray  # of all
    operator: LocalOperator
    model: LocalOperator
    upper_bound: float  # of the rough model's spectrum

    @property
    def count(self) -> int:
        return len(self.levels)

    @property
    def occupied(self) -> np.ndarray:
        return self.orbitals[: self.count]

    @property
    def empty(self) -> np.ndarray:
        return self.orbitals[self.count :]


@dataclass(frozen=True, eq=False)
class Reference:
    space: Space
    spins: tuple[Spin, ...]
    interaction: Interaction | None  # of exact exchange, on this grid

    def __sizeof__(self) -> int:
        return sum(spin.orbitals.nbytes for spin in self.spins)

    @property
    def occupation(self) -> int:
        return 2 // len(self.spins)


@dataclass(frozen=True, eq=False)
class Boxes:
    """Only an electron from a shallow level gets far. The deeper ones respond in the ground state's box."""

    near: Reference
    far: Reference  # the same, if the states need no wider box
    deep: tuple[int, ...]  # each spin's count of orbitals that respond in the near box

    def __sizeof__(self) -> int:
        return sum(reference.__sizeof__() for reference in {self.near, self.far})

    def of(self, spin: int, orbital: int) -> Reference:
        return self.near if orbital < self.deep[spin] else self.far
