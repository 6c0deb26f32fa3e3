"""The columns of Gaussian's cube files, on which Fortran readers rely. ASE's writer does not keep to them."""

from collections.abc import Iterable, Iterator

import numpy as np
from ase.data import atomic_numbers

from dasksparc.physics.model.problem import Problem

SMALLEST = 1e-99  # E13.5 has room for two digits of exponent


def cube_lines(problem: Problem, values: np.ndarray, title: str) -> Iterator[str]:
    """An atom's charge is its valence, as for Gaussian's own core potentials, so that it balances the density."""
    grid = problem.grid
    yield f"{title}\nOUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n"
    yield _header_line(len(problem.symbols), grid.origin)
    for nodes, step in zip(grid.shape, np.diag(grid.spacing), strict=True):
        yield _header_line(nodes, step)
    for symbol, valence, position in zip(problem.symbols, problem.valences, problem.positions, strict=True):
        yield _header_line(atomic_numbers[symbol], [valence, *position])
    _, ny, nz = grid.shape
    column = "".join("%13.5E" * min(6, nz - first) + "\n" for first in range(0, nz, 6))  # each starts a new line
    for plane in values:
        yield column * ny % tuple(np.where(abs(plane) < SMALLEST, 0.0, plane.astype(float)).ravel().tolist())


def _header_line(count: int, numbers: Iterable[float]) -> str:
    """(I5, 4F12.6), with a space kept before even the largest number."""
    return f"{count:5d}{''.join(f' {number:11.6f}' for number in numbers)}\n"
