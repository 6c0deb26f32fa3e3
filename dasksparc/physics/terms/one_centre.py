"""A PAW atom's one-centre integrals: what its true orbitals have within the sphere, less what its smooth ones have.

    E = Σ h_ij D_ij + ½ Σ C_ijkl D_ij D_kl          E_x = Σ_σ (Σ X_ij D_ij - ½ Σ C_ikjl D_ij D_kl)

C is the Coulomb energy between the products φ_i φ_j, less that between φ̃_i φ̃_j with their compensation charges.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dasksparc.physics.grid.directions import gaunt
from dasksparc.physics.grid.special import erfc
from dasksparc.physics.ions.smooth import SmoothSpecies
from dasksparc.physics.ions.species import unpaired_shares
from dasksparc.pseudo.paw.augmentation import Augmentation
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import pseudo_atom
from dasksparc.pseudo.radial import resample


@dataclass(frozen=True, eq=False)
class OneCentre:
    """Matrices have a row for each m of each projector."""

    augmentation: Augmentation
    one_body: np.ndarray  # h
    coulomb: np.ndarray  # C
    free_atom: np.ndarray  # D of the neutral atom, and D of one unpaired electron

    def electrostatic(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        """E and its derivative, from the sum of both spins' D."""
        hartree = np.tensordot(self.coulomb, matrix)
        return float(np.vdot(self.one_body + hartree / 2, matrix)), self.one_body + hartree

    def exchange(self, matrices: np.ndarray) -> tuple[float, np.ndarray]:
        """With the core's own exchange."""
        core = expanded(self.augmentation, self.augmentation.core_exchange)
        valence = -np.einsum("ikjl,skl->sij", self.coulomb, matrices) * len(matrices) / 2
        return float(np.vdot(core + valence / 2, matrices)) + self.augmentation.core_core_exchange, core + valence


def expanded(augmentation: Augmentation, radial: np.ndarray) -> np.ndarray:
    """The matrix of a spherical operator."""
    momenta = augmentation.momenta
    rows = np.repeat(range(len(momenta)), 2 * momenta + 1)
    harmonics = np.concatenate([l * l + np.arange(2 * l + 1) for l in momenta])
    return radial[np.ix_(rows, rows)] * (harmonics[:, None] == harmonics)


@lru_cache(maxsize=64)
def one_centre(potential: Pseudopotential, species: SmoothSpecies) -> OneCentre:
    """The grid has the smooth density in the ion's local potential, and the compensation charge in that of the ion's
    Gaussian. h takes both out again."""
    own, multipoles = potential.augmentation, species.multipoles
    assert own and multipoles
    r, smooth = own.mesh.radii, own.waves[1, 0]
    spread = own.charge * ((r < own.radius) - erfc(r / multipoles.widths[0])) * r * own.mesh.weights
    attraction = 2 * species.valence / np.sqrt(np.pi * (species.width**2 + multipoles.widths[0]**2))
    one_body = own.one_body + smooth * spread @ smooth.T + attraction * own.overlaps
    return OneCentre(own, expanded(own, one_body), _coulomb(own, species), _free_atom(potential, own))


def _coulomb(own: Augmentation, species: SmoothSpecies) -> np.ndarray:
    assert (multipoles := species.multipoles)
    mesh, count = own.mesh, len(own.momenta)
    rows = np.repeat(range(count), 2 * own.momenta + 1)
    pairs = (count * rows[:, None] + rows).ravel()
    true, smooth = ((waves[:, None] * waves).reshape(count**2, -1) for waves in own.waves[:, 0])
    total = np.zeros((len(pairs), len(pairs)))
    for l in range(2 * own.momenta.max() + 1):
        compensated = smooth
        if l < len(multipoles.moments):
            shape = multipoles.shape(l, mesh.radii)
            compensated = smooth + np.outer(own.moments(l), shape / (shape * mesh.weights @ mesh.radii ** (l + 2)))
        angular = gaunt(l, own.momenta).reshape(2 * l + 1, -1)
        total += angular.T @ angular * (mesh.coulomb(l, true) - mesh.coulomb(l, compensated))[np.ix_(pairs, pairs)]
    return total.reshape([len(rows)] * 4)


def _free_atom(potential: Pseudopotential, own: Augmentation) -> np.ndarray:
    atom, r = pseudo_atom(potential), potential.radii
    projectors = np.array([projector.values for projector in potential.projectors]) * r**2 * potential.step
    unpaired = np.zeros_like(own.occupations)
    for shell, share in zip(atom.shells, unpaired_shares(atom), strict=True):
        projections = projectors @ resample(atom.radii, shell.values, r) * (own.momenta == shell.l)
        unpaired += share * np.outer(projections, projections)
    return np.array([expanded(own, matrix / (2 * own.momenta + 1)) for matrix in (own.occupations, unpaired)])
