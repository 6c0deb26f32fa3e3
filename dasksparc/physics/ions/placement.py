"""The atoms on the grid. Every method works on one box of nodes, and visits only the atoms that reach it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Box, Grid, grown, overlap, within
from dasksparc.physics.grid.padding import Padding
from dasksparc.physics.grid.radial import Radial
from dasksparc.physics.ions.compensation import Compensation
from dasksparc.physics.ions.pseudocharge import PaperSpecies
from dasksparc.physics.ions.species import Channels, Species

Kind = TypeVar("Kind", bound=Species)


@dataclass(frozen=True, eq=False)
class Ions(Generic[Kind]):
    grid: Grid
    positions: np.ndarray
    species: tuple[Kind, ...]  # one per atom
    radii: np.ndarray | None = None  # within which orbitals live; None for the whole box

    @property
    def domain(self) -> Domain:
        return Domain.around(self.grid, self.positions, self.radii)

    @property
    def compensation(self) -> Compensation | None:
        kinds = tuple(kind.multipoles for kind in self.species)
        return Compensation(self.grid, self.positions, kinds) if any(kinds) else None

    def sphere(self, atom: int, channels: Channels) -> tuple[Box, list[np.ndarray], tuple[np.ndarray, ...]] | None:
        """The cube around an atom's functions, its offsets, and the indices of the nodes in it that they reach."""
        radius = max((multiplet.reduced.radius for _, multiplet in channels), default=0.0)
        if self.radii is not None:
            radius = min(radius, self.radii[atom] - 1e-6)
        if not channels or not (box := self.patch(atom, radius, self.grid.box)):
            return None
        x, y, z = offsets = self.grid.offsets(box, self.positions[atom])
        return box, offsets, np.nonzero(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 < radius**2)

    def sampled(self, atom: int, channels: Channels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those nodes' places in a padded orbital, the functions there as plain vectors, and their energies' matrix."""
        if not (sphere := self.sphere(atom, channels)):
            return np.zeros(0, np.uint32), np.zeros((0, 0)), np.zeros((0, 0))
        (box, offsets, (i, j, k)), padding = sphere, Padding.of(self.grid)
        points = padding.start + np.dot(padding.strides, (i + box[0].start, j + box[1].start, k + box[2].start))
        values = np.concatenate([multiplet.on(offsets)[:, i, j, k] for _, multiplet in channels])
        energies = np.concatenate([np.full(2 * multiplet.l + 1, energy) for energy, multiplet in channels])
        return points, values * np.sqrt(self.grid.node_volume), np.diag(energies)

    def patch(self, atom: int, radius: float, box: Box) -> Box | None:
        """The nodes of a box that lie in the cube around an atom."""
        nodes = overlap(self.grid.cube(self.positions[atom], radius), box)
        return nodes if all(nodes) else None

    def spread(self, atom: int, function: Radial | None, box: Box) -> Iterator[tuple[tuple, np.ndarray]]:
        """Where in a box a function around an atom lies, and its values there; nothing if it misses the box."""
        if function and (nodes := self.patch(atom, function.radius, box)):
            yield within(nodes, box), function.on(self.grid.offsets(nodes, self.positions[atom]))

    def total(self, function: Callable[[Kind], Radial | None], box: Box, gradient: bool = False) -> np.ndarray:
        """The sum of one function of each atom on a box, in one row, or in four with its gradient."""
        values = np.zeros((4 if gradient else 1, *map(len, box)))
        for atom, radial, nodes in self._reaching(function, box):
            corner = tuple(line.start - whole.start for line, whole in zip(nodes, box, strict=True))
            radial.add_to(values, corner, self.grid.offsets(nodes, self.positions[atom]))
        return values

    def forces(self, function: Callable[[Kind], Radial | None], box: Box, weights: np.ndarray) -> np.ndarray:
        """From an integral over a box, whose integrand `weights` differentiate by the rows of `total`."""
        forces = np.zeros_like(self.positions)
        for atom, radial, nodes in self._reaching(function, box):
            forces[atom] = radial.pull(self.grid.offsets(nodes, self.positions[atom]), weights[within(nodes, box)])
        return forces * self.grid.node_volume

    def _reaching(self, function: Callable[[Kind], Radial | None], box: Box) -> Iterator[tuple[int, Radial, Box]]:
        for atom, kind in enumerate(self.species):
            if (radial := function(kind)) and (nodes := self.patch(atom, radial.radius, box)):
                yield atom, radial, nodes

    def pseudocharges(
        self: "Ions[PaperSpecies]", atom: int, potentials: Sequence[Radial], box: Box
    ) -> Iterator[tuple[Box, np.ndarray, np.ndarray]]:
        """The nodes of a box that hold an atom's charge; there, -∇²V / 4π and V for each of its potentials V."""
        if nodes := self.patch(atom, self.species[atom].charge_radius, box):
            haloed = tuple(grown(line, self.grid.halo) for line in nodes)
            offsets = self.grid.offsets(haloed, self.positions[atom])
            values = np.stack([potential.on(offsets) for potential in potentials])
            charges = self.grid.laplacian(values, haloed, nodes)
            charges /= -4 * np.pi
            yield nodes, charges, values[within(nodes, haloed)]
