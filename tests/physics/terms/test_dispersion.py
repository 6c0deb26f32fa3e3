import numpy as np
import pytest
from ase.units import Bohr, Hartree
from dftd3.ase import DFTD3
from dftd4.ase import DFTD4

from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.terms.dispersion import DispersionCorrection

CALCULATORS = {
    "pbe-d3": lambda: DFTD3(method="pbe", damping="d3zero", params_tweaks={"method": "pbe", "atm": False}),
    "BLYP-D3(BJ)": lambda: DFTD3(method="blyp", damping="d3bj", params_tweaks={"method": "blyp", "atm": False}),
    "bp86-d4": lambda: DFTD4(method="bp"),
}


@pytest.mark.parametrize("xc", CALCULATORS)
def test_energy_and_forces_are_those_of_the_packages_own_calculators(xc, water, coarse):
    problem, _ = prepare(water, coarse | {"xc": xc, "charge": 1})
    water.set_initial_charges([1, 0, 0])
    water.calc = CALCULATORS[xc]()

    energies, forces = DispersionCorrection.of(problem).evaluate(problem.grid.box[0])

    assert energies == {"dispersion": pytest.approx(water.get_potential_energy() / Hartree, rel=1e-6)}
    np.testing.assert_allclose(forces, water.get_forces() * Bohr / Hartree, rtol=1e-5, atol=1e-12)
