"""Which coordinates may move."""

import numpy as np
from ase import Atoms


def hold_fixed(atoms: Atoms, movable: np.ndarray) -> None:
    """Constrain the coordinates where `movable`, (atoms, 3) booleans, is false."""
    if movable.all():
        return
    from ase.constraints import FixAtoms, FixCartesian  # slow to import: it loads scipy

    constraints: list[FixAtoms | FixCartesian] = []
    for pattern in np.unique(movable, axis=0):
        which = np.flatnonzero((movable == pattern).all(axis=1))
        if not pattern.any():
            constraints.append(FixAtoms(which))
        elif not pattern.all():
            constraints.append(FixCartesian(which, mask=~pattern))
    atoms.set_constraint(constraints)
