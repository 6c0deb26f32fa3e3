"""A model of hydrogen-capped silicon: its levels, its localised orbitals, and clusters of any size.

    python -m benchmarks.emulation.silicon RADIUS FILE.xyz        # in Å; 26.5 gives about 5,000 atoms
"""

import sys
from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.build import bulk
from scipy.spatial import KDTree

from dasksparc.physics.exchange.plan import CELL, Budget, PairPlan, planned
from dasksparc.physics.model.problem import Problem

BOTTOM, TOP, GAP, ABOVE = -0.62, -0.2, 0.06, 0.05  # Ha: the valence band, and the span of the empty levels
LATTICE, TO_HYDROGEN = 5.431, 1.48  # Å
LONGEST_BOND = 5.2  # Bohr
DECAY = 0.8  # Bohr, of a bond's weight


def silicon_levels(problem: Problem) -> np.ndarray:
    full = round(problem.electrons / 2)
    empty = TOP + GAP + np.linspace(0, ABOVE, problem.states - full)
    return np.tile(np.concatenate([np.linspace(BOTTOM, TOP, full), empty]), (problem.spins, 1))


def silicon_plan(problem: Problem, budget: Budget) -> PairPlan:
    """For an orbital on each bond. Their centres are given as zeros, as the stand-ins find them."""
    grid, positions = problem.grid, problem.positions
    bonds = KDTree(positions).query_pairs(LONGEST_BOND, output_type="ndarray")
    bonds = bonds[(np.array(problem.symbols)[bonds] == "Si").any(axis=1)]
    if 2 * len(bonds) != problem.electrons:
        raise ValueError("A hybrid is emulated only for silicon whose free bonds are capped with hydrogen.")
    nodes = (positions[bonds].mean(axis=1) - grid.origin) / grid.spacing
    weights = np.empty((len(bonds), *(-(-n // CELL) for n in grid.shape)), np.float32)
    for weight, node in zip(weights, nodes, strict=True):
        x, y, z = ((CELL * np.arange(cells) + (CELL - 1) / 2 - place) * spacing
                   for cells, place, spacing in zip(weight.shape, node, grid.spacing, strict=True))
        weight[:] = np.exp(-np.minimum(np.sqrt(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2) / DECAY, 35))
        weight /= weight.sum()
    plan = planned(grid, np.ravel_multi_index(nodes.round().astype(int).T, grid.shape), weights, budget)
    return replace(plan, centres=np.zeros_like(plan.centres))


def silicon_cluster(radius: float) -> Atoms:
    """A ball of the crystal. No two caps point at one missing atom: that atom is put in."""
    cells = int(radius / LATTICE) + 2
    sites = bulk("Si", a=LATTICE, cubic=True).repeat(2 * cells).positions - cells * LATTICE
    bonds = KDTree(sites).query_pairs(0.45 * LATTICE, output_type="ndarray")
    first, second = np.vstack([bonds, bonds[:, ::-1]]).T
    inside = np.linalg.norm(sites, axis=1) < radius
    inside |= np.bincount(first, inside[second]) > 1
    capped = inside[first] & ~inside[second]
    along = sites[second[capped]] - sites[first[capped]]
    caps = sites[first[capped]] + TO_HYDROGEN * along / np.linalg.norm(along, axis=1, keepdims=True)
    return Atoms(["Si"] * inside.sum() + ["H"] * len(caps), np.vstack([sites[inside], caps]))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    silicon_cluster(float(sys.argv[1])).write(sys.argv[2])
