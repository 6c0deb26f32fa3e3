"""What holds the nuclei while they move. Cartesian coordinates may be fixed, and internal ones held."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixBondLengths, FixCartesian, FixInternals
from ase.units import Bohr
from scipy.linalg import null_space, orth

from dasksparc.errors import InputError
from dasksparc.inputs.fixed import hold_fixed
from dasksparc.inputs.job import HOLD
from dasksparc.physics.motion.held import Held, in_ase
from dasksparc.physics.motion.rigid import mass_weighted, rigid_motions


@dataclass(frozen=True, eq=False)
class Constraints:
    """It is false if no Cartesian coordinate is fixed."""

    movable: np.ndarray  # (atoms, 3) booleans
    held: tuple[Held, ...] = ()

    @classmethod
    def of(cls, atoms: Atoms, fix: Iterable[int] = (), hold: Iterable[str] = ()) -> Self:
        """The structure's own, with these atoms fixed and these coordinates held. The last word on each counts."""
        movable = np.ones((len(atoms), 3), bool)
        for constraint in atoms.constraints:
            if isinstance(constraint, FixAtoms):
                movable[constraint.index] = False
            elif isinstance(constraint, FixCartesian):
                movable[constraint.index] &= ~constraint.mask
            elif not isinstance(constraint, FixBondLengths | FixInternals):
                raise InputError(f"The structure has a {type(constraint).__name__} constraint, but only fixed atoms "
                                 "and coordinates, bonds, angles and dihedrals are honoured here. Remove it, or use "
                                 "the DaskSparc calculator with ASE.")
        try:
            indices = [operator.index(atom) for atom in fix]
        except TypeError:
            raise InputError(f"fix = {fix!r} is no list of atom indices. Give one like [0, 2].") from None
        for atom in indices:
            if not 0 <= atom < len(atoms):
                raise InputError(f"There is no atom {atom} to fix. Atoms count from 0, so give 0 to {len(atoms) - 1}.")
            movable[atom] = False
        texts = *str(atoms.info.get(HOLD, "")).split(), *in_ase(atoms), *hold
        return cls(movable).holding(*(Held.of(text, atoms.positions / Bohr) for text in texts))

    def holding(self, *more: Held) -> Self:
        held = {min(each.atoms, each.atoms[::-1]): each for each in (*self.held, *more)}
        return replace(self, held=tuple(held.values()))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        rows = zip(arrays.get("held_atoms", ()), arrays.get("held_values", ()), strict=True)
        held = (Held(tuple(int(atom) for atom in atoms if atom >= 0), float(value)) for atoms, value in rows)
        return cls(arrays["movable"].astype(bool), tuple(held))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """For a store and the JSON."""
        held = {"held_atoms": np.array([(*each.atoms, -1, -1)[:4] for each in self.held]),
                "held_values": np.array([each.value for each in self.held])}
        return {"movable": self.movable} | (held if self.held else {})

    def __bool__(self) -> bool:
        return not self.movable.all()

    @property
    def free(self) -> np.ndarray:
        """The flat indices of the coordinates that may change."""
        return np.flatnonzero(self.movable)

    @property
    def degrees_of_freedom(self) -> int:
        """In dynamics, where the centre of mass is held if nothing else is."""
        return len(self.free) - (0 if self else 3)

    def apply(self, atoms: Atoms) -> None:
        """As ASE's constraints."""
        hold_fixed(atoms, self.movable)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The part of forces, momenta or moves (..., atoms, 3) that is allowed."""
        return vectors * self.movable

    def held_slopes(self, positions: np.ndarray) -> np.ndarray:
        """A row for each held coordinate: its gradient by the free ones."""
        rows = [each.measured(positions)[1].flat[self.free] for each in self.held]
        return np.reshape(rows, (len(rows), len(self.free)))

    def describe(self, atom: int) -> str:
        axes = "".join(axis for axis, free in zip("xyz", self.movable[atom], strict=True) if not free)
        return axes and f"fixed: {axes}"

    def idle_motions(self, positions: np.ndarray, turning: bool) -> np.ndarray:
        """Orthonormal columns that span the allowed rigid motions, with rotations only if `turning`."""
        motions = rigid_motions(positions, np.ones(len(positions)), turning).reshape(-1, positions.size).T
        if self:
            motions = motions @ null_space(motions[~self.movable.ravel()], rcond=1e-8)
        return orth(motions) if motions.size else motions

    def without_idle(self, forces: np.ndarray, positions: np.ndarray, numbers: np.ndarray, turning: bool) -> np.ndarray:
        """Less what they have along the idle motions, which is the grid's doing, and along what is held."""
        idle = self.idle_motions(positions, turning)
        pulls = mass_weighted(idle, numbers)
        forces = forces - (pulls @ np.linalg.solve(idle.T @ pulls, forces.ravel() @ idle)).reshape(forces.shape)
        if self.held:
            across = orth(self.held_slopes(positions).T)
            forces.flat[self.free] -= across @ (forces.flat[self.free] @ across)
        return forces
