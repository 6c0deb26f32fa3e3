"""An atom's potential, whichever file it came from.

    V = V_local(r) + Σ γ |β Y_lm⟩⟨β Y_lm|

That is all of a norm-conserving one. A PAW data set has an augmentation too, from which the SCF finds its matrix γ.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dasksparc.pseudo.paw.augmentation import Augmentation

MAKER = "# Made by dasksparc"  # begins the closing remarks of a generated file
ROUNDING = 1e-7  # of a table's largest value


@dataclass(frozen=True, eq=False)
class Projector:
    l: int
    energy: float  # γ, Ha
    values: np.ndarray = field(repr=False)  # β(r) itself, not r β, on the potential's mesh
    radius: float  # Bohr; β vanishes beyond it


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """Every table lies on the uniform mesh r = 0, step, 2 step, ... Beyond it, V_local = -valence / r."""

    element: str
    valence: float
    step: float  # Bohr
    local: np.ndarray = field(repr=False)  # Ha
    projectors: tuple[Projector, ...] = field(repr=False)
    core_density: np.ndarray | None = field(repr=False)  # electrons/Bohr³, for the nonlinear core correction
    xc: str  # "pbe", "lda", "lda_pz", or the file's own name for another functional
    spacing: float  # Bohr: the spacing at which the paper's discretisation is within about 1e-4 Ha/atom
    name: str  # the file's name, without its folder
    source: bytes = field(repr=False)  # the file itself, which checkpoints carry along
    augmentation: Augmentation | None = field(default=None, repr=False)

    @property
    def radii(self) -> np.ndarray:
        return self.step * np.arange(len(self.local))

    @cached_property
    def checksum(self) -> str:
        return hashlib.sha256(self.source).hexdigest()

    @property
    def generated(self) -> bool:
        return MAKER.encode() in self.source

    def remade_as(self, other: "Pseudopotential") -> bool:
        """Whether both are the generator's and differ by rounding alone, as they do between two processors."""
        if not (self.generated and other.generated):
            return False
        ours, theirs = self._tables, other._tables
        return (self.element == other.element and [*map(len, ours)] == [*map(len, theirs)]
                and all(np.abs(a - b).max() <= ROUNDING * np.abs(a).max() for a, b in zip(ours, theirs, strict=True)))

    @property
    def _tables(self) -> list[np.ndarray]:
        return [np.array([self.valence, self.step]), self.local,
                *(table for p in self.projectors for table in (np.array([p.l, p.energy]), p.values))]
