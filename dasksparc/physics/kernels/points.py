"""Between a field and points off the grid. Each point has a corner node, and a row of weights for each axis."""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel


@kernel
def sample_at_points(out: np.ndarray, field: np.ndarray, corners: np.ndarray, weights: np.ndarray,
                     slopes: np.ndarray) -> None:
    """out is (points, 4): the value, and the gradient by the weights' slopes."""
    for p in range(len(corners)):
        x, y, z, size = corners[p, 0], corners[p, 1], corners[p, 2], weights.shape[2]
        for i in range(size):
            for j in range(size):
                value = rise = 0.0
                for k in range(size):
                    value += field[x + i, y + j, z + k] * weights[p, 2, k]
                    rise += field[x + i, y + j, z + k] * slopes[p, 2, k]
                out[p, 0] += weights[p, 0, i] * weights[p, 1, j] * value
                out[p, 1] += slopes[p, 0, i] * weights[p, 1, j] * value
                out[p, 2] += weights[p, 0, i] * slopes[p, 1, j] * value
                out[p, 3] += weights[p, 0, i] * weights[p, 1, j] * rise


@kernel
def spread_from_points(field: np.ndarray, values: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> None:
    for p in range(len(corners)):
        x, y, z, size = corners[p, 0], corners[p, 1], corners[p, 2], weights.shape[2]
        for i in range(size):
            for j in range(size):
                factor = values[p] * weights[p, 0, i] * weights[p, 1, j]
                for k in range(size):
                    field[x + i, y + j, z + k] += factor * weights[p, 2, k]


@kernel
def multiply_at_points(places: np.ndarray, matrices: np.ndarray, values: np.ndarray, products: np.ndarray) -> None:
    """Each of some columns of the values by its own small matrix."""
    for index, place in enumerate(places):
        for i in range(len(values)):
            total = values.dtype.type(0)
            for j in range(len(values)):
                total += matrices[index, i, j] * values[j, place]
            products[i, place] = total
