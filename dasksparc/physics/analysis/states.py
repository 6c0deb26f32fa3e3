"""The density of states, and what each state has of each element's s, p, d and f orbitals.

    g(E) = Σ_n w_n G(E - ε_n)          w_n = Σ |⟨φ̃|ψ_n⟩|² over some of the orbitals φ̃ = S^-½ φ

The φ are the pseudo-atoms' orbitals, and S their overlap (Löwdin). They do not span a state wholly, so its weights add
up to a little under 1, and to far less if it is an empty state that fills the box.

With PAW, ψ is a smooth orbital times the root of the overlap 1 + Σ |p⟩ q ⟨p|. So each φ takes that of its own atom:

    φ → φ + Σ p (√(1 + q) - 1) ⟨p|φ⟩,  for orthonormal p
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparc.errors import InputError
from dasksparc.physics.grid.mesh import overlap, within
from dasksparc.physics.grid.radial import Multiplet, Radial
from dasksparc.physics.ions.species import Species
from dasksparc.physics.model.problem import Problem
from dasksparc.pseudo.potential import Pseudopotential

WIDTH = 0.01  # Ha: the Gaussians' standard deviation
PLANES = 8  # of the grid, on which the atomic orbitals are held at one time


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """In states per Ha, counting both spins where they are alike. Each curve is (spins, energies)."""

    energies: np.ndarray  # Ha
    total: np.ndarray
    projected: dict[str, dict[str, np.ndarray]]  # by element, and by "s", "p", "d" or "f"
    weights: dict[str, dict[str, np.ndarray]]  # the same for each state: (spins, states)
    width: float

    def to_dict(self) -> dict[str, Any]:
        def listed(table: dict[str, dict[str, np.ndarray]]) -> dict[str, Any]:
            return {element: {l: values.round(5).tolist() for l, values in row.items()}
                    for element, row in table.items()}

        parts = {"projected_per_ha": listed(self.projected), "state_weights": listed(self.weights)}
        return {"width_ha": self.width, "energies_ha": self.energies.round(8).tolist(),
                "total_per_ha": self.total.round(5).tolist(), **(parts if self.weights else {})}


def density_of_states(
    levels: np.ndarray, weights: dict[str, dict[str, np.ndarray]], width: float = WIDTH
) -> DensityOfStates:
    if not (isinstance(width, int | float) and 1e-4 <= width <= 1):
        raise InputError(f"A width of {width!r} makes no sense for the density of states. Give 1e-4 to 1 Ha.")
    energies = width / 2 * np.arange(np.floor(2 * levels.min() / width) - 10, np.ceil(2 * levels.max() / width) + 11)
    peaks = np.exp(-np.minimum(((energies - levels[..., None]) / width) ** 2 / 2, 100))
    peaks *= 2 / len(levels) / (width * np.sqrt(2 * np.pi))
    projected = {element: {l: np.einsum("sn,sne->se", shares, peaks) for l, shares in row.items()}
                 for element, row in weights.items()}
    return DensityOfStates(energies, peaks.sum(axis=1), projected, weights, width)


def atomic_overlaps(orbitals: np.ndarray, problem: Problem) -> np.ndarray:
    """⟨φ|ψ⟩, (spins, states, atomic orbitals), of some orbitals (spins, states, nx, ny, nz)."""
    overlaps = np.zeros((*orbitals.shape[:2], len(atomic_labels(problem))))
    for planes, rows, atomic in _atomic_orbitals(problem):
        overlaps[..., rows] += orbitals[:, :, planes].reshape(*orbitals.shape[:2], -1) @ atomic.T
    return overlaps * problem.grid.node_volume


def state_weights(overlaps: np.ndarray, problem: Problem) -> dict[str, dict[str, np.ndarray]]:
    labels = atomic_labels(problem)
    mutual = np.zeros((len(labels), len(labels)))
    for _, rows, atomic in _atomic_orbitals(problem):
        mutual[np.ix_(rows, rows)] += atomic @ atomic.T
    norms, vectors = np.linalg.eigh(mutual * problem.grid.node_volume)
    shares = (overlaps @ (vectors / np.sqrt(norms.clip(1e-5))) @ vectors.T) ** 2
    weights: dict[str, dict[str, np.ndarray]] = {}
    for element, l in sorted(set(labels)):
        weights.setdefault(element, {})["spdf"[l]] = shares[..., [label == (element, l) for label in labels]].sum(-1)
    return weights


def atomic_labels(problem: Problem) -> list[tuple[str, int]]:
    """The element and the angular momentum of each atomic orbital."""
    return [(symbol, shell.l) for symbol, kind in zip(problem.symbols, problem.ions.species, strict=True)
            for _, shell in kind.orbitals for _ in range(2 * shell.l + 1)]


def _atomic_orbitals(problem: Problem) -> Iterator[tuple[slice, list[int], np.ndarray]]:
    """For a few planes at a time, the atomic orbitals that reach them: their numbers, and their values as rows."""
    grid, kinds = problem.grid, dict(zip(problem.potentials, problem.ions.species, strict=True))
    own = {potential: [_augmented(shell, potential, kind) for _, shell in kind.orbitals]
           for potential, kind in kinds.items()}
    shells = [(position, shell) for position, potential in zip(problem.positions, problem.potentials, strict=True)
              for shell in own[potential]]
    firsts = np.cumsum([0, *(2 * shell.l + 1 for _, shell in shells)])
    for start in range(0, grid.shape[0], PLANES):
        box = grid.slab(grid.box[0][start : start + PLANES])
        near = [(index, nodes) for index, (position, shell) in enumerate(shells)
                if all(nodes := overlap(grid.cube(position, shell.reduced.radius), box))]
        rows = [row for index, _ in near for row in range(firsts[index], firsts[index + 1])]
        values, row = np.zeros((len(rows), *map(len, box)), np.float32), 0
        for index, nodes in near:
            position, shell = shells[index]
            values[row : row + 2 * shell.l + 1][within(nodes, box)] = shell.on(grid.offsets(nodes, position))
            row += 2 * shell.l + 1
        if rows:
            yield slice(start, start + PLANES), rows, values.reshape(len(rows), -1)


def _augmented(shell: Multiplet, potential: Pseudopotential, kind: Species) -> Multiplet:
    """With the grid's own projectors, which are band-limited and so have to be made orthonormal again."""
    if not (augmentation := potential.augmentation) or not (own := augmentation.momenta == shell.l).any():
        return shell
    tables = [shell.reduced, *(projector.reduced for _, projector in kind.projectors if projector.l == shell.l)]
    step = min(table.step for table in tables)
    r = np.arange(0, max(table.radius for table in tables) + step, step)
    values = np.array([table.on([r, np.zeros(1), np.zeros(1)]).ravel() for table in tables])
    products = values * (step * r ** (2 * shell.l + 2)) @ values.T
    root = np.linalg.cholesky(products[1:, 1:])
    q, vectors = np.linalg.eigh(root.T @ augmentation.overlaps[np.ix_(own, own)] @ root)
    basis = np.linalg.solve(root.T, vectors)
    factors = basis @ ((np.sqrt(1 + q) - 1) * (products[0, 1:] @ basis))
    return Multiplet(shell.l, Radial.through(values[0] + factors @ values[1:], step))
