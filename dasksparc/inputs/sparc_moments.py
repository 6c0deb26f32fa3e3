"""The moments from which SPARC starts atoms that have no SPIN: pseudo-random, and the same in every run."""

from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms

from dasksparc.errors import InputError
from dasksparc.pseudo.library import find_potentials


def draw_missing_moments(atoms: Atoms, missing: np.ndarray, settings: dict[str, Any]) -> list[str]:
    """Each lies between minus and plus the atom's valence. The same start should lead to SPARC's magnetic state."""
    if not missing.any():
        return []
    moments = atoms.get_initial_magnetic_moments()
    draws = _c_library_random(missing.sum())
    moments[missing] = _valences(atoms, settings)[missing] * (2 * draws - 1)
    atoms.set_initial_magnetic_moments(moments)
    return ["Atoms without SPIN start from pseudo-random moments, as in SPARC. Give SPIN to choose a magnetic state."]


def _valences(atoms: Atoms, settings: dict[str, Any]) -> np.ndarray:
    for pseudo in (settings.get("pseudo"), None):
        with suppress(InputError):  # the run reports a missing potential, unless --pseudo replaces it
            return np.array([p.valence for p in find_potentials(atoms.get_chemical_symbols(), pseudo, settings["xc"])])
    return np.ones(len(atoms))


def _c_library_random(count: int) -> np.ndarray:
    """rand() / RAND_MAX on GNU/Linux from the seed 1: the lagged sum r[i] = r[i − 3] + r[i − 31], on 32 bits."""
    largest = 2**31 - 1
    history = [pow(16807, i, largest) for i in range(31)]
    history += history[:3]
    for _ in range(310 + count):  # the first 310 are thrown away
        history.append((history[-3] + history[-31]) % 2**32)
    return (np.array(history[-count:]) >> 1) / largest
