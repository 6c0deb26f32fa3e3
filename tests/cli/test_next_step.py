"""What one calculation leaves is the next one's input."""

import json
from pathlib import Path

import pytest
from ase.build import molecule

import dasksparc

SOFT = "--spacing 0.45 --vacuum 5"

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")


def read(name):
    return json.loads(Path(name).read_text())


def test_a_store_and_a_result_give_their_geometry_and_charge_and_a_store_its_orbitals(command):
    Path("ion.xyz").write_text("2\ncharge=1\nHe 0 0 0\nH 0 0.3 0.9\n")
    assert command(f"relax ion.xyz {SOFT} --xc blyp --fmax 3e-3 --checkpoint s --json a.json").code == 0
    from_store, from_result = (command(f"run {each} {SOFT} --xc blyp --json {each}.json") for each in ("s", "a.json"))
    first, warm, cold = read("a.json"), read("s.json"), read("a.json.json")
    assert "Starting from the orbitals" in from_store.out and warm["scf_iterations"] < cold["scf_iterations"]
    for later in warm, cold:
        assert later["settings"]["charge"] == 1
        assert later["free_energy_ha"] == pytest.approx(first["free_energy_ha"], abs=1e-3)
    assert "comes from" not in from_result.err
    for words in "vibrations ion.relax.extxyz", "vibrations s --xc pbe0", "run a.json":
        assert "comes from a calculation with blyp" in command(f"{words} --dry-run").err


@pytest.mark.slow
def test_one_command_relaxes_and_finds_the_frequencies(command):
    Path("h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.9\n")
    done = command("vibrations h2.xyz --relax --accuracy low --concentration 1 --quasi-harmonic --json v.json")
    assert done.code == 0 and "Thermal correction to G" in done.out
    assert read("v.json")["frequencies_per_cm"] == pytest.approx([4320], abs=40)


def test_an_atom_has_a_free_energy(client):
    found = dasksparc.vibrations(molecule("H"), client=client, spacing=0.5, vacuum=4)
    assert found.thermochemistry().molar_entropy == pytest.approx(114.72, abs=0.01)


def test_a_smiles_gives_a_structure_with_its_charge_and_spin(command):
    acetate, ethyl = (dasksparc.read_input(f"smiles:{text}") for text in ("CC(=O)[O-]", "C[CH2]"))
    assert acetate.settings == {"charge": -1} and ethyl.settings["spin"] == 1
    assert acetate.atoms.get_distance(0, 1) == pytest.approx(1.52, abs=0.03)
    Path("a.smi").write_text("O water\nC/C=C/C butene\nC1CC\n")
    done = command("run a.smi --frame all --dry-run")
    assert "of C4H8" in done.out and "not the SMILES" in done.out
    assert command("relax smiles:C/C=C/C --dry-run").code == 0


def test_a_drawing_gets_its_third_dimension():
    from rdkit import Chem

    Path("a.mol").write_text(Chem.MolToMolBlock(Chem.AddHs(Chem.MolFromSmiles("[NH4+]"))))
    assert dasksparc.read_input("a.mol").atoms.get_angle(1, 0, 2) == pytest.approx(109.5, abs=1)


@pytest.mark.parametrize(("name", "text", "solvent", "held"), [
    ("a.gjf", "# opt=modredundant scrf=(smd,solvent=DMSO)\n\nt\n\n0 1\n{}\nB 1 2 1.0 F\nA 2 1 3 F\n\n",
     "dimethylsulfoxide", "0,1=1.0 1,0,2"),
    ("a.inp", "! CPCM(Toluene)\n%geom constraints\n{{A 1 0 2 100 C}}\nend end\n* xyz 0 1\n{}*\n", "toluene",
     "1,0,2=100.0"),
    ("a.nw", "geometry\n{}end\ncosmo\ndielec 4.8\nend\ntask dft\n", 4.8, None),
])
def test_an_inputs_solvent_and_constraints_are_honoured(name, text, solvent, held):
    Path(name).write_text(text.format("O 0 0 0\nH 0.76 0.59 0\nH -0.76 0.59 0\n"))
    job = dasksparc.read_input(name)
    assert (job.settings["solvent"], job.atoms.info.get("hold")) == (solvent, held)


def test_fitted_charges_give_the_dipole(command):
    assert command("run water.xyz --spacing 0.4 --vacuum 6.5 --esp-charges --json r.json").code == 0
    found = read("r.json")
    dipole = [sum(q * place[axis] for q, place in zip(found["esp_charges_e"], found["positions_bohr"], strict=True))
              for axis in range(3)]
    assert dipole == pytest.approx(found["dipole_e_bohr"], abs=0.04) and -0.75 < found["esp_charges_e"][0] < -0.6
