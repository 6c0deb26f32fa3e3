"""Default answers do not depend on where the grid lies, and forces are the slope of the energy."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from scipy.spatial.transform import Rotation

# Water in Å, and its limits with 9 Bohr of vacuum: with SPMS by the paper's discretisation at 0.13 Bohr, and with PAW
# at 0.16 Bohr and order 16.
POSITIONS = [
    (-0.094745705, 0.037429644, 0.06557175),
    (0.123984804, 0.216768883, -0.877396795),
    (0.499530675, -0.695826854, 0.283792197),
]
ENERGIES = {"spms": -17.71698552, "paw": -76.38780889}
FORCES = {
    "spms": [(0.0069695, -5.18e-05, -0.0169319), (-0.0049233, -0.0015762, 0.0156249), (-0.0020462, 0.001628, 0.001307)],
    "paw": [(0.0033571, 0.0026001, -0.0140927), (-0.0040288, -0.0008658, 0.0118005),
            (0.0006717, -0.0017343, 0.0022922)],
}


@pytest.mark.parametrize("pseudo", ENERGIES)
@pytest.mark.parametrize(("accuracy", "energy", "force"), [
    ("low", 1e-3, 3e-3), ("normal", 5e-5, 3e-4), pytest.param("high", 1e-5, 5e-5, marks=pytest.mark.slow),
])
def test_water_at_any_orientation_is_as_near_its_limit_as_the_level_promises(accuracy, energy, force, pseudo, solve):
    turn = Rotation.random(random_state=len(accuracy))
    result = solve(Atoms("OH2", turn.apply(POSITIONS)), accuracy=accuracy, pseudo=pseudo)
    assert result.converged and not result.warnings
    assert result.free_energy == pytest.approx(ENERGIES[pseudo], abs=3 * energy)
    np.testing.assert_allclose(result.forces, turn.apply(FORCES[pseudo]), rtol=0, atol=force)


@pytest.mark.parametrize("settings", [{"charge": 1}, {"xc": "lda"}], ids=["PBE with spin", "LDA"])
def test_forces_are_the_slope_of_the_energy_over_a_short_step(settings, solve):
    """On a grid so coarse that the energy ripples, which the forces must follow."""
    step = 1e-3 * np.random.default_rng(0).standard_normal((3, 3))
    before, here, after = (solve(Atoms("OH2", POSITIONS + (4.5 + sign * step) * Bohr), cell=(9, 9, 9), spacing=0.36,
                                 tolerance=1e-8, **settings) for sign in (-1, 0, 1))
    work, length = np.vdot(here.forces + here.net_force / 3, step), np.linalg.norm(step)
    assert work / length == pytest.approx((before.free_energy - after.free_energy) / 2 / length, abs=3e-6)


def test_the_energy_ripples_far_less_than_the_papers(solve):
    def ripple(discretisation):
        return np.ptp([solve(Atoms("OH2", np.add(POSITIONS, (5.4 + shift) * Bohr)), cell=(10.8,) * 3, spacing=0.3,
                             charge=2, tolerance=1e-3, discretisation=discretisation, pseudo="spms").free_energy
                       for shift in (0, 0.1, 0.2)])

    assert ripple("smooth") < min(5e-5, ripple("paper") / 30)
