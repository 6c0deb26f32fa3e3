"""H = -½∇² + V + V_nl for one spin, applied to padded orbitals, and the top of its spectrum.

A meta-GGA adds -½ ∇·(V_τ ∇), where V_τ is the energy's derivative by the kinetic energy density.
"""

from functools import cached_property

import numpy as np

from dasksparc.grid.mesh import Grid
from dasksparc.grid.padding import Padding, aligned_zeros
from dasksparc.grid.stencils import narrowed
from dasksparc.kernels.recurrence import recur
from dasksparc.kernels.stencil import OUTSIDE
from dasksparc.orbitals.kinetic import slope_weights
from dasksparc.orbitals.projectors import Projectors

LANCZOS_STEPS = 16
ROUGH_HALO = 3


class Hamiltonian:
    """It owns scratch space, so each thread makes its own."""

    def __init__(
        self, potential: np.ndarray, projectors: Projectors, dtype: np.dtype, by_tau: np.ndarray | None = None
    ) -> None:
        grid, self._made_from, self._by_tau = projectors.grid, (potential, projectors), by_tau
        self.dtype, self.domain, self.padding = np.dtype(dtype), projectors.domain, Padding.of(grid)
        self._exact = _Operator(grid.kinetic_stencil, projectors, self.dtype)
        self._diagonal = self.padding.zeros(self.dtype)
        self._diagonal[:] = OUTSIDE
        self.domain.pad(self.domain.pack(potential).astype(float) + self._exact.centre, self._diagonal)
        self._meta = None
        if by_tau is not None:
            u = self.padding.zeros(self.dtype)
            self.padding.nodes(u)[:] = -0.5 * by_tau
            self._meta = u, aligned_zeros(3 * len(u), self.dtype), tuple(slope_weights(grid).astype(dtype).ravel())

    @property
    def single(self) -> "Hamiltonian":
        """The same in single precision."""
        return self if self.dtype == np.float32 else self._single

    @cached_property
    def _single(self) -> "Hamiltonian":
        return Hamiltonian(*self._made_from, np.dtype(np.float32), self._by_tau)

    @cached_property
    def _rough(self) -> "_Operator":
        projectors = self._made_from[1]
        stencil = narrowed(projectors.grid.kinetic_stencil, ROUGH_HALO)
        return _Operator(stencil, projectors.rough or projectors, self.dtype)

    @cached_property
    def scratch(self) -> list[np.ndarray]:
        """Three padded arrays, which must stay zero beyond the domain."""
        return [self.padding.zeros(self.dtype) for _ in range(3)]

    def recur(
        self, x: np.ndarray, y: np.ndarray, steps: np.ndarray, source: np.ndarray | None = None, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row (a, b, c): x, y = a (H - c) x - b y, x. Overwrites both, and returns the last such pair.

        With a source, each row has a fourth number, and that much of the source is added. The rough H has a narrow
        stencil and trimmed projectors: it takes half the time, and errs by about a hundredth.
        """
        operator, rows = self._rough if rough else self._exact, np.zeros((len(steps), 4), self.dtype)
        rows[:, : steps.shape[1]] = steps
        rows[:, 2] += self._exact.centre - operator.centre
        recur(x, y, rows, source, self._diagonal, self.padding.frame, self.domain.segments, *operator.arguments,
              self._meta)
        return (y, x) if len(steps) % 2 else (x, y)

    def residual(self, x: np.ndarray, level: float) -> np.ndarray:
        """(H - level) x, for a packed orbital."""
        padded, _ = self.recur(self.domain.pad(x, self.scratch[0]), self.scratch[1], np.array([[1, 0, level]]))
        return self.domain.unpad(padded)


class _Operator:
    """A stencil and projectors, as the kernel takes them."""

    def __init__(self, stencil: np.ndarray, projectors: Projectors, dtype: np.dtype) -> None:
        weights = (-0.5 * stencil[1:] / np.square(projectors.grid.spacing)[:, None]).astype(dtype)
        # From the rounded weights, so that single precision gives a constant no kinetic energy.
        self.centre = -2 * float(weights.sum(dtype=float))
        scratch = [aligned_zeros(count, dtype) for count in projectors.largest()]
        self.arguments = tuple(weights.ravel()), projectors.tables(dtype), *scratch


def kinetic_ceiling(grid: Grid) -> float:
    """The kinetic energy of the wave that changes sign from node to node."""
    weights = abs(grid.kinetic_stencil)
    return float((weights.sum() - weights[0] / 2) * np.sum(np.power(grid.spacing, -2.0)))


def analytic_upper_bound(potential: np.ndarray, projectors: Projectors, by_tau: np.ndarray | None = None) -> float:
    """Rigorous, but loose when projectors repel strongly."""
    grid, meta = projectors.grid, 0.0
    if by_tau is not None:
        meta = 2 * float(by_tau.max(initial=0) * np.square(abs(slope_weights(grid)).sum(axis=1)).sum())
    return kinetic_ceiling(grid) + float(potential.max()) + projectors.ceiling() + meta


def lanczos_upper_bound(potential: np.ndarray, projectors: Projectors, by_tau: np.ndarray | None = None) -> float:
    """The top Ritz value and its residual, with a margin for the potential's change during the SCF."""
    hamiltonian = Hamiltonian(potential, projectors, np.dtype(np.float32), by_tau)
    padding, grid = hamiltonian.padding, projectors.grid
    x, y = padding.zeros(hamiltonian.dtype), padding.zeros(hamiltonian.dtype)
    # The top of the spectrum is that alternating wave, or a state that a projector pushes above it.
    i, j, k = (np.where(np.arange(n) % 2, -1, 1).astype(np.float32) for n in grid.shape)
    padding.nodes(x)[:] = i[:, None, None] * j[:, None] * k
    x[projectors.points] += 30 * np.random.default_rng(0).standard_normal(len(projectors.points), np.float32)
    padding.nodes(x)[~hamiltonian.domain.mask] = 0
    x /= np.linalg.norm(x)
    diagonal, beside = [], [0.0]
    for _ in range(min(LANCZOS_STEPS, hamiltonian.domain.nodes)):
        x, y = hamiltonian.recur(x, y, np.array([[1, beside[-1], 0]]))
        diagonal.append(float(x @ y))
        x -= np.float32(diagonal[-1]) * y
        beside.append(float(np.linalg.norm(x)))
        x /= np.float32(beside[-1])
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    top = max(values[-1] + abs(beside[-1] * vectors[-1, -1]), kinetic_ceiling(grid))
    return float(1.005 * top + 0.5)
