"""H = -½∇² + V + V_nl for one spin, applied to padded orbitals, and the top of its spectrum.

A meta-GGA adds -½ ∇·(V_τ ∇), where V_τ is the energy's derivative by the kinetic energy density.

With PAW the equation is H ψ = λ S ψ. An orbital near the level λ is then filtered with λ + B (H - λS) in the place of
H. That has ψ as an eigenvector, and as many levels below λ, for any positive B. So B need only be roughly S⁻¹, and is 1
but at atoms whose S is far from 1 or whose levels are deep.
"""

from functools import cached_property

import numpy as np

from dasksparc.errors import DaskSparcError
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.grid.padding import Padding, aligned_zeros
from dasksparc.physics.grid.stencils import narrowed
from dasksparc.physics.kernels.basis import expand
from dasksparc.physics.kernels.half import HALF, add_scaled, has_half, store_scaled
from dasksparc.physics.kernels.projection import precondition
from dasksparc.physics.kernels.recurrence import recur
from dasksparc.physics.kernels.stencil import OUTSIDE, PLANES
from dasksparc.physics.orbitals.kinetic import slope_weights
from dasksparc.physics.orbitals.overlap import blocks_of
from dasksparc.physics.orbitals.projectors import Projectors

LANCZOS_STEPS = 16
ROUGH_HALO = 2
DEEP = -2.0  # Ha: the level for which the top of the spectrum is found


