"""The grid spacing that a potential needs, for files that do not state it."""

import numpy as np

from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import bessel_basis, pseudo_atom

# Both are fitted to the spacings that the 69 SPMS files state for 1e-4 Ha/atom with twelfth-order differences.
_RESIDUAL = 2e-4  # Ha
_PHASE = 2.13  # radians that the shortest wave turns between two nodes
_COARSEST = 0.5  # Bohr


def estimate_spacing(potential: Pseudopotential) -> float:
    """From the wavenumber above which the pseudo-atom has almost no kinetic energy left."""
    atom = pseudo_atom(potential)
    trials = np.linspace(1, 20, 381)  # 1/Bohr
    above = np.zeros_like(trials)
    for shell in atom.shells:
        wavenumbers, functions = bessel_basis(shell.l)
        amplitudes = functions @ (shell.values * atom.radii**2) * atom.step
        kinetic = shell.occupation * (wavenumbers * amplitudes) ** 2 / 2
        above += np.interp(trials, wavenumbers, np.cumsum(kinetic[::-1])[::-1], right=0)
    cutoff = trials[np.argmax(above < _RESIDUAL)]
    return round(min(_PHASE / float(cutoff), _COARSEST), 2)
