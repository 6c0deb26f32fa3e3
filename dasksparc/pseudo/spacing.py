"""The grid spacing that a potential needs in the paper's discretisation, for files that do not state it."""

import numpy as np

from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import pseudo_atom

# Both are fitted to the spacings that the 69 SPMS files state for 1e-4 Ha/atom with twelfth-order differences.
_RESIDUAL = 2e-4  # Ha
_PHASE = 2.13  # radians that the shortest wave turns between two nodes
_COARSEST = 0.5  # Bohr


def estimate_spacing(potential: Pseudopotential) -> float:
    """From the wavenumber above which the pseudo-atom has almost no kinetic energy left."""
    trials = np.arange(1, 40, 0.05)  # 1/Bohr
    cutoff = trials[np.argmax(pseudo_atom(potential).kinetic_energy_above(trials) < _RESIDUAL)]
    return round(min(_PHASE / float(cutoff), _COARSEST), 2)
