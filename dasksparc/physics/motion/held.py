"""A bond, an angle or a dihedral that is held at a value. People write 0,1=1.5 or 2,0,1,3=90, in Å and degrees."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.constraints import FixBondLengths, FixInternals
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.physics.motion.internal_coordinates import MEASURES

KINDS = {2: ("bond", "Å", 1 / Bohr), 3: ("angle", "°", math.pi / 180), 4: ("dihedral", "°", math.pi / 180)}
STRAIGHTEST = math.radians(179.9)  # an angle of 180° has no direction in which it changes
SHORTEST = 0.3 / Bohr


class Held(NamedTuple):
    atoms: tuple[int, ...]
    value: float  # Bohr or radians

    @classmethod
    def of(cls, text: str, positions: np.ndarray) -> Self:
        """Without a value, at the present one."""
        match = re.fullmatch(r"(\d{1,9}(?:[,-]\d{1,9}){1,3})(?:=([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d\d?)?))?",
                             text.replace(" ", ""))
        if not match:
            raise InputError(f"{text!r} is no bond, angle or dihedral. Give two to four atoms, counted from 0, and "
                             "any value in Å or degrees, as in 0,1=1.5 or 2,0,1,3.")
        atoms = tuple(map(int, re.split("[,-]", match[1])))
        if len(set(atoms)) < len(atoms) or max(atoms) >= len(positions):
            raise InputError(f"{text} must name different atoms, from 0 to {len(positions) - 1}.")
        if match[2]:
            return cls(atoms, 0.0).at(float(match[2]))
        try:
            return cls(atoms, cls(atoms, 0.0).measured(positions)[0])
        except ZeroDivisionError:
            if len(atoms) == 3:
                return cls(atoms, STRAIGHTEST)
            raise InputError(f"The dihedral {text} has three atoms in a line, so no value. Choose others.") from None

    def at(self, shown: float) -> Self:
        """The same coordinate at a value in Å or degrees."""
        value = shown * KINDS[len(self.atoms)][2]
        if len(self.atoms) == 2 and value < SHORTEST or len(self.atoms) == 3 and not 5 <= shown <= 180:
            raise InputError(f"{self._replace(value=value)} is impossible. Bonds are at least 0.3 Å, and angles from 5 "
                             "to 180°.")
        return self._replace(value=min(value, STRAIGHTEST) if len(self.atoms) == 3 else value)

    def measured(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value at these positions, and the gradient of that."""
        [value], [own] = MEASURES[len(self.atoms)](positions[None, list(self.atoms)])
        slopes = np.zeros(positions.shape)
        slopes[list(self.atoms)] = own
        return float(value), slopes

    def missing(self, positions: np.ndarray) -> float:
        change = self.value - self.measured(positions)[0]
        return (change + math.pi) % (2 * math.pi) - math.pi if len(self.atoms) == 4 else change

    def __str__(self) -> str:
        kind, unit, size = KINDS[len(self.atoms)]
        return f"The {kind} {','.join(map(str, self.atoms))} at {self.value / size:.6g}{' ' * (unit == 'Å')}{unit}"


def as_texts(given: Any) -> tuple[str, ...]:
    """From Python: texts, tuples of atoms, or a dict from those to values."""
    pairs = given.items() if isinstance(given, Mapping) else (
        (each, None) for each in ([given] if isinstance(given, str) else given or ()))
    return tuple(_text(atoms, value) for atoms, value in pairs)


def _text(atoms: Any, value: float | None) -> str:
    listed = ",".join(map(str, atoms)) if isinstance(atoms, Iterable) and not isinstance(atoms, str) else str(atoms)
    return listed if value is None else f"{listed}={value:.10f}"


def in_ase(atoms: Atoms) -> Iterator[str]:
    """What ASE's FixInternals and FixBondLengths hold."""
    for constraint in atoms.constraints:
        if isinstance(constraint, FixBondLengths):
            lengths = [None] * len(constraint.pairs) if constraint.bondlengths is None else constraint.bondlengths
            yield from map(_text, constraint.pairs, lengths)
        elif isinstance(constraint, FixInternals):
            if constraint.bondcombos:
                raise InputError("FixInternals holds a combination of bonds, which is not honoured here. Hold each "
                                 "bond, or use the DaskSparc calculator with ASE.")
            for value, listed in *constraint.bonds, *constraint.angles, *constraint.dihedrals:
                yield _text(listed, value)
