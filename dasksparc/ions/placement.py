"""The atoms on the grid. Every method works on one box of nodes, and visits only the atoms that reach it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from dasksparc.grid.mesh import Box, Grid, grown, overlap, within
from dasksparc.grid.radial import Radial
from dasksparc.ions.pseudocharge import PaperSpecies
from dasksparc.ions.species import Species

Kind = TypeVar("Kind", bound=Species)


@dataclass(frozen=True, eq=False)
class Ions(Generic[Kind]):
    grid: Grid
    positions: np.ndarray
    species: tuple[Kind, ...]  # one per atom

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
