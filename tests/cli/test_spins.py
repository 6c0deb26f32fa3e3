"""Multiplicities, starting moments and the lowest of several spins, on the command line and in Python."""

import csv
import json
from pathlib import Path

import pytest
from ase import Atoms

import dasksparc
from dasksparc.cli.atoms import starting_moments
from dasksparc.physics.model.prepare import prepare
from dasksparc.result.spins import LowestSpin
from dasksparc.result.table import Row, Table

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
SMALL = {"spacing": 0.5, "vacuum": 4.0, "tolerance": 1e-3}
FLAGS = "--spacing 0.5 --vacuum 4 --tolerance 1e-3 --threads 2"


def hydrogen(length=0.74):
    return Atoms("H2", [(0, 0, 0), (0, 0, length)])


def test_a_multiplicity_is_the_same_calculation_as_its_spin_and_overrides_the_structures():
    atoms = hydrogen()
    atoms.info["multiplicity"] = 1
    assert prepare(atoms, {"multiplicity": 3})[0].settings == prepare(atoms, {"spin": 2})[0].settings
    assert dasksparc.DaskSparc(multiplicity=3).todict() == {"spin": 2}


@pytest.mark.parametrize(("words", "cause"), [
    ("run water.xyz --spin 2 --multiplicity 1", "Give only one of the two"),
    ("run water.xyz --multiplicity 0", "2S + 1"),
    ("run water.xyz --multiplicity 2.5", "whole number"),
    ("run water.xyz --spin 5/2", "--multiplicity 6"),
    ("run water.xyz --spin 0,1", "cannot leave 1 unpaired"),
    ("run water.xyz --spin 0,2 --unpolarized", "need spin polarisation"),
    ("md water.xyz --spin 0,2", "takes one spin"),
    ("run water.xyz --moments 3=1", "atoms are 0 to 2"),
    ("run water.xyz --moments Fe=4", "names no atom"),
    ("run water.xyz --moments 0", "ATOMS=MOMENT"),
    ("run water.xyz --moments 0=1 --unpolarized", "Drop either"),
])
def test_mistakes_are_refused_before_any_work(command, no_work, words, cause):
    done = command(words)
    assert done.code == 2
    assert cause in done.err


@pytest.mark.parametrize("settings", [{"spin": [0, 2]}, {"spin": []}, {"multiplicity": "triplet"}])
def test_the_calculator_takes_one_number(settings):
    with pytest.raises(dasksparc.InputError, match="one spin|give a number"):
        dasksparc.DaskSparc(**settings)


def test_moments_name_atoms_ranges_and_elements():
    assert starting_moments(["fe=4,1=-4", "2-3=0.5"], ["Fe", "Fe", "O", "O", "H"]) == [4, -4, 0.5, 0.5, 0]


def test_opposite_moments_give_the_broken_symmetry_singlet(command):
    hydrogen(2.5).write("h2.xyz")
    assert command(f"run h2.xyz --multiplicity 1 --moments 0=1,1=-1 --json h2.json {FLAGS}").code == 0
    found = json.loads(Path("h2.json").read_text())
    assert found["hirshfeld_moments_bohr_magneton"][0] > 0.8
    assert found["magnetic_moment_bohr_magneton"] == pytest.approx(0, abs=1e-6)
    assert 0.85 < found["spin_squared"] < 1


def test_the_lowest_of_several_spins_with_a_store(command, request):
    hydrogen().write("h2.xyz")
    stopped = command(f"run h2.xyz --multiplicity 3,1 --checkpoint s --max-iterations 1 {FLAGS}")
    assert stopped.code == 3
    assert "Spin 2 has not converged" in stopped.err
    done = command("resume s --max-iterations 30 --json h2.json --csv h2.csv --threads 2")
    assert done.code == 0
    assert "The lowest is spin 0 (multiplicity 1)" in done.out
    found = json.loads(Path("h2.json").read_text())
    triplet, singlet = found["spins"]
    assert found["free_energy_ha"] == singlet["free_energy_ha"]
    assert triplet["above_lowest_ha"] == pytest.approx(triplet["free_energy_ha"] - singlet["free_energy_ha"])
    lines = list(csv.DictReader(Path("h2.csv").read_text().splitlines()))
    assert [float(line["spin_squared"]) for line in lines] == pytest.approx([2, 0])
    assert [bool(line["gap_up_ha"]) for line in lines] == [True, False]
    request.getfixturevalue("no_work")
    assert dasksparc.resume("s").to_dict() == found


def test_several_spins_in_python(client):
    lowest = dasksparc.ground_state(hydrogen(), spin=(2, 0), client=client, **SMALL)
    alone = dasksparc.ground_state(hydrogen(), multiplicity=3, client=client, **SMALL)
    assert lowest.converged
    assert lowest.spin == 0
    assert lowest.table["H2 spin 2"].free_energy == pytest.approx(alone.free_energy, abs=1e-5)


def test_each_spin_relaxes_into_a_trajectory_of_its_own(command):
    hydrogen().write("h2.xyz")
    assert command(f"relax h2.xyz --spin 0,2 --fmax 0.9 {FLAGS}").code == 0
    assert sorted(path.name for path in Path().glob("*.extxyz")) == ["h2-spin0.relax.extxyz", "h2-spin2.relax.extxyz"]


def test_a_list_gets_a_row_for_each_spin_of_each_structure(command, no_work):
    hydrogen().write("h2.xyz")
    names = [line.split(":")[0] for line in command("run h2.xyz water.xyz --spin 0,2 --dry-run").out.splitlines()]
    assert names == ["h2.xyz spin 0", "h2.xyz spin 2", "water.xyz spin 0", "water.xyz spin 2"]


def test_a_spin_that_has_not_converged_is_not_the_result_and_leaves_it_in_doubt():
    rows = (Row("a", {"symbols": ["O"], "free_energy_ha": -2.0, "converged": False, "failure": "It stalled."}),
            Row("b", {"symbols": ["O"], "free_energy_ha": -1.0, "converged": True}))
    lowest = LowestSpin.of(Table("run", rows), [0, 2])
    assert (lowest.spin, lowest.free_energy, lowest.converged) == (2, -1.0, False)
    assert lowest.failure == "Spin 0 has not converged, and may be the lowest. It stalled."
