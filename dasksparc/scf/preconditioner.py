"""The mixing preconditioner: a model of how the cluster screens a change of its own charge.

    (-∇²/4π + D̃) u = f          P f = f - (1 - floor) D̃ u          D̃ u = D (u - ∫ D u / ∫ D)

D(r) is a local density of states. Were it uniform, P would be Kerker's. As it follows the density, the vacuum is
left unscreened and gains no charge. A finite dielectric constant 1/floor stands for the gap. The potential u is
smooth, so it is found on a coarse grid.
"""

from functools import lru_cache, partial

import numpy as np

from dasksparc.physics.grid.mesh import Grid, along
from dasksparc.threads import STRETCH, in_parts, in_stretches

COARSE_SPACING = 1.0  # Bohr
FLOOR, INSULATOR_FLOOR = 0.1, 0.2
TAIL_DENSITY = 0.01  # below it, the states thin out faster than an electron gas's
ACCURACY = 0.02
MOST_STEPS = 50


def screened(grid: Grid, density: np.ndarray, residual: np.ndarray, strength: float, floor: float) -> np.ndarray:
    """The charge with which the electrons answer a residual f: f - P f."""
    states, scale = np.empty(grid.shape, np.float32), np.float32(strength * (3 / np.pi**4) ** (1 / 3))
    in_stretches(partial(_density_of_states, scale), density, states)
    up, down, sines, kinetic = _coarse_grid(grid)
    local, source = (_transform(down, field) for field in (states, residual))
    potential = _transform(up, np.float32(1 - floor) * _solve(local, source, sines, kinetic))
    sums = in_stretches(lambda d, u: ((d * u).sum(dtype=float), d.sum(dtype=float)), states, potential)
    mean = np.float32(np.divide(*np.sum(sums, axis=0)))
    in_stretches(lambda d, u: np.multiply(d, u - mean, out=u), states, potential)
    return potential


def _transform(matrices: list[np.ndarray], field: np.ndarray) -> np.ndarray:
    """Applies their Kronecker product. Threads share the planes for y and z, and then the lines along x."""
    x, y, z = matrices
    turned, out = (np.empty((count, len(y), len(z)), np.float32) for count in (len(field), len(x)))

    def across(part: int, parts: int) -> None:
        planes = slice(len(field) * part // parts, len(field) * (part + 1) // parts)
        turned[planes] = along(2, z, along(1, y, field[planes]))

    def through(part: int, parts: int) -> None:
        lines = slice(turned[0].size * part // parts, turned[0].size * (part + 1) // parts)
        np.matmul(x, turned.reshape(len(field), -1)[:, lines], out=out.reshape(len(x), -1)[:, lines])

    for step in across, through:
        in_parts(step, min(turned.size // STRETCH, len(field)))
    return out


def _density_of_states(scale: np.float32, density: np.ndarray, out: np.ndarray) -> None:
    positive = np.maximum(density, 1e-15, dtype=np.float32)
    root = np.exp(np.log(positive) / 3)  # cbrt is not vectorised
    out[:] = scale * root * positive / (positive + np.float32(TAIL_DENSITY))


def _response(states: np.ndarray, potential: np.ndarray) -> np.ndarray:
    charge = states * potential
    return charge - states * np.float32(charge.sum(dtype=float) / states.sum(dtype=float))


def _solve(states: np.ndarray, source: np.ndarray, sines: list[np.ndarray], kinetic: np.ndarray) -> np.ndarray:
    """Conjugate gradients among the sine waves, in which the Laplacian is diagonal."""
    remainder, diagonal = _transform(sines, source), kinetic + states.mean()
    solution, direction = np.zeros_like(remainder), remainder / diagonal
    size = first = np.vdot(remainder, direction)
    for _ in range(MOST_STEPS):
        if size <= ACCURACY**2 * first:
            break
        image = kinetic * direction + _transform(sines, _response(states, _transform(sines, direction)))
        step = size / np.vdot(direction, image)
        solution += step * direction
        remainder -= step * image
        scaled, before = remainder / diagonal, size
        size = np.vdot(remainder, scaled)
        direction = scaled + size / before * direction
    return _transform(sines, solution)


@lru_cache(maxsize=4)
def _coarse_grid(grid: Grid) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray], np.ndarray]:
    """For each axis, linear interpolation, its adjoint and the sine transform (its own inverse); then k²/4π."""
    up, down, sines, squares = [], [], [], []
    for nodes, spacing in zip(grid.shape, grid.spacing, strict=True):
        length = (nodes + 1) * spacing
        count = min(max(round(length / COARSE_SPACING) - 1, 3), nodes)
        coarse, ratio = np.arange(1, count + 1), (count + 1) / (nodes + 1)
        hats = np.maximum(1 - abs(ratio * np.arange(1, nodes + 1)[:, None] - coarse), 0).astype(np.float32)
        up.append(hats)
        down.append(np.float32(ratio) * hats.T)
        waves = np.sqrt(2 / (count + 1)) * np.sin(np.pi / (count + 1) * np.outer(coarse, coarse))
        sines.append(waves.astype(np.float32))
        squares.append((np.pi * coarse / length) ** 2)
    kinetic = (squares[0][:, None, None] + squares[1][:, None] + squares[2]) / (4 * np.pi)
    return up, down, sines, kinetic.astype(np.float32)
