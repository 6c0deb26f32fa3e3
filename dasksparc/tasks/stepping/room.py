"""One box for all the geometries that a task means to visit."""

import math
from dataclasses import replace

import numpy as np

from dasksparc.physics.model.defaults import MULTIPOLE_REACH, multipole_reach
from dasksparc.physics.model.problem import Problem

LEEWAY = 0.5  # Bohr, beyond the vacuum, for the atoms to leave their first places


def with_room_for(problem: Problem, path: np.ndarray, leeway: float = LEEWAY) -> Problem:
    """A box that comes from a vacuum leaves that much around each geometry of the path."""
    settings, grid, points = problem.settings, problem.grid, path.reshape(-1, 3)
    if settings.vacuum is None:
        for positions in path:
            problem.moved(positions)  # refuses a cell that is too small
        return problem
    intervals = [math.ceil((width + 2 * (settings.vacuum + leeway)) / h)
                 for width, h in zip(np.ptp(points, axis=0), grid.spacing, strict=True)]
    lengths = np.multiply(intervals, grid.spacing)
    origin = (points.min(axis=0) + points.max(axis=0) - lengths) / 2
    grid = replace(grid, origin=tuple(origin.tolist()), shape=tuple(n + 1 for n in intervals))
    boundary = "direct" if multipole_reach(grid, points) > MULTIPOLE_REACH else settings.boundary
    return replace(problem, grid=grid, settings=settings.replace(cell=lengths.tolist(), intervals=intervals,
                                                                 boundary=boundary))
