"""SMD's energy of cavitation, dispersion and solvent structure: each atom's exposed area times a surface tension.

It comes from the Minnesota group's own routine, which PySCF's wheel has as a library.
"""

import ctypes
import threading
from ctypes import byref, c_double, c_int
from functools import cache
from typing import Any

import numpy as np
from ase.units import Hartree, kcal, mol

from dasksparc.errors import InputError
from dasksparc.solvents import Solvent, in_pyscf

_lock = threading.Lock()  # the routine keeps its state in common blocks


@cache
def routine() -> Any:
    for path in in_pyscf("lib/libsolvent.*"):
        try:
            return ctypes.CDLL(str(path)).mnsol_interface_
        except (OSError, AttributeError):
            continue
    raise InputError("A named solvent needs SMD's library, libsolvent, which this installation of pyscf lacks. Install "
                     "pyscf from its wheel or from conda-forge, or give the solvent's permittivity instead.")


def first_shell(numbers: np.ndarray, positions: np.ndarray, liquid: Solvent) -> tuple[float, np.ndarray]:
    """The energy and the forces. Water has tensions of its own."""
    places, kinds = np.array(positions, float, order="C"), np.array(numbers, np.int32)
    descriptors = (liquid.acidity, liquid.basicity, liquid.aromaticity, liquid.tension, liquid.halogenicity,
                   liquid.refraction)
    energy, area, gradient = c_double(), c_double(), np.zeros_like(places)
    with _lock:
        routine()(places.ctypes, kinds.ctypes, byref(c_int(len(kinds))), *(byref(c_double(x)) for x in descriptors),
                  byref(c_int(1 if liquid.name == "water" else 2)), byref(energy), byref(area), gradient.ctypes)
    return energy.value * kcal / mol / Hartree, -gradient