class Hamiltonian:
    """It owns scratch space, so each thread makes its own."""

    def __init__(
        self, potential: np.ndarray, projectors: Projectors, dtype: np.dtype, by_tau: np.ndarray | None = None,
        matrices: np.ndarray | None = None, stencil: np.ndarray | None = None,
    ) -> None:
        """`dtype` is that of the padded arrays, and may be HALF. `matrices` stand in for the projectors' own."""
        grid, self.potential, self.projectors, self.by_tau = projectors.grid, potential, projectors, by_tau
        self.matrices = projectors.matrices if matrices is None else matrices
        self.dtype, self.domain, self.padding = np.dtype(dtype), projectors.domain, Padding.of(grid)
        self._real = np.dtype(np.float32) if self.dtype == HALF else self.dtype
        self.stencil = stencil = grid.kinetic_stencil if stencil is None else stencil
        weights = (-0.5 * stencil[1:] / np.square(grid.spacing)[:, None]).astype(self._real)
        # From the rounded weights, so that single precision gives a constant no kinetic energy.
        centre, inside = -2 * weights.sum(dtype=float), self.domain.pack(potential)
        self._diagonal, self._shift = self.padding.zeros(self.dtype), 0.0
        if self.dtype == HALF:  # which has too few digits to hold the sum
            self._diagonal[:], self._shift = np.float16(OUTSIDE).view(HALF), centre
            self.domain.pad(self.stored(inside.astype(np.float32)), self._diagonal)
        else:
            self._diagonal[:] = OUTSIDE
            self.domain.pad(inside + centre, self._diagonal)
        self._room = projectors.room(self._real)
        self.projections = self._room[-1]  # ⟨χ|x⟩, for the last x that the true H was applied to
        meta = None
        if by_tau is not None:
            u = self.padding.zeros(self.dtype)
            self.padding.nodes(u)[:] = -0.5 * by_tau
            meta = u, aligned_zeros(3 * len(u), self.dtype), tuple(slope_weights(grid).astype(dtype).ravel())
        true = stencil is grid.kinetic_stencil
        self._tables = projectors.tables(self.dtype, "padded" if true else "in order")
        self._lag = 0 if true else -(-(projectors.thickness + len(stencil) - 1) // PLANES) * PLANES
        self._arguments = (self.padding.frame, self.domain.segments, tuple(weights.ravel()), self._tables, self._room,
                           meta)
        inverse = np.zeros_like(self.matrices) if projectors.overlaps is None else blocks_of(projectors).inverse
        starts = self._tables[0][:-1, 3][np.diff(self._tables[0][:, 2]) > 0]
        stiff = np.flatnonzero(np.diff(self._tables[0][:, 2]))[inverse[starts] != 0]
        self._inverse = inverse.astype(self._real), stiff

    @property
    def single(self) -> "Hamiltonian":
        """The same in single precision."""
        return self if self.dtype == np.float32 else self._single

    @cached_property
    def _single(self) -> "Hamiltonian":
        return Hamiltonian(self.potential, self.projectors, np.dtype(np.float32), self.by_tau, self.matrices)

    @cached_property
    def rough(self) -> "Hamiltonian":
        """With a narrow stencil, trimmed projectors and half precision: twice as fast, and a few percent off."""
        half = has_half() and self.projectors.rough and self.by_tau is None
        return self.narrow(HALF if half else np.dtype(np.float32))

    def narrow(self, dtype: np.dtype) -> "Hamiltonian":
        """The rough one, in any precision."""
        return Hamiltonian(self.potential, self.projectors.rough or self.projectors, dtype, self.by_tau, self.matrices,
                           narrowed(self.stencil, ROUGH_HALO))

    @cached_property
    def scratch(self) -> list[np.ndarray]:
        """Three padded arrays, which must stay zero beyond the domain."""
        return [self.padding.zeros(self.dtype) for _ in range(3)]

    def stored(self, values: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Times the factor, in this Hamiltonian's precision."""
        out = np.empty(len(values), self.dtype)
        store_scaled(values, np.float32(factor), out)
        return out

    def recur(
        self, x: np.ndarray, y: np.ndarray, steps: np.ndarray, source: np.ndarray | None = None, level: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row (a, b, c): x, y = a (H - c) x - b y, x. Overwrites both, and returns the last such pair.

        With a source, each row has a fourth number, and that much of the source is added. H stands for H - λ (S - 1) at
        this level, and has B too if there is a source.
        """
        rows = np.zeros((len(steps), 4), self._real)
        rows[:, : steps.shape[1]] = steps
        rows[:, 2] -= self._shift
        q, (inverse, stiff) = self.projectors.overlaps, self._inverse
        matrices = (self.matrices if q is None else self.matrices - level * q).astype(self._real)
        recur(x, y, rows, source, self._diagonal, *self._arguments, matrices,
              (self._real.type(level - self._shift), inverse, stiff[: 0 if source is None else None]), self._lag)
        return (y, x) if len(steps) % 2 else (x, y)

    def residual(self, x: np.ndarray, level: float) -> np.ndarray:
        """(H - level S) x, for a packed orbital."""
        padded = self.domain.pad(x, self.scratch[0])
        return self.domain.unpad(self.recur(padded, self.scratch[1], np.array([[1, 0, level]]), level=level)[0])

    def least_residual(self, x: np.ndarray, level: float) -> tuple[np.ndarray, float]:
        """The residual at the orbital's Rayleigh quotient, and that quotient's distance from the level."""
        residual, norm, q = self.residual(x, level), x @ x, self.projectors.overlaps
        if q is not None:
            factors = self.projectors.times(q, self.projections)
            norm += factors @ self.projections
        shift = (x @ residual) / norm
        add_scaled(residual, x.dtype.type(1), x, x.dtype.type(-shift))
        if q is not None:
            self.projectors.add(residual, -shift * factors)
        return residual, shift

    def overlapped(self, x: np.ndarray) -> np.ndarray:
        """S x, for the padded array that H was last applied to."""
        if (q := self.projectors.overlaps) is not None:
            expand(x := x.copy(), self._tables, self.projectors.times(q, self.projections), self._room[0])
        return x

    def preconditioned(self, x: np.ndarray) -> np.ndarray:
        """B x, in a new padded array."""
        out = self.padding.zeros(self.dtype)
        out[:] = x
        precondition(out, self._tables, *self._inverse, self._room, np.zeros_like(self.projections))
        return out


def kinetic_ceiling(grid: Grid, stencil: np.ndarray | None = None) -> float:
    """The kinetic energy of the wave that changes sign from node to node."""
    weights = abs(grid.kinetic_stencil if stencil is None else stencil)
    return float((weights.sum() - weights[0] / 2) * np.sum(np.power(grid.spacing, -2.0)))


def analytic_upper_bound(hamiltonian: Hamiltonian) -> float:
    """Rigorous, but loose when projectors repel strongly."""
    projectors, by_tau, meta = hamiltonian.projectors, hamiltonian.by_tau, 0.0
    if by_tau is not None:
        meta = 2 * float(by_tau.max(initial=0) * np.square(abs(slope_weights(projectors.grid)).sum(axis=1)).sum())
    local = kinetic_ceiling(projectors.grid) + float(hamiltonian.potential.max())
    if projectors.overlaps is None:
        return local + projectors.ceiling(hamiltonian.matrices) + meta
    shifted = hamiltonian.matrices - DEEP * projectors.overlaps
    return (local + projectors.ceiling(shifted) + meta - DEEP) / blocks_of(projectors).lowest


def rough_upper_bound(hamiltonian: Hamiltonian) -> float:
    return lanczos_upper_bound(hamiltonian.narrow(hamiltonian.dtype))


def lanczos_upper_bound(hamiltonian: Hamiltonian) -> float:
    """The top Ritz value and its residual, with a margin for the potential's change during the SCF."""
    padding, projectors, grid = hamiltonian.padding, hamiltonian.projectors, hamiltonian.domain.grid
    x, y = padding.zeros(hamiltonian.dtype), padding.zeros(hamiltonian.dtype)
    # The top of the spectrum is that alternating wave, or a state that a projector pushes above it.
    i, j, k = (np.where(np.arange(n) % 2, -1, 1).astype(np.float32) for n in grid.shape)
    padding.nodes(x)[:] = i[:, None, None] * j[:, None] * k
    x[projectors.points] += 30 * np.random.default_rng(0).standard_normal(len(projectors.points), np.float32)
    padding.nodes(x)[~hamiltonian.domain.mask] = 0
    diagonal, beside = [], [0.0]
    for step in range(min(LANCZOS_STEPS, hamiltonian.domain.nodes) + 1):  # x and y lack B, which is also the metric
        image = hamiltonian.preconditioned(x)
        norm = np.sqrt(x @ image)
        beside += [float(norm)] * (step > 0)
        if step == min(LANCZOS_STEPS, hamiltonian.domain.nodes):
            break
        x /= norm
        image /= norm
        y, _ = hamiltonian.recur(image, y, np.array([[1, beside[-1], DEEP]]), level=DEEP)
        diagonal.append(float(y @ image))
        y -= np.float32(diagonal[-1]) * x
        x, y = y, x
    if not np.isfinite(diagonal).all():
        raise DaskSparcError("The SCF has diverged, and its potential is no longer finite. Lower --mixing-weight or "
                             "give a finer --spacing; with a meta-GGA, try a functional that is not one.")
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    top = max(DEEP + values[-1] + abs(beside[-1] * vectors[-1, -1]), kinetic_ceiling(grid, hamiltonian.stencil))
    return float(1.005 * top + 0.5)
