"""Excited states against hydrogen's exact levels and PySCF's, and through stores, commands and pages."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.io.cube import read_cube_data
from ase.units import Bohr, Hartree
from scipy.spatial.transform import Rotation

import dasksparc
from dasksparc.cli import execute
from dasksparc.errors import InputError
from dasksparc.events import Notice
from dasksparc.physics.motion.normal_modes import FIELD_DIRECTIONS, raman_activities

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
slow = pytest.mark.slow
SMALL = {"spacing": 0.5, "vacuum": 5.0, "roots": 2}


def test_hartree_fock_gives_the_hydrogen_atoms_2s_and_2p_in_a_box_that_it_chooses(client):
    found = dasksparc.excitations(Atoms("H"), xc="hf", roots=4, client=client)
    np.testing.assert_allclose(found.excitation_energies, 0.375, atol=2e-3)
    assert found.oscillator_strengths.sum() == pytest.approx(0.4162, rel=0.04)
    assert found.transition_orbitals.problem.grid.lengths.min() > found.final.grid.lengths.min() + 10
    assert sorted(state["electron_radius_bohr"] for state in found.states)[0] == pytest.approx(30**0.5, rel=0.05)


# From `python -m benchmarks.excitations`: PySCF's lowest energies in eV, and the first one's strength.
@pytest.mark.parametrize(("name", "choices", "energies", "strength"), [
    ("CO", {}, [8.059, 8.059], 0.0772),
    pytest.param("CO", {"triplets": True}, [5.574], 0.0, marks=slow),
    pytest.param("CO", {"xc": "pbe0", "tamm_dancoff": True}, [8.433], 0.0971, marks=slow),
    pytest.param("CN", {}, [1.659, 1.659], 0.0043, marks=slow),
    pytest.param("H2CO", {"solvent": "water"}, [3.901], 0.0, marks=slow),
])
def test_the_lowest_states_are_pyscfs(client, name, choices, energies, strength):
    atoms = molecule(name)
    atoms.positions = Rotation.random(rng=3).apply(atoms.positions)
    found = dasksparc.excitations(atoms, roots=len(energies), client=client, **choices)
    np.testing.assert_allclose(found.excitation_energies * Hartree, energies, atol=0.04)
    assert found.oscillator_strengths[0] == pytest.approx(strength, rel=0.04, abs=1e-4)


def test_a_box_that_is_given_stays_and_its_edge_draws_a_warning(client, water):
    found = dasksparc.excitations(water, client=client, **SMALL)
    assert found.transition_orbitals.problem.grid == found.final.grid
    assert any("1, 2 feel the edge" in text for text in found.final.warnings)
    assert any("ionisation threshold" in text for text in found.final.warnings)


@pytest.mark.parametrize("more", [{}, pytest.param({"xc": "pbe0", "charge": 1}, marks=slow)])
def test_a_resume_costs_about_an_iteration_and_finds_the_same(client, water, tmp_path, more):
    def stop(event):
        return isinstance(event, Notice) and "iteration 2" in event.text

    more = more | {"extra_vacuum": 1.5}
    whole = dasksparc.excitations(water, client=client, **SMALL, **more)
    early = dasksparc.excitations(water, client=client, checkpoint=tmp_path / "run.zarr", callback=stop, **SMALL | more)
    assert not early.converged and "stopped" in early.failure and early.to_dict()["excitation_energies_ha"] == []
    for _ in range(2):  # the second finds it finished
        resumed = dasksparc.resume(tmp_path / "run.zarr", client=client)
        np.testing.assert_allclose(resumed.excitation_energies, whole.excitation_energies, atol=3e-6)
        assert resumed.converged and resumed.response_iterations <= whole.response_iterations + 2
    assert resumed.final.scf_iterations == 0


def test_the_commands_give_a_table_cubes_and_a_page(water, tmp_path, monkeypatch, capsys):
    def command(words):
        return execute(words.split())

    monkeypatch.chdir(tmp_path)
    water.write("water.xyz")
    assert command("excitations water.xyz --roots 2 --tamm-dancoff --spacing 0.5 --vacuum 5 --extra-vacuum 1 "
                   "--checkpoint w.zarr --steps 1 --json early.json") == 3
    assert "NOT CONVERGED" in capsys.readouterr().err
    assert not json.loads((tmp_path / "early.json").read_text())["converged"]
    assert command("export w.zarr --excited-states 1") == 2
    assert command("resume w.zarr --steps 30 --json w.json --methods w.txt") == 0
    found, text = json.loads((tmp_path / "w.json").read_text()), capsys.readouterr().out
    energy = found["excitation_energies_ha"][0] * Hartree
    assert f"{energy:.3f}" in text and f"{1239.842 / energy:.1f}" in text and "HOMO -> LUMO" in text
    assert "Tamm-Dancoff" in (tmp_path / "w.txt").read_text()
    assert command("export w.zarr --excited-states 1 --orbitals homo") == command("report w.zarr") == 0
    (hole, atoms), (electron, _), (homo, _) = (read_cube_data(f"w-{name}.cube")
                                               for name in ("state-1-hole", "state-1-electron", "orbital-4"))
    volume, inner = atoms.get_volume() / Bohr**3 / hole.size, hole[2:-2, 2:-2, 2:-2]
    products = [np.vdot(*pair) * volume for pair in ((electron, electron), (hole, electron), (inner, homo))]
    np.testing.assert_allclose(np.abs(products), [1, 0, 1], atol=2e-3)
    assert "State 2, electron" in (tmp_path / "w.html").read_text()


@pytest.mark.parametrize(("choices", "words"), [({"xc": "r2scan"}, "r2scan is a meta-GGA"),
                                                ({"triplets": True, "charge": 1}, "needs a closed shell")])
def test_what_has_no_kernel_is_refused_before_any_work(water, choices, words):
    with pytest.raises(InputError, match=words):
        dasksparc.excitations(water, client=object(), **choices)


def test_partly_filled_orbitals_end_it_with_the_ground_state_kept(client):
    found = dasksparc.excitations(Atoms("C"), polarized=False, client=client, **SMALL)
    assert not found.converged and "partly filled" in found.failure and found.final.converged


def test_a_stretched_bonds_triplet_is_imaginary(client):
    found = dasksparc.excitations(Atoms("H2", [(0, 0, 0), (2, 1, 1)]), triplets=True, client=client, **SMALL)
    assert found.excitation_energies[0] < 0 < found.excitation_energies[1]
    assert any("1 have an imaginary energy" in text for text in found.final.warnings)


def test_raman_activities_follow_from_the_polarizabilitys_derivative():
    random, masses = np.random.default_rng(0), np.array([2.0, 5.0])
    slopes, rest, modes = (random.standard_normal(shape) for shape in ((2, 3, 3, 3), (2, 3, 3), (4, 2, 3)))
    slopes += slopes.mT
    fields = [np.zeros(3), *(sign * 0.01 * axis for axis in FIELD_DIRECTIONS for sign in (1, -1))]
    forces = np.array([0.1 + rest @ field + slopes @ field @ field / 2 for field in fields])
    activities, ratios = raman_activities(forces, 0.01, modes, masses)
    for mode, activity, ratio in zip(modes, activities, ratios, strict=True):
        a, b, c = np.linalg.eigvalsh(np.tensordot(mode, slopes) * Bohr**2 / np.sqrt(masses @ (mode**2).sum(axis=1)))
        mean, anisotropy = 5 * (a + b + c) ** 2, ((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2) / 2
        assert (activity, ratio) == pytest.approx((mean + 7 * anisotropy, 3 * anisotropy / (mean + 4 * anisotropy)))


@slow
def test_hydrogens_raman_activity_is_that_of_its_polarizabilities(client, tmp_path):
    def stretched(by):
        return Atoms("H2", [(0, 0, 0), np.multiply([0.6, 0.64, 0.48], 0.75 + by)])

    found = dasksparc.vibrations(stretched(0), raman=True, spacing=0.4, client=client, checkpoint=tmp_path / "h2.zarr")
    forth, back = (dasksparc.polarizability(stretched(by), spacing=0.4, client=client).principal_values * Bohr**3
                   for by in (0.02, -0.02))
    across, _, along = (forth - back) / 0.04 / np.sqrt(1.008 / 2)
    expected = 5 * (along + 2 * across) ** 2 + 7 * (along - across) ** 2
    assert found.raman_activities == pytest.approx([expected], rel=0.02)
    assert dasksparc.resume(tmp_path / "h2.zarr").to_dict()["raman_activities_a4_amu"] == list(found.raman_activities)
    assert "Raman (" in found.plot().html
