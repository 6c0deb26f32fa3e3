"""The solvents of the SMD model, by name. Their descriptors are the Minnesota database's, which comes with PySCF."""

import math
import re
import runpy
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from dasksparc.errors import InputError, suggestion

NONE = "none", "gas", "vacuum"
ALIASES = {
    "h2o": "water", "dmso": "dimethylsulfoxide", "dmf": "nndimethylformamide",
    "dimethylformamide": "nndimethylformamide",
    "dma": "nndimethylacetamide", "thf": "tetrahydrofuran", "dcm": "dichloromethane", "ch2cl2": "dichloromethane",
    "chcl3": "chloroform", "ccl4": "carbontetrachloride", "mecn": "acetonitrile", "ch3cn": "acetonitrile",
    "meoh": "methanol", "etoh": "ethanol", "isopropanol": "2propanol", "octanol": "1octanol", "ether": "diethylether",
    "et2o": "diethylether", "dioxane": "14dioxane", "ethylacetate": "ethylethanoate", "etoac": "ethylethanoate",
    "dce": "12dichloroethane", "tfe": "222trifluoroethanol",
}


@dataclass(frozen=True)
class Solvent:
    """One that is known only by its permittivity has water's cavity and refraction, and no surface tensions."""

    name: str | None
    permittivity: float
    refraction: float = 1.3328
    acidity: float = 1.0  # Abraham's, for hydrogen bonds; so is the basicity
    basicity: float = 0.0
    tension: float = 0.0  # cal/(mol Å²)
    aromaticity: float = 0.0
    halogenicity: float = 0.0

    @property
    def optical_permittivity(self) -> float:
        return min(self.refraction**2, self.permittivity)


def solvent(given: str | float) -> Solvent:
    try:
        permittivity = float(given)
    except ValueError:
        known, key = _table(), _key(str(given))
        if found := known.get(ALIASES.get(key, key)) or known.get(f"n{key}"):
            return found
        raise InputError(f"There is no solvent {given!r}.{suggestion(key, [*known, *ALIASES])} Give a name such as "
                         "water, dmso or toluene, or a relative permittivity.") from None
    if not (math.isfinite(permittivity) and permittivity >= 1):
        raise InputError(f"A relative permittivity of {given} is impossible. Give 1 or more; water has 78.4.")
    return Solvent(None, permittivity)


def _key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


@cache
def _table() -> dict[str, Solvent]:
    """Importing pyscf takes a second, and its table alone no time."""
    try:
        rows = runpy.run_path(str(in_pyscf("solvent/_solvent_data.py")[0]))["solvent_db"]
    except (IndexError, KeyError, ImportError):
        rows = import_module("pyscf.solvent.smd").solvent_db
    return {_key(name): Solvent(name.lower(), permittivity, n, alpha, beta, gamma, phi, psi)
            for name, (n, _, alpha, beta, gamma, permittivity, phi, psi) in rows.items() if name}


def in_pyscf(pattern: str) -> list[Path]:
    spec = find_spec("pyscf")
    return [path for folder in (spec and spec.submodule_search_locations) or () for path in Path(folder).glob(pattern)]
