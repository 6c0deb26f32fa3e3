"""How far from each atom its orbitals must be let reach.

A wall at the radius R raises a free atom's energy by about 4π R² κ ρ(R), where its density falls as exp(-2κr). Of N
atoms' spheres, a share of about N^(-2/3) is wall, and the rest lies within other spheres.
"""

import math
from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from dasksparc.neighbours import close_pairs
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.model.accuracy import ANION_VACUUM, LEVELS
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import pseudo_atom
from dasksparc.settings import Settings

WALL_ENERGY = 3e-6  # Ha/atom
LEAST_WALL = 0.025  # the share in a large system
BURIED = 10.0  # the factor on the energy for an atom whose tail has gone into bonds on all sides
BOND = 1.25  # the longest, in sums of covalent radii
LOPSIDED = 0.6  # the length of the sum of its bonds' directions, from which on an atom is not buried
MARGIN = 1.5  # Bohr over the box's vacuum, since a sphere confines on all sides and a face only at a point


def sphere_radii(
    grid: Grid, positions: np.ndarray, potentials: Sequence[Pseudopotential], settings: Settings
) -> np.ndarray:
    """They grow with the box's vacuum, but do not shrink below what the atoms need."""
    allowed = WALL_ENERGY / max(len(positions) ** (-2 / 3), LEAST_WALL)
    radii = {kind: (_radius(kind, allowed), _radius(kind, BURIED * allowed)) for kind in set(potentials)}
    exposed, buried = np.array([radii[kind] for kind in potentials]).T
    needs = np.choose(_buried(positions, potentials), [exposed, buried])
    needs = (needs + ANION_VACUUM * ((settings.charge or 0) < 0)) * LEVELS[settings.accuracy].vacuum
    vacuum = settings.vacuum or (grid.lengths - np.ptp(positions, axis=0)).min() / 2
    return np.maximum(needs, vacuum + MARGIN)


def _radius(potential: Pseudopotential, energy: float) -> float:
    atom = pseudo_atom(potential)
    decay = math.sqrt(max(-2 * max(shell.level for shell in atom.shells if shell.occupation), 0.1))
    return float(atom.radii[4 * np.pi * atom.radii**2 * decay * atom.density > energy].max(initial=0))


def _buried(positions: np.ndarray, potentials: Sequence[Pseudopotential]) -> np.ndarray:
    sizes = BOND / Bohr * covalent_radii[[atomic_numbers[potential.element] for potential in potentials]]
    pulls, spreads = np.zeros((len(positions), 3)), np.zeros((len(positions), 3, 3))
    for i, j, lengths in close_pairs(positions, 2 * sizes.max()):
        directions = (positions[j] - positions[i]) * ((lengths < sizes[i] + sizes[j]) / lengths.clip(1e-9))[:, None]
        pulls[i] += directions
        spreads[i] += directions[:, :, None] * directions[:, None]
    bonds = np.trace(spreads, axis1=1, axis2=2)
    flat = np.linalg.eigvalsh(spreads)[:, 0] <= bonds / 6  # bonds in a plane, however many, leave two sides open
    return (np.linalg.norm(pulls, axis=1) < LOPSIDED) & ~flat
