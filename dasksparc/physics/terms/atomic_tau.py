"""Each atom's kinetic energy densities, which a meta-GGA needs beside the densities of the same names.

A potential's file has a smooth model of the core's density and no orbitals for it, so the core's τ is modelled from
that: von Weizsäcker's term, which is exact for one orbital and keeps the whole τ above its own lower bound, and a
share of Thomas and Fermi's. A PAW data set has its own.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dasksparc.physics.grid.radial import Radial
from dasksparc.physics.ions.band_limit import STEP, low_pass, radii
from dasksparc.physics.ions.smooth import BONDED_HYDROGEN, SmoothSpecies
from dasksparc.physics.ions.species import Species
from dasksparc.physics.terms.tame import reach, tame_share
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import pseudo_atom
from dasksparc.pseudo.radial import resample

THOMAS_FERMI = 0.3 * (3 * np.pi**2) ** (2 / 3)
UNIFORM_SHARE = 1.0
FAINT = 1e-8  # electrons/Bohr³, below which a core's table is too rough to divide by


@dataclass(frozen=True, eq=False)
class AtomicTau:
    core_density: Radial | None
    valence_model: Radial | None = None  # these two in the smooth discretisation
    fine_density: Radial | None = None
    tame_share: Radial | None = None  # of a PAW atom


@lru_cache(maxsize=64)
def atomic_tau(potential: Pseudopotential, species: Species, spacing: float) -> AtomicTau:
    core, table = np.zeros(0), None
    if species.core_density and potential.core_density is not None:
        density = resample(potential.radii, potential.core_density, radii(species.core_density.radius)).clip(0)
        core = _slope(density, 0) ** 2 / (8 * (density + FAINT)) + UNIFORM_SHARE * THOMAS_FERMI * density ** (5 / 3)
        if potential.augmentation:
            core = resample(potential.radii, potential.augmentation.core_tau, radii(species.core_density.radius))
        table = Radial.through(core, STEP)
    if not isinstance(species, SmoothSpecies):
        return AtomicTau(table)
    coarse = np.exp(np.append(species.log_coarse_share.cubics[:, 0], 0.0))
    model = _valence(potential, spacing, species.log_coarse_share.radius) * (1 - coarse)
    fine = np.pad(core, (0, max(len(model) - len(core), 0)))
    fine[: len(model)] += model
    own = potential.augmentation
    tame = Radial.through(tame_share(radii(reach(own.radius)), own.radius), STEP) if own else None
    return AtomicTau(table, Radial.through(model, STEP), Radial.through(fine, STEP), tame)


def _valence(potential: Pseudopotential, spacing: float, radius: float) -> np.ndarray:
    """Of the orbitals that make `valence_model`."""
    atom, r = pseudo_atom(potential), radii(radius)
    total = np.zeros_like(r)
    for shell in atom.shells:
        if shell.occupation:
            values = low_pass(shell.l, shell.values, atom.step, 1.3 * np.pi / spacing, radius)
            slope = _slope(values, shell.l)
            over_r = np.append(slope[0], values[1:] / r[1:])
            total += shell.occupation * (slope**2 + shell.l * (shell.l + 1) * over_r**2)
    return total / (8 * np.pi) * (BONDED_HYDROGEN if potential.element == "H" else 1)


def _slope(values: np.ndarray, l: int) -> np.ndarray:
    """Of a function with the parity of r^l."""
    padded = np.concatenate([(-1) ** l * values[2:0:-1], values, 2 * values[-1] - values[-2:-4:-1]])
    return np.correlate(padded, np.array([1, -8, 0, 8, -1]) / (12 * STEP))
