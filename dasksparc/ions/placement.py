"""The atoms on the grid. Every method works on one box of nodes, and visits only the atoms that reach it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dasksparc.grid.mesh import Box, Grid, grown, overlap, within
from dasksparc.grid.radial import Radial
from dasksparc.ions.species import Species


@dataclass(frozen=True, eq=False)
class Ions:
    grid: Grid
    positions: np.ndarray
    species: tuple[Species, ...]  # one per atom

    def patch(self, atom: int, radius: float, box: Box) -> Box | None:
        """The nodes of a box that lie in the cube around an atom."""
        nodes = overlap(self.grid.cube(self.positions[atom], radius), box)
        return nodes if all(nodes) else None

    def spread(self, atom: int, function: Radial | None, box: Box) -> Iterator[tuple[tuple, np.ndarray]]:
        """Where in a box a function around an atom lies, and its values there; nothing if it misses the box."""
        if function and (nodes := self.patch(atom, function.radius, box)):
            yield within(nodes, box), function.on(self.grid.offsets(nodes, self.positions[atom]))

    def pseudocharges(
        self, atom: int, potentials: Sequence[Radial], box: Box
    ) -> Iterator[tuple[Box, np.ndarray, np.ndarray]]:
        """The nodes of a box that hold an atom's charge; there, -∇²V / 4π and V for each of its potentials V."""
        if nodes := self.patch(atom, self.species[atom].charge_radius, box):
            haloed = tuple(grown(line, self.grid.halo) for line in nodes)
            offsets = self.grid.offsets(haloed, self.positions[atom])
            values = np.stack([potential.on(offsets) for potential in potentials])
            charges = self.grid.laplacian(values, haloed, nodes)
            charges /= -4 * np.pi
            yield nodes, charges, values[within(nodes, haloed)]
