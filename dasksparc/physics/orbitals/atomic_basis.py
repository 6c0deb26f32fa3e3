"""The first orbitals of a large system: Rayleigh-Ritz among its atomic orbitals, each of which meets only a few others.

The basis is a list of tables, each for a run of atoms.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from dasksparc.physics.grid.radial import Multiplet, Radial
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.ions.species import Channels
from dasksparc.physics.kernels import recycling
from dasksparc.physics.kernels.basis import lay_out, overlaps
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian
from dasksparc.physics.orbitals.projectors import Projectors

RADIUS, TAPER = 6.5, 2.5  # Bohr. Among neighbours, an atom's orbitals are more compact than alone.
NOISE = 0.01  # of each combination, so that no symmetry is missing from the subspace
POINTS = 1024
SINGLE = np.dtype(np.float32)


def place_basis(ions: Ions, atoms: range) -> Projectors:
    confined = {kind: _confined(kind.orbitals) for kind in set(ions.species[atoms.start : atoms.stop])}
    patches = (ions.sampled(atom, confined[ions.species[atom]]) for atom in atoms)
    return Projectors.of(ions.domain, [(points, values.astype(SINGLE), levels) for points, values, levels in patches])


def _confined(orbitals: Channels) -> Channels:
    def confine(multiplet: Multiplet) -> Multiplet:
        values, step = multiplet.reduced.cubics[:, 0], multiplet.reduced.step
        left = (RADIUS - step * np.arange(min(len(values), round(RADIUS / step) + 1))) / TAPER
        return Multiplet(multiplet.l, Radial.through(values[: len(left)] * np.sin(np.pi / 2 * left.clip(0, 1)), step))

    return tuple((level, confine(multiplet)) for level, multiplet in orbitals)


def basis_products(
    basis: Sequence[Projectors], own: int, positions: np.ndarray, hamiltonians: Sequence[Hamiltonian]
) -> np.ndarray:
    """The rows of one table's functions in the lower triangles of S and H: (2, spins, its functions, all functions)."""
    atoms, functions = _ranges([len(part.atoms) - 1 for part in basis]), _ranges([part.count for part in basis])
    products = np.zeros((2, len(hamiltonians), basis[own].count, functions[-1].stop), SINGLE)
    x, y = (hamiltonians[0].padding.zeros(SINGLE) for _ in range(2))
    near, row = _scratch(basis), 0
    for atom, (points, values, _) in enumerate(basis[own].patches(), atoms[own].start):
        meets = (np.linalg.norm(positions - positions[atom], axis=1) < 2 * RADIUS) & (np.arange(len(positions)) <= atom)
        partners = [(part.tables(SINGLE), np.flatnonzero(meets[its]), columns)
                    for part, its, columns in zip(basis, atoms, functions, strict=True) if meets[its].any()]
        for function in values:
            x[points] = function
            for spin, hamiltonian in enumerate(hamiltonians):
                hamiltonian.recur(x, y, np.array([[1, 0, 0]]))
                images = hamiltonian.overlapped(x), y
                for tables, chosen, columns in partners:
                    for matrix, padded in enumerate(images):
                        overlaps(padded, tables, chosen, near, products[matrix, spin, row, columns])
            row += 1
        x[points] = 0
    return products


def with_noise(coefficients: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(coefficients.shape[1:], SINGLE)
    return (coefficients + NOISE / coefficients.shape[-1] ** 0.5 * noise).astype(SINGLE)


def combinations(
    basis: Sequence[Projectors], coefficients: np.ndarray, points: range, groups: Sequence[range]
) -> list[np.ndarray]:
    """An orbital for each row of coefficients, on some of the packed points, in a tile for each group of states. A few
    points at a time meet only a few functions."""
    tiles = [recycling.empty((len(coefficients), len(group), len(points)), SINGLE) for group in groups]
    functions, columns = _ranges([part.count for part in basis]), coefficients.swapaxes(1, 2).copy()
    dense, present = np.empty((functions[-1].stop, POINTS), SINGLE), np.empty(functions[-1].stop, int)
    for first in range(0, len(points), POINTS):
        stretch, count = points[first : first + POINTS], 0
        for part, own in zip(basis, functions, strict=True):
            count = lay_out(part.tables(SINGLE, "packed"), stretch.start, own.start, dense, present, count)
        for spin, factors in enumerate(columns):
            rows = factors[present[:count]].T @ dense[:count, : len(stretch)]
            for tile, group in zip(tiles, groups, strict=True):
                tile[spin, :, first : first + POINTS] = rows[group.start : group.stop]
    return tiles


def _ranges(counts: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]


def _scratch(basis: Sequence[Projectors]) -> np.ndarray:
    return max((part.room(SINGLE)[0] for part in basis), key=len)
