"""Other programs' results for the same input; each JSON file in tests/reference names its source."""

import numpy as np
import pytest

import dasksparc

TOLERANCE = {"energy_ha_per_atom": 1e-5, "force_ha_bohr": 1e-4}
SLOW = "o2_triplet", "nh4_cation", "nh3_rpbe", "water_dimer_d3", "o2_pbe0"


@pytest.mark.parametrize("name", ["h2o", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_energy_and_forces_are_the_other_programs(name, reference_case, client):
    path, expected = reference_case(name)
    tolerance = TOLERANCE | expected.get("tolerance", {})
    job = dasksparc.read_input(path)

    result = dasksparc.ground_state(job.atoms, client=client, **job.settings)

    assert result.converged
    assert abs(result.free_energy - expected["free_energy_ha"]) / len(job.atoms) <= tolerance["energy_ha_per_atom"]
    np.testing.assert_allclose(result.forces, expected["forces_ha_bohr"], rtol=0, atol=tolerance["force_ha_bohr"])
