"""The second derivatives of a semilocal functional, as an operator on a change of the density.

    δV = Iᵀ f I δρ          f = ∂²e / ∂(n, ∇n)²

I takes the values and gradients at the points on which e is integrated. f is found once, from differences of e's first
derivatives at each point, so it is that of the very integrand that the SCF has.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dasksparc.physics.grid.mesh import within
from dasksparc.physics.grid.refinement import FinePoints, Nodes
from dasksparc.physics.kernels.points import multiply_at_points

STEP = 1e-5  # of n, or of ∇n
THINNEST = 1e-8  # electrons/Bohr³. Below this the stencil's error in a gradient outweighs the gradient.


@dataclass(frozen=True, eq=False)
class Batch:
    points: Nodes | FinePoints
    places: np.ndarray  # those among the points that have a kernel
    matrices: np.ndarray  # f at each, with its weight

    @classmethod
    def of(
        cls, points: Nodes | FinePoints, values: np.ndarray, background: np.ndarray | float,
        differentiate: Callable[[list[np.ndarray]], object], channels: np.ndarray, weight: float,
    ) -> Self:
        """`values` are (components, spins, *box). `differentiate` adds the background to them, and overwrites them with
        e's derivatives."""
        totals, count = values + background, len(values) * len(channels)
        density = np.einsum("cs,s...->c...", abs(channels), totals[0])
        present = (density > THINNEST).reshape(len(channels), -1)
        places = np.flatnonzero(present.any(axis=0))
        density = density.clip(THINNEST)
        slope = np.einsum("cs,s...->c...", abs(channels), np.linalg.norm(totals[1:], axis=0)) + density ** (4 / 3)

        def slopes(changed: np.ndarray) -> np.ndarray:
            differentiate([changed])
            return (channels @ changed.reshape(*changed.shape[:2], -1)[..., places]).reshape(count, -1)

        centre, columns = slopes(values.copy()), []
        for component, channel in np.ndindex(len(values), len(channels)):
            step, changed = STEP * (slope if component else density)[channel], values.copy()
            changed[component] += np.multiply.outer(channels[channel], step)
            columns.append((slopes(changed) - centre) / step.ravel()[places])
        kept = np.tile(present[:, places], (len(values), 1))
        matrices = np.array(columns) * kept * kept[:, None] * (weight / 2)
        used = matrices.any(axis=(0, 1))
        return cls(points, places[used], (matrices + matrices.swapaxes(0, 1)).T[used].astype(np.float32, order="C"))


@dataclass(frozen=True, eq=False)
class SemilocalKernel:
    batches: list[Batch]

    def __call__(self, change: np.ndarray) -> np.ndarray:
        potential, box = np.zeros_like(change), tuple(map(range, change.shape[1:]))
        for batch in self.batches:
            nodes, count = within(batch.points.nodes, box), batch.matrices.shape[1]
            values = batch.points.sample(change[nodes], gradient=count > len(change))
            products = np.zeros(values.shape, values.dtype)
            multiply_at_points(batch.places, batch.matrices, values.reshape(count, -1), products.reshape(count, -1))
            potential[nodes] += batch.points.spread(products)
        return potential
