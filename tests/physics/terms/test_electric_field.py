import json

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import dasksparc
from dasksparc.cli import execute

FIELD = np.array([0.01, -0.02, 0.015])
POSITIONS = np.array([(3.6, 4.0, 4.1), (4.9, 4.6, 4.3)])
SETTINGS = {"cell": (8.4,) * 3, "spacing": 0.3, "xc": "lda", "charge": 1}

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")


def test_an_ions_dipole_and_forces_are_the_slopes_of_its_energy_in_a_field(client):
    def solve(field=FIELD, move=0.0):
        atoms = Atoms("HeH", (POSITIONS + [(0, 0, 0), (0, move, 0)]) * Bohr)
        return dasksparc.ground_state(atoms, client=client, field=field, **SETTINGS)

    weaker, here, stronger = (solve(scale * FIELD) for scale in (0.9, 1, 1.1))
    slope = (stronger.free_energy - weaker.free_energy) / 0.2
    assert slope == pytest.approx(-FIELD @ here.dipole, abs=2e-5)
    assert here.energy_terms["field"] == pytest.approx(-FIELD @ here.dipole, abs=1e-5)
    assert here.forces.sum(axis=0) == pytest.approx(FIELD) and abs(here.net_force).max() < 2e-3
    pull = FIELD @ (solve(move=0.01).dipole - solve(move=-0.01).dipole) / 0.02  # both are ∂²E/∂F∂R
    assert (stronger.forces - weaker.forces)[1, 1] / 0.2 == pytest.approx(pull, rel=0.02)


@pytest.mark.parametrize("words", [["--field", "-0.1", "0", "0"], ["--field=-0.1,0,0"]])
def test_a_field_that_could_ionise_is_warned_of(tmp_path, words):
    Atoms("H").write(tmp_path / "h.xyz")
    flags = ["--xc", "lda", "--spacing", "0.5", "--vacuum", "5", "--tolerance", "1e-3"]
    assert execute(["run", *words, str(tmp_path / "h.xyz"), *flags, "--json", str(tmp_path / "h.json")]) == 0
    result = json.loads((tmp_path / "h.json").read_text())
    assert result["settings"]["field_ha_e_bohr"] == [-0.1, 0, 0] and result["dipole_e_bohr"][0] < -0.1
    assert any("electrons may leave" in text for text in result["warnings"])
