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

SHIFT, AGREEMENT = 1e-4, 1e-7  # Bohr and Ha/Bohr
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
    """The energy and the forces.

    In some geometries the routine's gradient is wrong for a few atoms, by 3e-3 Ha/Bohr in CH₃NH₃⁺. So it is tested
    along a random move of a group of coordinates. One that fails is halved, and a lone one gets the energy's slope.
    """
    energy, gradient = _energy_and_gradient(numbers, positions, liquid)
    random, groups = np.random.default_rng(0), [np.arange(positions.size)]
    while groups:
        group, move = groups.pop(), np.zeros(positions.shape)
        move.flat[group] = random.uniform(0.5, 1, len(group)) * random.choice([-1, 1], len(group))
        behind, ahead = (_energy_and_gradient(numbers, positions + step * move, liquid)[0] for step in (-SHIFT, SHIFT))
        slope = (ahead - behind) / (2 * SHIFT)
        if len(group) == 1:
            gradient.flat[group] = slope / move.flat[group]
        elif abs(slope - np.vdot(gradient, move)) > AGREEMENT:
            groups += np.array_split(group, 2)
    return energy, -gradient


def _energy_and_gradient(numbers: np.ndarray, positions: np.ndarray, liquid: Solvent) -> tuple[float, np.ndarray]:
    """Water has tensions of its own."""
    places, kinds = np.array(positions, float, order="C"), np.array(numbers, np.int32)
    descriptors = (liquid.acidity, liquid.basicity, liquid.aromaticity, liquid.tension, liquid.halogenicity,
                   liquid.refraction)
    energy, area, gradient = c_double(), c_double(), np.zeros_like(places)
    with _lock:
        routine()(places.ctypes, kinds.ctypes, byref(c_int(len(kinds))), *(byref(c_double(x)) for x in descriptors),
                  byref(c_int(1 if liquid.name == "water" else 2)), byref(energy), byref(area), gradient.ctypes)
    return energy.value * kcal / mol / Hartree, gradient
