"""What each level of accuracy asks of the spacing, the vacuum and the SCF.

The paper's discretisation at normal accuracy has the defaults of the first release, on which its stores rely.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dasksparc.functionals.names import functional
from dasksparc.physics.ions.compensation import COMPACT_SHELL
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import PseudoAtom, pseudo_atom
from dasksparc.settings import Settings


@dataclass(frozen=True)
class Level:
    spacing: float  # as a share of the normal one
    vacuum: float  # likewise
    tolerance: float
    order: int
    edge_electrons: float  # near the box's faces, per atom^(2/3), above which a run warns
    paw_spacing: float  # in the place of `spacing` for a PAW atom, whose error falls more slowly
    exchange_tolerance: float  # Ha/atom


LEVELS = {
    "low": Level(1.17, 0.75, 1e-4, 12, 6e-3, 1.17, 2e-5),
    "normal": Level(1.0, 1.0, 1e-6, 12, 3e-4, 1.0, 2e-6),
    "high": Level(0.8, 1.2, 1e-7, 16, 1e-4, 0.73, 2e-7),
}
CALIBRATIONS = {name: Path(__file__).with_name(f"{name}_spacings.json") for name in ("paw", "spms")}  # see benchmarks/
COARSEST = 0.48  # Bohr
# The kinetic energy in Ha that the pseudo-atom may have above a wavenumber, and the radians by which that wave may
# turn between two nodes. The first pair suits a spectrum with a sharp edge, and the second one with a long tail.
SPECTRAL_LIMITS = (2e-4, 2.35), (2e-5, 3.1)
COMPACT = 0.88  # on the spacing of a PAW atom that has a compact shell
SEMICORE_TAU = 0.83  # on it with a meta-GGA, whose SCF does not settle unless the nodes resolve such a shell's τ
CAUTION = 0.93  # on that estimate, which is too coarse for many potentials with semicore states

DECAY_LENGTHS = 5.5  # of the most loosely bound orbital, from an atom to a face
FACE_DENSITY = 8e-5  # electrons/Bohr: a free atom's density, integrated over the plane of a face
LEAST_VACUUM, SMALL_SYSTEM_VACUUM, MOST_VACUUM, ANION_VACUUM = 7.0, 7.5, 13.0, 2.0  # Bohr
PAPER_LEAST_VACUUM = 6.5
POLARISED_VACUUM = 3.5  # Bohr more: a field moves the thin tail of the density most, where it has the longest lever


def level_settings(settings: Settings) -> dict[str, Any]:
    level = LEVELS[settings.accuracy]
    return {"tolerance": level.tolerance, "order": level.order if settings.smooth else 12}


def default_spacing(potentials: Sequence[Pseudopotential], settings: Settings) -> float:
    """What the hardest atom needs."""
    level, meta = LEVELS[settings.accuracy], functional(settings.xc).meta
    return min((normal_spacing(p, meta) if settings.smooth else p.spacing)
               * (level.paw_spacing if p.augmentation else level.spacing) for p in set(potentials))


def normal_spacing(potential: Pseudopotential, meta_gga: bool = False) -> float:
    if meta_gga and potential.augmentation and potential.augmentation.deep:
        return min(normal_spacing(potential), round(SEMICORE_TAU * estimated_spacing(potential), 3))
    known = _calibrated("paw" if potential.augmentation else "spms").get(potential.element)
    if known and potential.checksum.startswith(known["sha256"]):
        return known["spacing"]
    return round(CAUTION * estimated_spacing(potential), 3)


def estimated_spacing(potential: Pseudopotential) -> float:
    if potential.augmentation:  # which is made for a spacing
        return round(potential.spacing * (COMPACT if potential.augmentation.charge > COMPACT_SHELL else 1), 3)
    waves = np.arange(1, 40, 0.05)  # 1/Bohr
    above = pseudo_atom(potential).kinetic_energy_above(waves)
    spacings = [phase / float(waves[np.argmax(above < energy)]) for energy, phase in SPECTRAL_LIMITS]
    return round(min(*spacings, COARSEST), 3)


@cache
def _calibrated(table: str) -> dict[str, dict[str, Any]]:
    return json.loads(CALIBRATIONS[table].read_text())


def default_vacuum(positions: np.ndarray, potentials: Sequence[Pseudopotential], settings: Settings) -> float:
    """From the outermost atoms to the faces. An anion's tail is longer."""
    reaches = {potential: _reach(pseudo_atom(potential)) for potential in set(potentials)}
    if settings.smooth:
        # Few of a large system's atoms lie near a face, and an inner atom's reach begins where it lies.
        few = 1 - math.log(max(len(positions) / 4, 1)) / (4 * DECAY_LENGTHS)
        depths = np.minimum(positions - positions.min(axis=0), positions.max(axis=0) - positions).min(axis=1)
        needs = np.array([min(reaches[potential], MOST_VACUUM) for potential in potentials]) * few - depths
        vacuum = math.ceil(4 * max(needs.max(), few * SMALL_SYSTEM_VACUUM, LEAST_VACUUM)) / 4
    else:
        vacuum = min(max(*reaches.values(), PAPER_LEAST_VACUUM), MOST_VACUUM)
    return (vacuum + ANION_VACUUM * ((settings.charge or 0) < 0)) * LEVELS[settings.accuracy].vacuum


def _reach(atom: PseudoAtom) -> float:
    """In half Bohrs: DECAY_LENGTHS, or more if a large shell is dense there."""
    highest = max(shell.level for shell in atom.shells if shell.occupation)
    decay = 1 / math.sqrt(max(-2 * highest, 0.1))
    on_plane = np.cumsum((2 * np.pi * atom.step * atom.radii * atom.density)[::-1])[::-1]  # at each distance
    thin = atom.step * np.count_nonzero(on_plane > FACE_DENSITY)
    return max(round(2 * DECAY_LENGTHS * decay), math.ceil(2 * thin)) / 2
