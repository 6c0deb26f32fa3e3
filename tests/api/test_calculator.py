"""What ASE's own tools get from the calculator."""

import copy
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.dft import DOS
from ase.dft.bandgap import bandgap
from ase.units import Hartree

from dasksparc import DaskSparc, DaskSparcWarning

pytestmark = pytest.mark.filterwarnings("ignore:The density reaches")
SOFT = {"xc": "lda", "spacing": 0.5, "vacuum": 4.0, "tolerance": 1e-3}


@pytest.fixture
def hydrogen(client):
    atoms = Atoms("H2", [(0, 0, 0), (0.56, 0.48, 0.1)], calculator=DaskSparc(client=client, **SOFT))
    atoms.get_potential_energy()
    return atoms


def test_ase_finds_the_gap_and_the_electrons_of_triplet_oxygen(client):
    calculator = DaskSparc(client=client, spin=2, spacing=0.35, vacuum=4.5, tolerance=1e-3)
    calculator.get_potential_energy(Atoms("O2", [(0, 0, 0), (0, 0, 1.21)]))
    up, down = calculator.result.eigenvalues * Hartree
    gap, highest, lowest = bandgap(calculator)
    assert (highest, lowest) == ((0, 0, 6), (1, 0, 5))  # π*, full for one spin and empty for the other
    assert gap == pytest.approx(down[5] - up[6]) and gap == pytest.approx(2.4, abs=0.3)
    dos = DOS(calculator, width=0.05, window=(-40, 0), npts=4001)
    assert np.trapezoid(dos.get_dos(), dos.get_energies()) == pytest.approx(12, abs=1e-3)


def test_where_no_fermi_level_parts_full_from_empty_it_warns(hydrogen):
    hydrogen.calc.set(spin=2)
    hydrogen.get_potential_energy()
    with pytest.warns(DaskSparcWarning, match="a full level lies above an empty one"):
        level = hydrogen.calc.get_fermi_level()
    assert (hydrogen.calc.result.eigenvalues * Hartree < level).sum() == 2


def test_setting_the_values_in_use_keeps_the_result(hydrogen):
    result = hydrogen.calc.result
    for same in ({"xc": "LDA"}, {"order": result.settings["order"]}, {"smearing": 0.001},
                 {"charge": 0}, {"spin": 0}, {"charge": None}, {"polarized": False}, SOFT,
                 {"states": result.settings["states"]}):
        assert hydrogen.calc.set(**same) == {}
        hydrogen.get_forces()
        assert hydrogen.calc.result is result
    assert hydrogen.calc.parameters["smearing"] == 0.001


@pytest.mark.parametrize("other", [{"xc": "pbe"}, {"charge": 1}, {"vacuum": 4.1}, {"spacing": None}, {"spin": 1}])
def test_any_other_value_discards_it(hydrogen, other):
    assert hydrogen.calc.set(**other) == other
    assert hydrogen.calc.result is None and not hydrogen.calc.results


def test_a_copy_has_the_settings_and_the_results(hydrogen):
    twin = copy.deepcopy(hydrogen)
    assert twin.calc.parameters == SOFT and not twin.calc.calculation_required(twin, ["forces"])
    twin.calc.close()
    assert twin.calc._client is hydrogen.calc._client and np.array_equal(twin.get_forces(), hydrogen.get_forces())


def test_each_atoms_charge_and_moment_come_on_request_from_the_same_result(hydrogen):
    hydrogen.calc.set(charge=1)
    hydrogen.get_forces()
    result = hydrogen.calc.result
    assert "charges" not in hydrogen.calc.results
    assert hydrogen.get_charges() == pytest.approx([0.5, 0.5], abs=1e-3)
    assert hydrogen.get_magnetic_moments() == pytest.approx([0.5, 0.5], abs=1e-3)
    assert hydrogen.calc.result is result
    assert pickle.loads(pickle.dumps(hydrogen)).get_charges() == pytest.approx([0.5, 0.5], abs=1e-3)
