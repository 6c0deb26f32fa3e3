"""In the paper's discretisation, the work that the forces do along a short path is the fall in free energy.

Each atom moves by a whole node, so the grid's egg-box energy is the same at both ends. A shorter step would measure
that ripple's slope, which the forces leave out on purpose and which fades only on a much finer mesh.
"""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from scipy.integrate import simpson

from dasksparc.pseudo.library import find_potentials

SIDE, SPACING = 10.0, 0.25  # Bohr; the potentials of Al and Si ask for about 0.4
POSITIONS = SIDE / 2 + np.array([(0.4, 0.45, 0.35), (-1.1, -1.0, -0.9)])
CASES = {  # with the nodes by which each atom moves
    "LDA, hot": ("AlH", {"xc": "lda", "smearing": 0.03, "smearing_type": "gaussian"}, [(1, 0, 0), (0, -1, 0)]),
    "PBE": ("SiH", {"charge": 1}, [(0, 1, 0), (0, 0, -1)]),
    "PBE, spin": ("AlH", {"charge": 1}, [(0, 0, 1), (-1, 0, 0)]),
}


@pytest.mark.parametrize("case", CASES)
def test_forces_equal_finite_differences_of_the_free_energy(case, solve):
    symbols, settings, nodes = CASES[case]
    path = SPACING * np.array(nodes)
    settings = settings | {"cell": (SIDE,) * 3, "spacing": SPACING, "pseudo": "spms", "discretisation": "paper"}

    results = [solve(Atoms(symbols, (POSITIONS + share * path) * Bohr), **settings) for share in (-0.5, 0, 0.5)]

    assert find_potentials(results[0].symbols, "spms", "pbe")[0].core_density is not None
    assert all(result.converged and round(result.magnetic_moment) == ("spin" in case) for result in results)
    length = np.linalg.norm(path)
    along = [np.vdot(result.forces + result.net_force / len(path), path) / length for result in results]
    slope = (results[-1].free_energy - results[0].free_energy) / length
    assert abs(slope) > 1e-2
    assert simpson(along, dx=0.5) == pytest.approx(-slope, abs=1e-4)
