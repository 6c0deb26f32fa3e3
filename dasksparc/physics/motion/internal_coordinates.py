"""Redundant internal coordinates q of one geometry, each with a guess k at its force constant. Atomic units.

    B = ∂q/∂x          model Hessian = Bᵀ k B

As in Lindh's model (Chem. Phys. Lett. 241, 423), every pair of atoms counts as bonded to a degree that falls with its
distance, so clusters and complexes need no special case. The Cartesian coordinates are among q, with a tiny k, which
keeps the model positive whatever the molecule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from ase.data import covalent_radii, vdw_radii
from ase.geometry import get_angles, get_angles_derivatives, get_dihedrals, get_dihedrals_derivatives
from ase.units import Bohr
from scipy import sparse

STRETCH, BEND, TWIST, WAG = 0.38, 0.14, 0.012, 0.012  # Ha/Bohr² and Ha/rad², for whole bonds among light atoms
CONTACT, ANYWHERE = 0.002, 0.0003  # Ha/Bohr², between atoms that touch, and on each Cartesian coordinate
DECAY = 1.9  # 1/Bohr, of a bond's degree with its length
BONDED = 0.2  # the degree from which a bond has angles
MOST_NEIGHBOURS = 6  # an atom with more is held by their distances alone
STRAIGHT = 0.25  # the sine of an angle that is too flat to have a plane

Measure = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # (n, atoms, 3) to values (n,), slopes (n, atoms, 3)


@dataclass(frozen=True, eq=False)
class Family:
    measure: Measure
    atoms: np.ndarray  # (coordinates, atoms in each)
    stiffness: np.ndarray


class InternalCoordinates:
    def __init__(self, numbers: np.ndarray, positions: np.ndarray) -> None:
        self.families = [family for family in _families(numbers, positions) if len(family.atoms)]
        self.stiffness = np.concatenate([np.full(positions.size, ANYWHERE), *(f.stiffness for f in self.families)])
        self._periodic = np.concatenate([np.zeros(positions.size, bool),
                                         *(np.full(len(f.atoms), f.measure is _twist) for f in self.families)])

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """q and B."""
        values, blocks = [positions.ravel()], [sparse.eye_array(positions.size)]
        for family in self.families:
            value, slopes = family.measure(positions[family.atoms])
            columns = (3 * family.atoms[..., None] + np.arange(3)).ravel()
            rows = np.repeat(np.arange(len(value)), slopes[0].size)
            values.append(value)
            blocks.append(sparse.coo_array((slopes.ravel(), (rows, columns)), (len(value), positions.size)))
        return np.concatenate(values), sparse.vstack(blocks, format="csr")

    def difference(self, after: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Dihedral angles go the short way round."""
        change = after - before
        return np.where(self._periodic, (change + np.pi) % (2 * np.pi) - np.pi, change)


def _families(numbers: np.ndarray, positions: np.ndarray) -> list[Family]:
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    np.fill_diagonal(distances, np.inf)
    covalent, touching = (np.add.outer(radii, radii) / Bohr for radii in
                          (covalent_radii[numbers], np.nan_to_num(vdw_radii[numbers], nan=2.0)))
    degree = np.exp(np.minimum(DECAY * (covalent - distances), 1.2))
    softness = np.minimum(2.9 / covalent, 1) ** 2.5  # long bonds are soft, by Badger's rule
    neighbours = [np.flatnonzero(row > BONDED) for row in degree]
    neighbours = [near if len(near) <= MOST_NEIGHBOURS else near[:0] for near in neighbours]
    springs = STRETCH * softness * degree + CONTACT * np.exp(np.minimum(touching - distances, 0.5))
    pairs = np.argwhere(np.triu(springs > ANYWHERE))

    def sine(*atoms: Any) -> float:
        first, second = (arm / np.linalg.norm(arm) for arm in positions[[atoms[0], atoms[2]]] - positions[atoms[1]])
        return float(np.sqrt(max(1 - (first @ second) ** 2, 0)))

    whole = np.minimum(degree, 1) * np.sqrt(softness)
    bends, straights, twists = [], [], []
    for b, near in enumerate(neighbours):
        for a, c in combinations(near, 2):
            stiffness = BEND * whole[a, b] * whole[b, c]
            if sine(a, b, c) > STRAIGHT:
                bends.append((a, b, c, stiffness))
            elif distances[a, c] > max(distances[a, b], distances[b, c]):
                straights.append((a, b, c, stiffness / 2))
        for c in near[near > b]:
            ends = [(a, d) for a in near for d in neighbours[c]
                    if len({a, b, c, d}) == 4 and min(sine(a, b, c), sine(b, c, d)) > 2 * STRAIGHT]
            twists += [(a, b, c, d, TWIST * whole[a, b] * degree[b, c] ** 3 * whole[c, d] * softness[b, c] / len(ends))
                       for a, d in ends]
        for a, c, d in (near, np.roll(near, 1), np.roll(near, 2)) if len(near) == 3 else ():
            if min(sine(a, b, c), sine(b, c, d)) > STRAIGHT:  # out of the plane
                twists.append((a, b, c, d, WAG * whole[b, near].prod()))
    listed = [(_bend, bends, 3), (_twist, twists, 4), *((_kink(axis), straights, 3) for axis in range(3))]
    tables = [(measure, np.array(rows).reshape(-1, width + 1)) for measure, rows, width in listed]
    return [Family(_stretch, pairs, springs[*pairs.T]),
            *(Family(measure, table[:, :-1].astype(int), table[:, -1]) for measure, table in tables)]


def _stretch(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    arms = points - points[:, ::-1]
    lengths = np.linalg.norm(arms[:, 0], axis=1)
    return lengths, arms / lengths[:, None, None]


def _bend(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    arms = points[:, 0] - points[:, 1], points[:, 2] - points[:, 1]
    return np.radians(get_angles(*arms)), np.radians(get_angles_derivatives(*arms))


def _twist(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bonds = np.diff(points, axis=1).swapaxes(0, 1)
    return np.radians(get_dihedrals(*bonds)), np.radians(get_dihedrals_derivatives(*bonds))


MEASURES: dict[int, Measure] = {2: _stretch, 3: _bend, 4: _twist}  # by the number of atoms


def _kink(axis: int) -> Measure:
    """One component of the sum of the unit vectors along two bonds, which measures a nearly straight angle."""

    def measure(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arms = points[:, ::2] - points[:, 1:2]
        lengths = np.linalg.norm(arms, axis=2, keepdims=True)
        units = arms / lengths
        first, last = ((np.eye(3)[axis] - units * units[..., axis, None]) / lengths).swapaxes(0, 1)
        return units[..., axis].sum(axis=1), np.stack([first, -first - last, last], axis=1)

    return measure
