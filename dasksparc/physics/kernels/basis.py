"""Between a padded orbital and a basis of functions around atoms, whose tables are laid out as projectors are."""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel
from dasksparc.physics.kernels.projection import add_combination, take_overlaps


@kernel
def expand(out: np.ndarray, tables: tuple, coefficients: np.ndarray, near: np.ndarray) -> None:
    """out += Σ c χ"""
    atoms = tables[0]
    for atom in range(len(atoms) - 1):
        add_combination(out, tables, atom, coefficients[atoms[atom, 2] :], near)


@kernel
def overlaps(x: np.ndarray, tables: tuple, chosen: np.ndarray, near: np.ndarray, out: np.ndarray) -> None:
    """out = ⟨χ|x⟩, for the functions of the chosen atoms."""
    for atom in chosen:
        take_overlaps(x, tables, atom, near, out[tables[0][atom, 2] :])


@kernel
def lay_out(tables: tuple, low: int, first: int, dense: np.ndarray, present: np.ndarray, count: int) -> int:
    """Each function that reaches the points from `low` on gets a row of `dense`, and its number from `first` on goes
    into `present`. Both have `count` so far, and the new count is returned."""
    atoms, points, values = tables
    for atom in range(len(atoms) - 1):
        own = points[atoms[atom, 0] : atoms[atom + 1, 0]]
        length = len(own)
        while length > 1 and own[length - 1] <= own[0]:  # they rise, up to those that only fill a group
            length -= 1
        start, stop = np.searchsorted(own[:length], low), np.searchsorted(own[:length], low + dense.shape[1])
        for function in range(atoms[atom + 1, 2] - atoms[atom, 2] if stop > start else 0):
            row, source = dense[count], values[atoms[atom, 1] + function * len(own) :]
            row[:] = 0
            for k in range(start, stop):
                row[own[k] - low] += source[k]
            present[count] = first + atoms[atom, 2] + function
            count += 1
    return count
