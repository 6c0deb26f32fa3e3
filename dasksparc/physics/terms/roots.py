"""The density's gradient on the nodes as 2 √ρ D√ρ, for a meta-GGA.

Such a functional turns on τ - |∇ρ|²/8ρ, which in a molecule's tail is a small difference of large numbers. With Dρ for
the gradient, a ripple from node to node changes the two unequally, and the SCF follows that error instead of settling.
This form is exact for one orbital, whatever its ripples.
"""

import numpy as np

from dasksparc.physics.grid.mesh import along, within
from dasksparc.physics.grid.refinement import Nodes
from dasksparc.physics.orbitals.kinetic import slope_matrices

FLOOR = 1e-9  # electrons/Bohr³, which keeps the root smooth where mixing takes the density through zero


class RootGradient:
    """`sample` and `spread` of a box of nodes, for one density. D is that of τ."""

    def __init__(self, nodes: Nodes, density: np.ndarray) -> None:
        self._density, self._own = density, within(nodes.box, nodes.nodes)
        self._root = np.sqrt(np.hypot(density, FLOOR))
        self._matrices = [matrix[np.ix_(rows, columns)] for matrix, rows, columns in
                          zip(slope_matrices(nodes.grid), nodes.box, nodes.nodes, strict=True)]
        self._reach, root = nodes.reach, self._root - np.sqrt(FLOOR)
        self._slopes = np.stack([along(axis, matrix, root[nodes.reach(axis)])
                                 for axis, matrix in enumerate(self._matrices)])

    def sample(self) -> np.ndarray:
        return np.concatenate([self._density[self._own][None], 2 * self._root[self._own] * self._slopes])

    def spread(self, weights: np.ndarray) -> np.ndarray:
        fluxes = self._root[self._own] * weights[1:]
        field = np.zeros_like(self._root)
        field[self._own] = np.einsum("a...,a...->...", weights[1:], self._slopes)
        for axis, matrix in enumerate(self._matrices):
            field[self._reach(axis)] += along(axis, matrix.T, fluxes[axis])
        field *= self._density / self._root**3
        field[self._own] += weights[0]
        return field
