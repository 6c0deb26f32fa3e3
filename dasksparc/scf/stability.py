"""Whether another filling of the frontier orbitals has a lower energy, and if so the way there.

Mixing is drawn to any self-consistent state, and equal shares in a degenerate shell, or equal spins in a stretched
bond, are often saddle points. With the other orbitals held still, a change δγ of the frontier's density matrix costs

    ΔF = Σ λ δγ + E[ρ + δρ] - E[ρ] - ∫ V δρ - T ΔS

A quadratic model of E proposes a few changes, and the true E judges them. Relaxing the other orbitals can only lower
the energy further, so a change that gains energy always leads down.
"""

from dataclasses import dataclass

import numpy as np

from dasksparc.graphs.engine import Engine, RemotePotential
from dasksparc.physics.grid.mesh import transform
from dasksparc.physics.terms.interface import Arrays, PairTerm
from dasksparc.physics.terms.variables import TermSet, Variables
from dasksparc.scf.eigensolver import Subspace
from dasksparc.scf.frontier import Frontier, FrontierOrbitals, frontier_of

STRENGTHS = 0.8, 1.1, 1.5, 3.0  # of the model's exchange, over the LDA's: around the truth, and one for whole orbitals
STARTS, STEPS = 3, 40  # of the model's minimisation, for each strength
MOST_PROPOSALS = 3
DISTINCT = 0.15  # the norm of the difference between two density matrices that count as two
WORTH = 2e-5  # Ha


@dataclass(frozen=True, eq=False)
class Proposal:
    change: Variables
    energy: float  # the terms of ΔF that need only the frontier: its levels, its entropy and its exact exchange


def way_down(
    engine: Engine, subspace: Subspace, potential: RemotePotential, output: Variables, residual: np.ndarray,
    memory: Arrays, insist: bool,
) -> Variables | None:
    """The change of the output that lowers the energy most. `residual` is that of the densities.

    With `insist`, the best change is taken even if it costs energy. Only the other orbitals' relaxation makes some
    equal shares a saddle point, and a symmetric start would never leave it.
    """
    assert subspace.levels is not None and subspace.filling
    if not (shell := frontier_of(subspace.levels, subspace.filling, engine.problem.smearing)):
        return None
    densities = output.fields[: engine.problem.spins]
    proposals = engine.on_states(subspace.orbitals, shell.states, _propose, engine.terms, shell, densities, residual)
    if not proposals:
        return None

    def interaction(values: Variables) -> float:
        energies = engine.summary(engine.effective_potential(values, memory)).energies
        return sum(energies.values()) - energies["double_counting"]

    felt, here = engine.fetch(potential.potential), interaction(output)
    changes = [own.energy + interaction(output + own.change) - here
               - engine.terms.pairing(Variables(felt.values, felt.matrices), own.change) for own in proposals]
    return proposals[int(np.argmin(changes))].change if insist or min(changes) < -WORTH else None


def _propose(
    orbitals: list[np.ndarray], projections: list[np.ndarray], terms: TermSet, shell: Frontier, densities: np.ndarray,
    residual: np.ndarray,
) -> list[Proposal]:
    own = FrontierOrbitals(orbitals, projections, terms)
    coulomb, exchange = own.kernels(densities, residual)
    hartree, local, shift = coulomb[:, :-1], exchange[:, :-1], (coulomb + exchange)[:, -1]
    exact, share = _exact_exchange(own)
    levels, start = (own.pack([np.diag(row) for row in rows]) for rows in (shell.levels, shell.occupations))
    random, found = np.random.default_rng(0), list[np.ndarray]()
    for strength in STRENGTHS:
        kernel = hartree + exact + strength * (1 - share) * local
        found += [_minimised(own, shell, levels + shift, kernel, start, random) for _ in range(STARTS)]
    kernel, proposals = hartree + exact + STRENGTHS[1] * (1 - share) * local, [0 * start]
    for change in sorted(found, key=lambda change: (levels + shift + kernel @ change / 2) @ change):
        if min(np.linalg.norm(change - other) for other in proposals) > DISTINCT:
            proposals.append(change)
    return [Proposal(own.variables(own.unpack(change)), (levels + exact @ change / 2) @ change
                     + _entropy_term(own, shell, start + change) - _entropy_term(own, shell, start))
            for change in proposals[1 : 1 + MOST_PROPOSALS]]


def _minimised(
    own: FrontierOrbitals, shell: Frontier, slope: np.ndarray, kernel: np.ndarray, start: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """A change at which the model has a minimum, by optimal damping (Cancès, J. Chem. Phys. 114, 10616)."""
    change = _filled(own, shell, random.standard_normal(len(start))) - start
    for _ in range(STEPS):
        gradient = slope + kernel @ change
        step = _filled(own, shell, gradient) - start - change
        if (gain := -gradient @ step) < WORTH / 10:
            break
        change = change + step * gain / max(step @ kernel @ step, gain)
    return change


def _filled(own: FrontierOrbitals, shell: Frontier, hamiltonian: np.ndarray) -> np.ndarray:
    """The packed γ that fills its lowest levels. Each spin keeps its electrons."""
    capacity, matrices = 2 / len(shell.states), []
    for matrix, row in zip(own.unpack(hamiltonian), shell.occupations, strict=True):
        vectors = np.linalg.eigh(matrix)[1]
        matrices.append(vectors * (row.sum() - capacity * np.arange(len(row))).clip(0, capacity) @ vectors.T)
    return own.pack(matrices)


def _entropy_term(own: FrontierOrbitals, shell: Frontier, packed: np.ndarray) -> float:
    capacity = 2 / len(shell.states)
    shares = np.concatenate([np.linalg.eigvalsh(matrix) for matrix in own.unpack(packed)]) / capacity
    return capacity * shell.smearing.entropy_term(shares)


def _exact_exchange(own: FrontierOrbitals) -> tuple[np.ndarray, float]:
    """The second derivatives of any pair term, and its share of the exchange at short range."""
    term = next((term for term in own.terms.terms if isinstance(term, PairTerm)), None)
    if term is None:
        return np.zeros((len(own.weights),) * 2), 0.0
    interaction, blocks = term.interaction(), []
    parts = interaction.parts(own.grid.shape)
    for spin, (psi, (i, j)) in enumerate(zip(own.orbitals, own.pairs, strict=True)):
        count, weights = len(psi), np.where(i == j, 1, np.sqrt(2))
        energies = np.zeros((len(i), len(i)))
        for part in parts if count else ():
            bases = [basis.astype(np.float32) for basis in part.bases]
            rows = np.array([transform(bases, pair).ravel() for pair in own.pair_densities(spin)])
            energies += rows * part.symbol.astype(np.float32).ravel() @ rows.T
        places = np.zeros((count, count), int)
        places[i, j] = places[j, i] = range(len(i))
        whole = (energies * own.grid.node_volume**2 / np.outer(weights, weights))[places[..., None, None], places]
        swapped = whole[i[:, None], i, j[:, None], j] + whole[i[:, None], j, j[:, None], i]
        blocks.append(-len(own.orbitals) / 4 * swapped * np.outer(weights, weights))
    return _side_by_side(blocks), sum(interaction.kind[:2])


def _side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
    """On the diagonal, since exchange does not couple the spins."""
    return np.block([[own if own is row else np.zeros((len(row), len(own))) for own in blocks] for row in blocks])
