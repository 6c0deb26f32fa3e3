"""Open shells: the few levels at the Fermi energy, whose occupations make the SCF stiff.

A shift of 0.001 Ha moves a whole electron among them, and the potential then shifts back a hundred times as far. So
before mixing, their density matrix γ is made consistent with the Hartree potential that it would cause:

    γ = g(λ + ⟨ψ_i| v (ρ[γ] - ρ_in) |ψ_j⟩)

At self-consistency the shift vanishes, so this changes the path and not the answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dasksparc.physics.grid.mesh import Grid, transform
from dasksparc.physics.orbitals.occupations import Filling, Smearing
from dasksparc.physics.orbitals.projectors import outer_blocks
from dasksparc.physics.terms.variables import TermSet, Variables

MOST_LEVELS = 10  # of each spin
WINDOW = 0.2  # Ha, around the Fermi level
PARTLY = 0.05
DEGENERATE = 0.005  # Ha
CUBIC = "t2g", "eg"  # splits of a d shell, by the set that fills first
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


def frontier(levels: np.ndarray, filling: Filling, smearing: Smearing, chosen: np.ndarray) -> Frontier:
    states = tuple(range(found[0], found[-1] + 1) if len(found) else range(0) for found in map(np.flatnonzero, chosen))
    own = [tuple(row[list(run)] for row, run in zip(rows, states, strict=True))
           for rows in (levels, filling.occupations)]
    counts = [float(g.sum()) for g in own[1]]
    moment = None if smearing.moment is None else counts[0] - counts[-1]
    return Frontier(states, own[0], own[1], replace(smearing, electrons=sum(counts), moment=moment))


def near_fermi_level(levels: np.ndarray, filling: Filling) -> np.ndarray:
    distance = abs(levels - filling.fermi_levels[:, None])
    return (distance < WINDOW) & (distance.argsort(axis=1).argsort(axis=1) < MOST_LEVELS)


def shared_shell_size(levels: np.ndarray, filling: Filling) -> int:
    """Of the largest degenerate shell that is partly filled; 0 if there is none."""
    shares = filling.occupations * len(levels) / 2
    return max(int(_shared(row, share).sum()) for row, share in zip(levels, shares, strict=True))


def _shared(levels: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The largest set of degenerate levels of one spin that are partly filled."""
    partly = (share > PARTLY) & (share < 1 - PARTLY)
    sets = (abs(levels[partly, None] - levels) < DEGENERATE) & partly
    sizes = sets.sum(axis=1)
    return sets[sizes.argmax()] if sizes.max(initial=0) > 1 else np.zeros(len(levels), bool)


def symmetrised(field: np.ndarray, axial: bool) -> np.ndarray:
    """The average over a cube's symmetries, or over those that keep the z axis."""
    for axis in 1, 2, 3:
        field = (field + np.flip(field, axis)) / 2
    field = (field + field.swapaxes(1, 2)) / 2
    return field if axial else (field + field.swapaxes(1, 3) + field.swapaxes(2, 3)) / 3


def _split(grid: Grid, shell: Frontier, orbitals: Sequence[np.ndarray], changes: list[np.ndarray], kind: str) -> None:
    """Sorts the electrons of each shared shell into full and empty orbitals along the grid's axes, in `changes`.

    Equal sharing is often a saddle point, to which mixing would converge. And once the shell has split, it turns
    almost freely: only along the axes does the grid exert no torque on it.
    """
    x, y, z = np.ix_(*map(np.square, grid.offsets(grid.box, grid.centre)))
    if kind in CUBIC:
        field = (x * y + y * z + z * x).ravel() * (-1 if kind == "t2g" else 1)
    else:
        field = (x + (1 if kind == "axial" else 0.27) * (y - z) - z).ravel()
    capacity = 2 / len(orbitals)
    for change, psi, levels, g in zip(changes, orbitals, shell.levels, shell.occupations, strict=True):
        if (shared := _shared(levels, g / capacity)).any():
            values, vectors = np.linalg.eigh((psi[shared] * field) @ psi[shared].T)
            filled = (g + change.diagonal())[shared].sum() / capacity
            full, gaps = min(max(round(filled), 1), len(values) - 1), np.diff(values)
            # Fill from the end that leaves a gap above the last full orbital.
            if kind not in CUBIC and gaps[full - 1] < 0.1 * gaps[-full]:
                vectors = vectors[:, ::-1]
            sorted_out = capacity * (filled - np.arange(len(values))).clip(0, 1)
            change[np.ix_(shared, shared)] = vectors * sorted_out @ vectors.T - np.diag(g[shared])


def damp(
    orbitals: Sequence[np.ndarray], projections: Sequence[np.ndarray], terms: TermSet, grid: Grid, shell: Frontier,
    residual: np.ndarray, split: str | None,
) -> Variables:
    """The change that solves the equation above. `orbitals` has rows of unit norm for each spin."""
    pairs = [np.triu_indices(len(psi)) for psi in orbitals]
    weights = np.concatenate([np.where(i == j, 1, np.sqrt(2)) for i, j in pairs])  # make the packing orthonormal
    coulomb = _coulomb_root(grid)
    single = [psi.astype(np.float32).reshape(-1, *grid.shape) for psi in orbitals]

    def charge(psi: np.ndarray, p: np.ndarray, i: np.integer, j: np.integer) -> np.ndarray:
        matrices = outer_blocks(terms.sizes, p[None, [i]], p[None, [j]]) * grid.node_volume
        return coulomb(terms.compensated((psi[i] * psi[j])[None], terms.by_name(matrices))[0])

    charges = np.array([charge(psi, p, i, j) for psi, p, pair in zip(single, projections, pairs, strict=True)
                        for i, j in zip(*pair, strict=True)])
    charges *= weights[:, None] / grid.node_volume
    values, vectors = np.linalg.eigh(charges @ charges.T)
    root, start = vectors * np.sqrt(values.clip(0)), charges @ coulomb(residual.sum(axis=0))

    def unpack(packed: np.ndarray) -> list[np.ndarray]:
        matrices = [np.zeros((len(psi),) * 2) for psi in orbitals]
        pieces = np.split(packed / weights, np.cumsum([len(i) for i, _ in pairs])[:-1])
        for matrix, (i, j), piece in zip(matrices, pairs, pieces, strict=True):
            matrix[i, j] = matrix[j, i] = piece
        return matrices

    def mismatch(u: np.ndarray) -> np.ndarray:
        """The gradient of a convex function, whose zero is the solution."""
        change = shell.change(unpack(start + root @ u))
        return u - root.T @ (weights * np.concatenate([c[pair] for c, pair in zip(change, pairs, strict=True)]))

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
    changes = shell.change(unpack(start + root @ u))
    if split:
        _split(grid, shell, orbitals, changes, split)
    matrices = np.array([outer_blocks(terms.sizes, p, own @ p) for own, p in zip(changes, projections, strict=True)])
    return Variables(terms.compensated(_density(grid, changes, orbitals), terms.by_name(matrices)), matrices)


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


def _density(grid: Grid, changes: Sequence[np.ndarray], orbitals: Sequence[np.ndarray]) -> np.ndarray:
    rows = [np.einsum("ip,ip->p", change @ psi, psi) for change, psi in zip(changes, orbitals, strict=True)]
    return np.reshape(rows, (-1, *grid.shape)) / grid.node_volume
