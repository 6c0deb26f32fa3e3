"""libxc, through its C interface. The pyscf wheel carries it, and importing pyscf itself would take a second."""

import ctypes
import re
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_size_t, c_void_p
from functools import cache, partial
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from dasksparc.errors import InputError

EXCHANGE, CORRELATION, BOTH, KINETIC = range(4)
HAS_ENERGY, THREE_DIMENSIONS, NON_LOCAL, NEEDS_LAPLACIAN = 1, 1 << 7, 1 << 10, 1 << 15
YUKAWA = 1 << 9 | 1 << 12
RUNGS = {"lda": 0, "gga": 1, "mgga": 2}

_PLACES = "lib/deps/lib*/libxc.*", "lib/libxc.*", "lib/deps/bin/libxc.*"  # in pyscf; Windows has the second
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, and then the arguments
    "xc_number_of_functionals": (c_int,),
    "xc_available_functional_numbers": (None, POINTER(c_int)),
    "xc_functional_get_name": (c_char_p, c_int),
    "xc_func_alloc": (c_void_p,),
    "xc_func_init": (c_int, c_void_p, c_int, c_int),
    "xc_func_get_info": (c_void_p, c_void_p),
    "xc_func_info_get_kind": (c_int, c_void_p),
    "xc_func_info_get_flags": (c_int, c_void_p),
    "xc_func_info_get_n_ext_params": (c_int, c_void_p),
    "xc_func_info_get_ext_params_name": (c_char_p, c_void_p, c_int),
    "xc_func_info_get_ext_params_default_value": (c_double, c_void_p, c_int),
    "xc_func_info_get_references": (c_void_p, c_void_p, c_int),
    "xc_func_reference_get_ref": (c_char_p, c_void_p),
    "xc_func_set_ext_params": (None, c_void_p, POINTER(c_double)),
    "xc_func_set_fhc_enforcement": (None, c_void_p, c_int),
    "xc_hyb_cam_coef": (None, c_void_p, *[POINTER(c_double)] * 3),
    "xc_lda_exc_vxc": (None, c_void_p, c_size_t, *[c_void_p] * 3),
    "xc_gga_exc_vxc": (None, c_void_p, c_size_t, *[c_void_p] * 5),
    "xc_mgga_exc_vxc": (None, c_void_p, c_size_t, *[c_void_p] * 9),
}


@cache
def _library() -> ctypes.CDLL:
    spec = find_spec("pyscf")
    for folder in (spec and spec.submodule_search_locations) or ():
        for path in (path for place in _PLACES for path in sorted(Path(folder).glob(place))):
            try:
                library = ctypes.CDLL(str(path))
                for name, (result, *arguments) in _SIGNATURES.items():
                    getattr(library, name).restype, getattr(library, name).argtypes = result, arguments
            except (OSError, AttributeError):
                continue
            return library
    raise InputError("Functionals other than LDA and PBE need libxc 7, which was not found. It comes with PySCF's "
                     "wheel: pip install --upgrade --only-binary pyscf pyscf")


@cache
def numbers() -> dict[str, int]:
    """Of every functional, by its name in lower case."""
    found = (c_int * _library().xc_number_of_functionals())()
    _library().xc_available_functional_numbers(found)
    return {_library().xc_functional_get_name(number).decode().lower(): number for number in found}


def rung(name: str) -> int:
    """0 if it takes only the density, 1 with its gradient, and 2 with the kinetic energy density too."""
    return RUNGS[name.removeprefix("hyb_").split("_")[0]]


def takes_any_tau(name: str) -> bool:
    """Whether a meta-GGA stays smooth where τ is below |∇n|²/8n, as SCAN's kin do."""
    return bool(re.search("scan", name))


class Component:
    """One of libxc's functionals. Evaluating it changes nothing, so threads may share it."""

    def __init__(self, name: str, spins: int, parameters: tuple[tuple[str, float], ...]) -> None:
        library = _library()
        self.name, self.rung, self._handle = name, rung(name), library.xc_func_alloc()
        if library.xc_func_init(self._handle, numbers()[name], spins):
            raise InputError(f"libxc cannot set up {name}. Choose another functional.")
        info = library.xc_func_get_info(self._handle)
        self.kind, self.flags = library.xc_func_info_get_kind(info), library.xc_func_info_get_flags(info)
        own = [(library.xc_func_info_get_ext_params_name(info, i).decode().lower().lstrip("_"),
                library.xc_func_info_get_ext_params_default_value(info, i))
               for i in range(library.xc_func_info_get_n_ext_params(info))]
        self.parameters = [key for key, _ in own]
        if given := dict(parameters):
            if wrong := [key for key in given if self.parameters.count(key) != 1]:
                raise InputError(f"{name} has no single parameter called {wrong[0]}. "
                                 f"It has {', '.join(self.parameters) or 'none'}.")
            library.xc_func_set_ext_params(self._handle, (c_double * len(own))(*(given.get(*pair) for pair in own)))
        if takes_any_tau(name):  # libxc would cut σ down to 8 n τ, and its derivatives would not be its energy's
            library.xc_func_set_fhc_enforcement(self._handle, 0)

    @property
    def exact_exchange(self) -> tuple[float, float, float]:
        """α, β and ω of the interaction (α + β erfc ωr) / r."""
        omega, alpha, beta = c_double(), c_double(), c_double()
        if self.name.startswith("hyb_"):
            _library().xc_hyb_cam_coef(self._handle, byref(omega), byref(alpha), byref(beta))
        return alpha.value, beta.value, omega.value

    @property
    def references(self) -> list[str]:
        """The papers that define it."""
        library = _library()
        found = map(partial(library.xc_func_info_get_references, library.xc_func_get_info(self._handle)), range(5))
        return [library.xc_func_reference_get_ref(each).decode() for each in takewhile(bool, found)]

    def evaluate(self, variables: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The energy per electron, and the derivatives of that per volume by as many of n, σ and τ as it takes.

        Each is contiguous, with a row for each point. With spin, σ has ∇n↑·∇n↑, ∇n↑·∇n↓ and ∇n↓·∇n↓.
        """
        inputs = variables[: self.rung + 1]
        energy, derivatives = np.zeros(len(inputs[0])), [np.zeros_like(values) for values in inputs]
        arrays = [*inputs, energy, *derivatives]
        if self.rung == 2:  # the Laplacian's places
            arrays.insert(2, np.zeros_like(inputs[0]))
            arrays.insert(-1, np.zeros_like(inputs[0]))
        function = getattr(_library(), f"xc_{list(RUNGS)[self.rung]}_exc_vxc")
        function(self._handle, len(energy), *(array.ctypes.data for array in arrays))
        return energy, derivatives


@cache
def component(name: str, spins: int = 1, parameters: tuple[tuple[str, float], ...] = ()) -> Component:
    return Component(name, spins, parameters)
