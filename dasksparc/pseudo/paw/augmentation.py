"""What a PAW data set has beyond a pseudopotential (Blöchl, Phys. Rev. B 50, 17953).

    ψ = ψ̃ + Σ (φ_i - φ̃_i) ⟨p_i|ψ̃⟩

The true orbital ψ is the smooth one on the grid, with its part in each atom's sphere exchanged. The projectors p are
orthonormal. A table of waves has a row for each projector's radial function, and a matrix a row and a column.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dasksparc.pseudo.paw.mesh import SphereMesh


@dataclass(frozen=True, eq=False)
class Augmentation:
    mesh: SphereMesh
    momenta: np.ndarray  # l of each projector
    width: float  # Bohr, of the Gaussians that give the smooth density the true one's multipoles
    # On the mesh. The first index tells the true functions from the smooth ones.
    waves: np.ndarray  # (2, 2, projectors, points): φ and φ̃, then their slopes
    cores: np.ndarray  # (2, 3, points): the core's density, its slope, and its kinetic energy density
    # Matrices.
    one_body: np.ndarray  # the kinetic energy and the ion's potential, true less smooth
    core_exchange: np.ndarray  # the exact exchange with the core
    occupations: np.ndarray  # the free atom's density matrix, summed over m and spin
    screened_matrix: np.ndarray  # that atom's matrix in the Hamiltonian
    # On uniform meshes.
    screened: np.ndarray  # that atom's local potential, at the step of `pseudo_atom`
    core_tau: np.ndarray  # the smooth core's kinetic energy density, at the potential's step
    # Ha.
    core_energy: float  # the core's kinetic and electrostatic energy
    core_core_exchange: float
    energy: float  # of the spherical atom with all electrons, with PBE

    @property
    def radius(self) -> float:
        return self.mesh.radius

    def moments(self, l: int) -> np.ndarray:
        """∫ (φ_i φ_j - φ̃_i φ̃_j) r^(l + 2) dr"""
        weights = self.mesh.weights * self.mesh.radii ** (l + 2)
        true, smooth = (values * weights @ values.T for values in self.waves[:, 0])
        return true - smooth

    @cached_property
    def overlaps(self) -> np.ndarray:
        """The matrix of S - 1."""
        return self.moments(0) * (self.momenta[:, None] == self.momenta)

    @property
    def deep(self) -> bool:
        """Whether more than one s and one p shell are occupied."""
        shells = [np.linalg.matrix_rank(self.occupations[np.ix_(*[self.momenta == l] * 2)], 1e-4)
                  if l in self.momenta else 0 for l in range(4)]
        return max(shells[:2]) > 1 or any(shells[2:])

    @property
    def charge(self) -> float:
        """The electrons that the free atom's smooth orbitals lack."""
        return float(np.vdot(self.occupations, self.overlaps))
