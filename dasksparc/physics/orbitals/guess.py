"""First guesses: a density of overlapping atoms, and orbitals made of atomic ones."""

from collections.abc import Sequence

import numpy as np

from dasksparc.physics.grid.mesh import transform, within
from dasksparc.physics.ions.placement import Ions
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import pseudo_atom

NOISE = 0.01  # of each guess, so that no symmetry is missing from the subspace
NOISE_WAVELENGTH = 2.0  # Bohr


def atomic_density(ions: Ions, planes: range, moments: np.ndarray) -> np.ndarray:
    """The density of neutral atoms on a slab, and their spin density."""
    box = ions.grid.slab(planes)
    density = np.zeros((2, *map(len, box)))
    for atom, kind in enumerate(ions.species):
        for place, values in ions.spread(atom, kind.atom_density, box):
            density[0][place] += values
        for place, values in ions.spread(atom, kind.open_shell if moments[atom] else None, box):
            density[1][place] += moments[atom] * values
    return density


def atomic_orbital_count(potentials: Sequence[Pseudopotential]) -> int:
    return sum(2 * shell.l + 1 for potential in potentials for shell in pseudo_atom(potential).shells)


class Guesses:
    """`count` independent guesses. The atomic orbitals are dealt out among them, lowest level first."""

    def __init__(self, ions: Ions, count: int, potential: np.ndarray, seed: int) -> None:
        self.ions, self.count, self.seed = ions, count, seed
        self.orbitals = sorted(
            (level, atom, shell, m)
            for atom, kind in enumerate(ions.species)
            for shell, (level, multiplet) in enumerate(kind.orbitals)
            for m in range(2 * multiplet.l + 1)
        )
        self.envelope = (potential.max() + 0.01 - potential).astype(np.float32)
        self.smoothers = [self._smoother(x) for x in ions.grid.offsets(ions.grid.box, ions.grid.centre)]
        self._placed: tuple[tuple[int, int], tuple, np.ndarray] | None = None

    def _smoother(self, x: np.ndarray) -> np.ndarray:
        """From random numbers on a coarse line to a smooth function that vanishes at both ends."""
        count = min(len(x), max(round(np.ptp(x) / NOISE_WAVELENGTH), round(2 * self.count ** (1 / 3)), 4))
        phases = np.outer(np.arange(1, len(x) + 1) / (len(x) + 1), np.pi * np.arange(1, count + 1))
        return (np.sin(phases) / (1 + (np.arange(count) / (count / 3)) ** 2)).astype(np.float32)

    def __getitem__(self, index: int) -> np.ndarray:
        random = np.random.default_rng([self.seed, index])
        guess = transform(self.smoothers, random.standard_normal([s.shape[1] for s in self.smoothers], np.float32))
        guess *= self.envelope
        dealt = self.orbitals[index :: self.count]
        guess *= (NOISE if dealt else 1) / np.linalg.norm(guess)
        for _, atom, shell, m in dealt:
            place, values = self._place(atom, shell)
            guess[place] += random.choice([-1, 1]) * values[m]
        return guess

    def _place(self, atom: int, shell: int) -> tuple[tuple, np.ndarray]:
        if self._placed is None or self._placed[0] != (atom, shell):
            grid, (_, multiplet) = self.ions.grid, self.ions.species[atom].orbitals[shell]
            box = self.ions.patch(atom, multiplet.reduced.radius, grid.box)
            assert box, "atoms lie inside the grid"
            values = multiplet.on(grid.offsets(box, self.ions.positions[atom])) * np.sqrt(grid.node_volume)
            self._placed = (atom, shell), within(box, grid.box), values.astype(np.float32)
        return self._placed[1:]
