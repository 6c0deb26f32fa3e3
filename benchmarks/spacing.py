"""Calibrates the default spacing of each potential of a table, and writes it into dasksparc/physics/model/.

    python -m benchmarks.spacing paw|spms [ELEMENT ...]

The probe is the element's dimer along no axis, squeezed to at most 4.6 Bohr. A smooth well holds its electrons away
from the faces, so that a small box costs nothing, and a wide smearing makes its state unique. The spacing is the
coarsest at which it is within half of the normal level's limits of a far finer grid, at two places between the nodes.
"""

import json
import math
import sys
import warnings
from itertools import count

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols, covalent_radii
from ase.units import Bohr
from distributed import Client

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.physics.model.accuracy import CALIBRATIONS, COARSEST, LEVELS, estimated_spacing
from dasksparc.physics.terms import catalogue
from dasksparc.physics.terms.interface import Contribution, DensityTerm, Slab
from dasksparc.pseudo.library import find_potentials

ELEMENTS = {"paw": chemical_symbols[1:87], "spms": [*chemical_symbols[1:58], *chemical_symbols[72:84]]}
ENERGY, FORCE = 2.5e-5, 1.5e-4  # Ha/atom and Ha/Bohr
RUNG = 1.05  # between two spacings that are tried
FINER = 0.76  # the reference's spacing, over the estimate
AXIS = np.array([0.36, 0.48, 0.8])
SHIFTS = np.array([(0.0, 0.13, 0.37), (0.31, 0.5, 0.08)])  # in spacings
WELL_DEPTH, WELL_RADIUS = 8.0, 3.6  # Ha; Bohr beyond the atoms


class Well(DensityTerm):
    smooth_density = True

    def place(self, planes: range) -> np.ndarray:
        first, second = self.ions.positions
        x, y, z = self.grid.offsets(self.grid.slab(planes), (first + second) / 2)
        squares = (x[:, None, None] ** 2 + y[:, None] ** 2 + z**2) / (math.dist(first, second) / 2 + WELL_RADIUS) ** 2
        return -WELL_DEPTH * np.expm1(-(squares**3))[None]

    def potential(self, slab: Slab) -> Contribution:
        energy = np.vdot(slab.fields, slab.density) * self.grid.node_volume
        return Contribution(slab.planes, slab.fields, {"well": energy})

    def forces(self, slab: Slab) -> np.ndarray:
        """It counts as fixed in space."""
        return np.zeros((2, 3))


def probe(client: Client, element: str, pseudo: str, spacing: float, shift: np.ndarray, order: int = 12) -> np.ndarray:
    """The energy per atom, and then the forces."""
    bond = float(np.clip(2 * covalent_radii[atomic_numbers[element]] / Bohr, 1.4, 4.6))
    intervals = math.ceil((bond + 2 * WELL_RADIUS + 1.2) / spacing)
    positions = (intervals / 2 + shift) * spacing + np.outer([-0.5, 0.5], bond * AXIS)
    result = dasksparc.ground_state(
        Atoms([element] * 2, positions * Bohr), client=client, cell=(intervals * spacing,) * 3, order=order,
        intervals=(intervals,) * 3, smearing=0.03, smearing_type="gaussian", polarized=False, tolerance=1e-6,
        boundary="direct", pseudo=pseudo, stability=False,
    )
    assert result.converged, element
    return np.append(result.free_energy / 2, result.forces + result.net_force / 2)


def calibrate(client: Client, element: str, pseudo: str) -> dict:
    [potential] = find_potentials([element], pseudo, "pbe")
    estimate = estimated_spacing(potential)
    reference = probe(client, element, pseudo, FINER * estimate, SHIFTS[0], order=16)

    def errors(spacing: float, shifts: np.ndarray = SHIFTS) -> np.ndarray:
        worst = np.zeros(2)
        for shift in shifts:
            wrong = abs(probe(client, element, pseudo, spacing, shift) - reference)
            if ((worst := np.maximum(worst, [wrong[0], wrong[1:].max()])) > [ENERGY, FORCE]).any():
                break
        return worst

    start = round(min(estimate / RUNG if potential.augmentation else estimate * RUNG, COARSEST), 3)
    tried = {start: errors(start)}
    holds = (tried[start] <= [ENERGY, FORCE]).all()
    for rung in count(1):
        spacing = round(start * RUNG ** (rung if holds else -rung), 3)
        if not FINER * estimate < spacing <= COARSEST:
            break
        tried[spacing] = errors(spacing)
        if (tried[spacing] <= [ENERGY, FORCE]).all() != holds:
            break
    spacing = max((h for h, worst in tried.items() if (worst <= [ENERGY, FORCE]).all()), default=min(tried))
    low = errors(LEVELS["low"].spacing * spacing, SHIFTS[:1])
    return {"sha256": potential.checksum[:12], "spacing": spacing, "estimate": estimate,
            **{name: [float(f"{e:.1e}") for e in row] for name, row in (("errors", tried[spacing]), ("low", low))}}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
    catalogue.TERMS.append(Well)
    with local_client(threads=1) as own:
        path, elements = CALIBRATIONS[sys.argv[1]], ELEMENTS[sys.argv[1]]
        for symbol in sys.argv[2:] or elements:
            entry = calibrate(own, symbol, sys.argv[1])
            print(symbol, entry, flush=True)
            table = json.loads(path.read_text()) | {symbol: entry}
            lines = (f'"{name}": {json.dumps(table[name])}' for name in elements if name in table)
            path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
