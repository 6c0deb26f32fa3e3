"""Boxes that cover the marked nodes of a field, so that work on a slanted chain costs what its volume does."""

from math import prod

import numpy as np

from dasksparc.physics.grid.mesh import Box, within

LARGEST = 2**17  # nodes of a box, which then stay in the cache
SMALLEST = 2**14  # a box with fewer nodes is not halved
GAIN = 0.85  # nor one whose pieces would keep more than this share of them


def covering(marked: np.ndarray, box: Box) -> list[Box]:
    """`marked` has the shape of `box`. The boxes do not overlap."""
    if not marked.any():
        return []
    found = (np.flatnonzero(marked.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    tight = tuple(line[at[0] : at[-1] + 1] for line, at in zip(box, found, strict=True))
    if _size(tight) < SMALLEST:
        return [tight]
    axis = int(np.argmax([len(line) for line in tight]))
    middle = len(tight[axis]) // 2
    halves = ((*tight[:axis], half, *tight[axis + 1 :]) for half in (tight[axis][:middle], tight[axis][middle:]))
    pieces = [piece for half in halves for piece in covering(marked[within(half, box)], half)]
    return pieces if _size(tight) > LARGEST or sum(map(_size, pieces)) < GAIN * _size(tight) else [tight]


def _size(box: Box) -> int:
    return prod(map(len, box))
