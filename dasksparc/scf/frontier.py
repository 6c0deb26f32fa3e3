"""The frontier: the few levels at the Fermi energy, whose occupations make the SCF stiff.

A shift of 0.001 Ha moves a whole electron among them, and the potential then shifts back a hundred times as far. So
before mixing, their density matrix γ is made consistent with the potential that it would cause:

    γ = g(λ + ⟨ψ_i| K (ρ[γ] - ρ_in) |ψ_j⟩)

K is the Coulomb interaction with the LDA's exchange, as far as their sum repels. So the equation has one solution, and
changes that cost little, such as the turning of a d shell, are not held back.
At self-consistency the shift vanishes, so this changes the path and not the answer.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dasksparc.physics.grid.mesh import Grid, transform
from dasksparc.physics.orbitals.kinetic import kinetic_density
from dasksparc.physics.orbitals.occupations import Filling, Smearing
from dasksparc.physics.orbitals.projectors import outer_blocks
from dasksparc.physics.terms.variables import TermSet, Variables

MOST_LEVELS = 10  # of each spin
WINDOW = 0.2  # Ha, around the Fermi level
THIN = 3e-3  # electrons/Bohr³, below which the LDA would respond far too much
SAFETY = 0.1  # the share of the Coulomb interaction that always damps, since K is only a model
LARGEST_WAVENUMBER = 5.0  # 1/Bohr; the Coulomb energy of shorter waves is negligible


@dataclass(frozen=True, eq=False)
class Frontier:
    """For each spin, a run of states with their levels and occupations."""

    states: tuple[range, ...]
    levels: tuple[np.ndarray, ...]
    occupations: tuple[np.ndarray, ...]
    smearing: Smearing  # for the electrons that these levels hold

    def fill(self, shifts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Levels, occupations and eigenvectors under shifts of the Hamiltonian. The first two are padded alike."""
        levels, vectors = np.full((len(self.states), max(map(len, self.states)) + 1), 1e3), []
        for spin, (own, shift) in enumerate(zip(self.levels, shifts, strict=True)):
            levels[spin, : len(own)], turned = np.linalg.eigh(np.diag(own) + shift)
            vectors.append(turned)
        return levels, self.smearing.fill(levels).occupations, vectors

    def change(self, shifts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Of the density matrix."""
        _, occupations, vectors = self.fill(shifts)
        return [v * g[: len(v)] @ v.T - np.diag(own)
                for v, g, own in zip(vectors, occupations, self.occupations, strict=True)]


def frontier_of(levels: np.ndarray, filling: Filling, smearing: Smearing) -> Frontier | None:
    """The levels near the Fermi energy, unless there are none."""
    distance = abs(levels - filling.fermi_levels[:, None])
    chosen = (distance < WINDOW) & (distance.argsort(axis=1).argsort(axis=1) < MOST_LEVELS)
    chosen &= chosen.sum(axis=1, keepdims=True) > (smearing.moment is not None)  # a lone level has nothing to trade
    if not chosen.any():
        return None
    states = tuple(range(found[0], found[-1] + 1) if len(found) else range(0) for found in map(np.flatnonzero, chosen))
    own = [tuple(row[list(run)] for row, run in zip(rows, states, strict=True))
           for rows in (levels, filling.occupations)]
    counts = [float(g.sum()) for g in own[1]]
    moment = None if smearing.moment is None else counts[0] - counts[-1]
    return Frontier(states, own[0], own[1], replace(smearing, electrons=sum(counts), moment=moment))


class FrontierOrbitals:
    """The frontier's orbitals on a worker, and their pair densities. A change of γ is a matrix for each spin, or packed
    into one vector of the same norm."""

    def __init__(self, orbitals: Sequence[np.ndarray], projections: Sequence[np.ndarray], terms: TermSet) -> None:
        """`orbitals` has rows of unit norm for each spin."""
        self.orbitals, self.projections, self.terms, self.grid = orbitals, projections, terms, terms.terms[0].grid
        self.pairs = [np.triu_indices(len(psi)) for psi in orbitals]
        self.weights = np.concatenate([np.where(i == j, 1, np.sqrt(2)) for i, j in self.pairs])

    def pack(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        return self.weights * np.concatenate([own[pair] for own, pair in zip(matrices, self.pairs, strict=True)])

    def unpack(self, packed: np.ndarray) -> list[np.ndarray]:
        matrices = [np.zeros((len(psi),) * 2) for psi in self.orbitals]
        pieces = np.split(packed / self.weights, np.cumsum([len(i) for i, _ in self.pairs])[:-1])
        for matrix, (i, j), piece in zip(matrices, self.pairs, pieces, strict=True):
            matrix[i, j] = matrix[j, i] = piece
        return matrices

    def pair_densities(self, spin: int) -> Iterator[np.ndarray]:
        """The density of a unit of each of one spin's packed entries."""
        grid, terms, p = self.grid, self.terms, self.projections[spin]
        psi = self.orbitals[spin].astype(np.float32).reshape(-1, 1, *grid.shape)
        for i, j in zip(*self.pairs[spin], strict=True):
            weight = 1 if i == j else math.sqrt(2)
            matrices = terms.by_name(weight * outer_blocks(terms.sizes, p[None, [i]], p[None, [j]]))
            yield terms.compensated(psi[i] * psi[j] * np.float32(weight / grid.node_volume), matrices)[0]

    def kernels(self, densities: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The second derivatives of the Coulomb energy, and of the LDA's exchange, by the packed entries. Each has one
        more column, for the residual in the place of an entry."""
        root, spins, count = _coulomb_root(self.grid), len(densities), len(self.weights)
        charges, kernels = list[np.ndarray](), np.zeros((2, count, count + 1))
        for spin, density in enumerate(densities):
            near, first, rows = np.flatnonzero(density > THIN / 10), len(charges), []
            scale = math.sqrt(spins / 3 * (3 / np.pi) ** (1 / 3) * self.grid.node_volume)
            weights = (scale / np.cbrt(spins * density.ravel()[near] + THIN)).astype(np.float32)
            for pair in self.pair_densities(spin):
                charges.append(root(pair))
                rows.append(pair.ravel()[near] * weights)
            own, local = slice(first, len(charges)), np.reshape(rows, (len(rows), len(near)))
            kernels[1, own, own] = -local @ local.T
            kernels[1, own, -1] = -local @ (residual[spin].ravel()[near] * weights)
        kernels[0] = np.array(charges) @ np.array([*charges, root(residual.sum(axis=0))]).T
        return kernels

    def variables(self, changes: Sequence[np.ndarray]) -> Variables:
        """What a change of γ does to all that the SCF mixes."""
        grid, terms = self.grid, self.terms
        matrices = np.array([outer_blocks(terms.sizes, p, own @ p)
                             for own, p in zip(changes, self.projections, strict=True)])
        rows = [np.einsum("ip,ip->p", own @ psi, psi) for own, psi in zip(changes, self.orbitals, strict=True)]
        fields = terms.compensated(np.reshape(rows, (-1, *grid.shape)) / grid.node_volume, terms.by_name(matrices))
        for own, psi in zip(changes, self.orbitals, strict=True) if terms.takes_tau else ():
            shares, vectors = np.linalg.eigh(own)
            natural = zip(shares / grid.node_volume, (vectors.T @ psi).reshape(-1, *grid.shape), strict=True)
            fields = np.concatenate([fields, kinetic_density(grid, natural, psi.dtype)[None]])
        return Variables(fields, matrices)


def damping(
    orbitals: list[np.ndarray], projections: list[np.ndarray], terms: TermSet, shell: Frontier, densities: np.ndarray,
    residual: np.ndarray,
) -> Variables:
    """The change that solves the equation above."""
    own = FrontierOrbitals(orbitals, projections, terms)
    coulomb, exchange = own.kernels(densities, residual)
    model, metric = coulomb + exchange, coulomb - exchange
    values, vectors = np.linalg.eigh(model[:, :-1])
    kernel = vectors * values.clip(0) @ vectors.T + SAFETY * coulomb[:, :-1]
    inside = np.linalg.lstsq(metric[:, :-1], metric[:, -1], rcond=1e-4)[0]  # the residual's part in γ
    start = model[:, -1] + (kernel - model[:, :-1]) @ inside
    values, vectors = np.linalg.eigh(kernel)
    root, unpack = vectors * np.sqrt(values.clip(0)), own.unpack

    def mismatch(u: np.ndarray) -> np.ndarray:
        """The gradient of a convex function, whose zero is the solution."""
        return u - root.T @ own.pack(shell.change(unpack(start + root @ u)))

    directions = [np.array(matrices) for matrices in zip(*map(unpack, root.T), strict=True)]
    u = np.zeros(len(start))
    gradient = mismatch(u)
    enough = max(1e-4 * np.linalg.norm(start), 1e-12)
    for _ in range(60):
        if np.linalg.norm(gradient) < enough:
            break
        step = -np.linalg.solve(np.eye(len(u)) + _stiffness(shell, unpack(start + root @ u), directions), gradient)
        for _ in range(20):  # halve it until it does not go far past the minimum along its line
            if (following := mismatch(u + step)) @ step < -0.3 * gradient @ step:
                break
            step /= 2
        u, gradient = u + step, following
    return own.variables(shell.change(unpack(start + root @ u)))


def _stiffness(shell: Frontier, shifts: list[np.ndarray], directions: list[np.ndarray]) -> np.ndarray:
    """-∂γ/∂H at a fixed number of electrons, by first-order perturbation theory, between pairs of directions."""
    levels, occupations, vectors = shell.fill(shifts)
    capacity, count = 2 / len(levels), len(directions[0])
    total, pulls, states = np.zeros((count, count)), [], []
    for e, g, v, direction in zip(levels, occupations, vectors, directions, strict=True):
        e, g, turned = e[: len(v)], g[: len(v)], v.T @ direction @ v
        slope, apart = g * (1 - g / capacity) / shell.smearing.width, e[:, None] - e
        close = abs(apart) < 1e-7
        response = np.where(close, slope, (g - g[:, None]) / np.where(close, 1, apart))
        total += np.tensordot(turned * response, turned, ((1, 2), (1, 2)))
        pulls.append(np.einsum("nii,i->n", turned, slope))
        states.append(slope.sum())
    if shell.smearing.moment is None:  # one Fermi level for both spins
        pulls, states = [sum(pulls)], [sum(states)]
    return total - sum(np.outer(pull, pull) / (state + 1e-30) for pull, state in zip(pulls, states, strict=True))


def _coulomb_root(grid: Grid) -> Callable[[np.ndarray], np.ndarray]:
    """Maps charges to vectors whose dot product is their Coulomb energy, in a grounded box."""
    sines, squares = [], []
    for nodes, spacing in zip(grid.shape, grid.spacing, strict=True):
        waves = np.arange(1, min(nodes, int(LARGEST_WAVENUMBER * nodes * spacing / np.pi)) + 1) * np.pi / (nodes + 1)
        sines.append((np.sqrt(2 / (nodes + 1)) * np.sin(np.outer(waves, np.arange(1, nodes + 1)))).astype(np.float32))
        squares.append((waves / spacing) ** 2)
    scale = np.sqrt(4 * np.pi * grid.node_volume / (squares[0][:, None, None] + squares[1][:, None] + squares[2]))
    return lambda charge: (scale * transform(sines, charge.astype(np.float32, copy=False))).ravel()
