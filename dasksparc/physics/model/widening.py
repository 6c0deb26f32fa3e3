"""The same calculation with more vacuum, on a grid that has all the nodes of the first."""

from dataclasses import replace

from dasksparc.physics.model.problem import Problem


def widened(problem: Problem, margin: int) -> Problem:
    """By so many nodes beyond each face."""
    if not margin:
        return problem
    grid, settings = problem.grid, problem.settings
    grid = replace(grid, origin=tuple(x - margin * h for x, h in zip(grid.origin, grid.spacing, strict=True)),
                   shape=tuple(n + 2 * margin for n in grid.shape))
    vacuum = settings.vacuum and settings.vacuum + margin * min(grid.spacing)
    return replace(problem, grid=grid, settings=settings.replace(
        vacuum=vacuum, cell=grid.lengths.tolist(), intervals=[n - 1 for n in grid.shape]))


def nodes_for(problem: Problem, vacuum: float) -> int:
    """The margin that adds about so many Bohr."""
    return max(round(vacuum / min(problem.grid.spacing)), 0)
