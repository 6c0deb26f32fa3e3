"""The paper's molecules and settings. Lengths are in Bohr."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr
from distributed import Client

import dasksparc

PAPER: dict[str, Any] = {"xc": "lda", "pseudo": "tm", "polarized": False, "reference_radius": 0.5,
                         "discretisation": "paper"}
OBLIQUE = np.array([0.36, 0.48, 0.8])  # a unit vector along no axis or diagonal
BONDS = {"H2": 1.437, "N2": 2.049, "O2": 2.226}  # the paper's


def dimer(formula: str, bond: float) -> Atoms:
    return Atoms(formula, np.outer([-0.5, 0.5], OBLIQUE) * bond * Bohr)


def water(stretch: float = 1.0) -> Atoms:
    x, z = 1.835 * stretch * np.sin(np.radians(52.3)), 1.835 * stretch * np.cos(np.radians(52.3))
    atoms = Atoms("OH2", np.array([(0, 0, -0.3), (x, 0, z - 0.3), (-x, 0, z - 0.3)]) * Bohr)
    atoms.rotate(40, OBLIQUE[::-1])
    return atoms


def gold13() -> Atoms:
    """An icosahedron of radius 5 Bohr."""
    golden = (1 + 5**0.5) / 2
    corners = np.array([np.roll((0, a, b * golden), turn) for turn in range(3) for a in (1, -1) for b in (1, -1)])
    return Atoms("Au13", np.vstack([np.zeros(3), corners * 5 / np.hypot(1, golden)]) * Bohr)


def in_cube(atoms: Atoms, side: float, spacing: float, client: Client, settings: dict[str, Any]) -> dict[str, Any]:
    """The ground state with the coordinates' origin at the centre of a cube."""
    atoms = atoms.copy()
    atoms.translate(side / 2 * Bohr)
    intervals = round(side / spacing)
    result = dasksparc.ground_state(atoms, client=client, cell=(side,) * 3, intervals=(intervals,) * 3, **settings)
    if not result.converged:
        raise dasksparc.NotConvergedError(f"{result!r}, at a spacing of {spacing} Bohr in a cube of {side} Bohr.")
    return {"spacing": side / intervals, "energy": result.free_energy / len(atoms), "forces": result.forces.tolist()}


def errors(entries: list[dict[str, Any]], reference: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The paper's measures: of the energy per atom, and of the worst force component."""
    energies = np.array([entry["energy"] for entry in entries])
    forces = np.array([entry["forces"] for entry in entries])
    return abs(energies - reference["energy"]), abs(forces - reference["forces"]).max(axis=(1, 2))
