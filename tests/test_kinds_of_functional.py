"""One functional of each kind, on two hydrogen molecules, against the all-electron results in reference/two_h2.json.

The potential and the reference's basis err by about 1e-3 in Ha and in Ha/Bohr. That is nearly the same for the forces
of all functionals, so their differences from PBE are held more closely.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import dasksparc

pytestmark = pytest.mark.filterwarnings("ignore:The H potential .* was made for pbe")
REFERENCE = json.loads((Path(__file__).parent / "reference" / "two_h2.json").read_text())
ENERGIES, FORCES = REFERENCE["free_energy_ha"], REFERENCE["forces_ha_bohr"]


@pytest.fixture(scope="module")
def solved(client):
    atoms = Atoms("H4", np.array(REFERENCE["positions_bohr"]) * Bohr)
    return cache(lambda xc: dasksparc.ground_state(atoms, xc=xc, pseudo="spms", spacing=0.35, vacuum=6, client=client))


@pytest.mark.parametrize("xc", ["lda", "pbe", "r2scan", "pbe0", "cam-b3lyp", "pbe-d3bj"])
def test_energy_and_forces_are_those_with_all_electrons(xc, solved):
    assert solved(xc).converged and solved(xc).free_energy == pytest.approx(ENERGIES[xc], abs=1e-3)
    np.testing.assert_allclose(solved(xc).forces, FORCES[xc], rtol=0, atol=1.2e-3)


@pytest.mark.parametrize(("xc", "tolerance"), [("lda", 3e-4), ("r2scan", 3e-4), ("pbe0", 3e-4), ("cam-b3lyp", 3e-4),
                                               ("pbe-d3bj", 2e-6)])
def test_forces_differ_from_pbes_as_with_all_electrons(xc, tolerance, solved):
    np.testing.assert_allclose(solved(xc).forces - solved("pbe").forces, np.subtract(FORCES[xc], FORCES["pbe"]),
                               rtol=0, atol=tolerance)


def test_the_energy_of_dispersion(solved):
    found = solved("pbe-d3bj").free_energy - solved("pbe").free_energy
    assert found == pytest.approx(ENERGIES["pbe-d3bj"] - ENERGIES["pbe"], abs=1e-6)
