"""Poisson's equation, -∇²φ = 4π (ρ + b - d), for an isolated charge (paper, §3.3).

The charge correction d carries the potential just outside the grid into the stencil. With it, the boundary values
are zero, the Laplacian is a Kronecker sum of three small matrices, and their eigenvectors solve the equation exactly.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from dasksparc.physics.grid.harmonics import L_MAX, polynomial_on, powers, solid_harmonics
from dasksparc.physics.grid.mesh import Box, Grid, transform
from dasksparc.physics.grid.stencils import difference_matrix
from dasksparc.threads import LEAST_NODES, in_slices, together

LINES = 512  # at a time, which stay in the cache
Exterior = Callable[[list[np.ndarray]], np.ndarray]  # the potential at offsets from the grid's centre


def electrostatic_potential(grid: Grid, charge: np.ndarray, boundary: str = "multipole") -> np.ndarray:
    """Threads share the planes for the transforms along y and z, and the lines for those along x."""
    field = poisson_source(grid, charge, boundary)
    values, (along_x, along_y, along_z) = zip(*(_modes(grid.order, n) for n in grid.shape), strict=True)
    x, y, z = (value / h**2 for value, h in zip(values, grid.spacing, strict=True))
    lines, across = field.reshape(len(x), -1), (y[:, None] + z).ravel()

    def turn(left: np.ndarray, right: np.ndarray, planes: slice) -> None:
        for plane in field[planes]:
            np.matmul(left @ plane, right, out=plane)

    def solve(share: slice) -> None:
        for first in range(share.start, share.stop, LINES):
            some = slice(first, min(first + LINES, share.stop))
            np.matmul(along_x, along_x.T @ lines[:, some] / (x[:, None] + across[some]), out=lines[:, some])

    in_slices(partial(turn, along_y.T, along_z), len(x), grid.size)
    in_slices(solve, len(across), grid.size)
    in_slices(partial(turn, along_y, along_z.T), len(x), grid.size)
    return field


def poisson_source(grid: Grid, charge: np.ndarray, boundary: str = "multipole") -> np.ndarray:
    """4π (ρ + b - d)."""
    exterior = {"multipole": multipole_expansion, "direct": coulomb_sum}[boundary](grid, charge)
    source = np.empty(grid.shape)
    in_slices(lambda planes: np.multiply(charge[planes], 4 * np.pi, out=source[planes]), len(source), grid.size)
    for faces in together([partial(_faces, grid, exterior, axis) for axis in range(3)], grid.size > LEAST_NODES):
        for layer, correction in faces:
            source[layer] += correction
    return source


def _faces(grid: Grid, exterior: Exterior, axis: int) -> list[tuple[tuple, np.ndarray]]:
    """The two layers that an axis ends in, each with its -4π d."""
    n, offsets = grid.shape[axis], _offsets(grid, grid.box)
    depth = min(grid.halo, n)
    sides = (range(-grid.halo, 0), range(depth)), (range(n, n + grid.halo), range(n - depth, n))
    offsets[axis] = np.concatenate([_offsets(grid, (outer,) * 3)[axis] for outer, _ in sides])
    return [((slice(None),) * axis + (slice(inner.start, inner.stop),), grid.derivative(values, axis, outer, inner, 2))
            for values, (outer, inner) in zip(np.split(exterior(offsets), 2, axis), sides, strict=True)]


def _offsets(grid: Grid, box: Box) -> list[np.ndarray]:
    return grid.offsets(box, grid.centre)


@lru_cache(maxsize=16)
def _modes(order: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh(-difference_matrix(order, 2, n, n))


def multipole_expansion(grid: Grid, charge: np.ndarray) -> Exterior:
    """φ = Σ 4π / (2l + 1) Q_lm r^l Y_lm / r^(2l + 1), about the grid's centre and up to l = 6."""
    moments = transform([p.T for p in powers(_offsets(grid, grid.box), L_MAX)], charge) * grid.node_volume
    terms = []
    for l in range(L_MAX + 1):
        multipoles = np.tensordot(solid_harmonics(l), moments[: l + 1, : l + 1, : l + 1], 3)
        terms.append(4 * np.pi / (2 * l + 1) * np.tensordot(multipoles, solid_harmonics(l), 1))

    def potential(offsets: list[np.ndarray]) -> np.ndarray:
        x, y, z = offsets
        inverse_square = 1 / (x[:, None, None] ** 2 + (y[:, None] ** 2 + z**2))
        total = polynomial_on(offsets, terms[-1])
        for term in terms[-2::-1]:
            total *= inverse_square
            total += polynomial_on(offsets, term)
        return total * np.sqrt(inverse_square)

    return potential


def coulomb_sum(grid: Grid, charge: np.ndarray) -> Exterior:
    """φ = Σ q / |x - x'| over all nodes, which holds for any shape. 1/r is a sum of Gaussians, and those separate.

    The offsets must be the grid's own along two axes.
    """
    exponents, weights = _gaussians(float(np.linalg.norm(grid.lengths) + 2 * grid.halo * max(grid.spacing)))
    sources = _offsets(grid, grid.box)

    def potential(offsets: list[np.ndarray]) -> np.ndarray:
        # A Gaussian has a low rank, the lower the wider it is. The charge is reduced first, and expanded last.
        # The whole charge is read only once, by all Gaussians together, across the faces.
        axes = [_factors(*map(np.ndarray.tobytes, (exponents, *lines))) for lines in zip(offsets, sources, strict=True)]
        [across] = [axis for axis in range(3) if not np.array_equal(offsets[axis], sources[axis])]
        normal, first, second = axes.pop(across), *axes
        planes = np.tensordot(np.vstack([reduce for _, reduce in normal]), charge, (1, across))
        start = 0
        for (_, reduce), (expand_u, reduce_u), (expand_v, reduce_v) in zip(normal, first, second, strict=True):
            own = planes[start : (start := start + len(reduce))]
            own[:] = expand_u @ (reduce_u @ own @ reduce_v.T) @ expand_v.T
        spread = np.hstack([weight * expand for weight, (expand, _) in zip(weights, normal, strict=True)])
        total = np.moveaxis(np.tensordot(spread * grid.node_volume, planes, 1), 0, across)
        return np.ascontiguousarray(total)

    return potential


@lru_cache(maxsize=12)
def _factors(exponents: bytes, targets: bytes, sources: bytes) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each Gaussian, two matrices whose product is exp(-a (x - x')²) to 1e-9. Bytes make a cache key."""
    squares, factors = (np.frombuffer(targets)[:, None] - np.frombuffer(sources)) ** 2, []
    for exponent in np.frombuffer(exponents):
        left, sizes, right = np.linalg.svd(np.exp(-np.minimum(exponent * squares, 100)), full_matrices=False)
        rank = max(np.count_nonzero(sizes > 1e-9), 1)
        factors.append((left[:, :rank] * sizes[:rank], right[:rank].copy()))
    return factors


@lru_cache(maxsize=4)
def _gaussians(farthest: float, nearest: float = 1.5) -> tuple[np.ndarray, np.ndarray]:
    """Σ w exp(-a r²) = 1/r to a few parts in 10⁷, from `nearest` to `farthest`. Only thin tails lie nearer a face."""
    r = np.geomspace(nearest, farthest, 600)
    widths = np.exp(np.arange(np.log(0.2 / farthest), np.log(4 / nearest), 0.32))
    exponents = np.append(0.0, widths[widths > 0.5 / farthest] ** 2)
    return exponents, np.linalg.lstsq(r[:, None] * np.exp(-np.outer(r * r, exponents)), np.ones_like(r))[0]
