"""Which atoms are near each other, in linear time and without scipy, which is slow to import."""

import itertools
from collections.abc import Iterator

import numpy as np

MAX_COORDINATE = 1e5  # Å


def close_pairs(positions: np.ndarray, reach: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches (i, j, distance) that hold every ordered pair within reach; no i occurs twice in a batch."""
    bins = np.floor((positions - positions.min(axis=0)) / reach).astype(np.int64) + 1
    # Coordinates are bounded, so that these keys fit in 63 bits.
    _, ny, nz = bins.max(axis=0) + 2
    keys = (bins[:, 0] * ny + bins[:, 1]) * nz + bins[:, 2]
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    for dx, dy in itertools.product((0, -1, 1), repeat=2):
        column = keys + (dx * ny + dy) * nz  # three bins along z are one run of sorted keys
        first, stop = np.searchsorted(keys, column - 1), np.searchsorted(keys, column + 2)
        for step in range((stop - first).max()):
            active = np.flatnonzero(first + step < stop)
            i, j = order[active], order[first[active] + step]
            distance = np.linalg.norm(positions[i] - positions[j], axis=1)
            near = (i != j) & (distance < reach)
            yield i[near], j[near], distance[near]


def nearest(positions: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Each atom's nearest neighbour, and the distance to it; infinite if none is within reach."""
    partners, distances = np.zeros(len(positions), int), np.full(len(positions), np.inf)
    for i, j, distance in close_pairs(positions.clip(-MAX_COORDINATE, MAX_COORDINATE), reach):
        closer = distance < distances[i]
        partners[i[closer]], distances[i[closer]] = j[closer], distance[closer]
    return partners, distances
