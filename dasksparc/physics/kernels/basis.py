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
