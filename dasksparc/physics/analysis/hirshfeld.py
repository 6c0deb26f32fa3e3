"""Hirshfeld's atoms (Theor. Chim. Acta 44, 129): each takes the share of the density that it would have brought.

    w_J = ρ°_J / Σ ρ°_K          q_J = Z_J - ∫ w_J ρ          m_J = ∫ w_J (ρ↑ - ρ↓)

The densities ρ° are those of the neutral pseudo-atoms with any compensation charges, so only valence electrons count.
"""

from collections.abc import Iterator

import numpy as np

from dasksparc.physics.grid.mesh import overlap, within
from dasksparc.physics.grid.radial import Radial, nodes_needed
from dasksparc.physics.model.problem import Problem
from dasksparc.pseudo.pseudo_atom import pseudo_atom

FAINTEST = 1e-7  # electrons/Bohr³, where a free atom is cut off
FLOOR = 1e-30  # so that all atoms share what lies beyond the reach of each


def hirshfeld(problem: Problem, density: np.ndarray, spin_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each atom's charge in e, and its spin moment in Bohr magnetons."""
    grid, count = problem.grid, len(problem.symbols)
    atoms = np.full(grid.shape, count * FLOOR)
    for _, place, free in _free_atoms(problem):
        atoms[place] += free
    ratios = np.stack([density, spin_density][: problem.spins]) / atoms
    shares = np.zeros((count, 2))
    shares[:, : problem.spins] = FLOOR * ratios.sum(axis=(1, 2, 3))
    for atom, place, free in _free_atoms(problem):
        shares[atom, : problem.spins] += np.einsum("nxyz,xyz->n", ratios[place], free)
    electrons, moments = shares.T * grid.node_volume
    return problem.valences - electrons, moments


def _free_atoms(problem: Problem) -> Iterator[tuple[int, tuple, np.ndarray]]:
    grid, tables = problem.grid, {}
    for potential, species in set(zip(problem.potentials, problem.ions.species, strict=True)):
        atom = pseudo_atom(potential)
        density = atom.density
        if potential.augmentation and species.multipoles:
            density = density + potential.augmentation.charge * species.multipoles.shape(0, atom.radii) / (4 * np.pi)
        tables[potential] = Radial.through(density[: nodes_needed(density, FAINTEST)].clip(FAINTEST), atom.step)
    for index, (potential, position) in enumerate(zip(problem.potentials, problem.positions, strict=True)):
        nodes = overlap(grid.cube(position, tables[potential].radius), grid.box)
        yield index, within(nodes, grid.box), tables[potential].on(grid.offsets(nodes, position))
