import json
import re
import shutil

import numpy as np
import pytest
from ase.io.cube import read_cube
from ase.units import Bohr

from dasksparc.checkpoint.export.pages import Follower, open_board
from dasksparc.checkpoint.journal import JournalWriter
from dasksparc.cli import execute
from dasksparc.errors import InputError
from dasksparc.events import Step
from dasksparc.result.orbitals import chosen_states
from dasksparc.views.frame import board_frame


def export(store, folder, *flags):
    assert execute(["export", str(store), "-o", str(folder), *flags]) == 0
    cubes = {}
    for path in folder.iterdir():
        with path.open() as file:
            cube = cubes[path.stem.partition("-")[2]] = read_cube(file)
        cube["volume"] = cube["atoms"].get_volume() / Bohr**3 / cube["data"].size
        cube["comment"] = path.read_text().partition("\n")[0]
    return cubes


def reported(store, path):
    assert execute(["report", str(store), "-o", str(path)]) == 0
    return json.loads(re.search('id="content">(.*?)</script>', path.read_text("utf-8"))[1])["frame"]["run"]


def test_ase_reads_an_exported_density_that_integrates_to_the_electron_count(cation, tmp_path):
    store, result = cation
    cubes = export(store, tmp_path)
    assert {name: cube["data"].sum() * cube["volume"] for name, cube in cubes.items()} == pytest.approx(
        {"density": 7, "spin-density": 1}, abs=1e-4
    )
    cube = cubes["density"]
    assert cube["comment"].startswith("converged")
    np.testing.assert_allclose(cube["atoms"].positions, result.atoms.positions, atol=1e-5)
    nodes = cube["origin"] + np.moveaxis(np.indices(cube["data"].shape), 0, -1) @ cube["spacing"]
    electronic = np.tensordot(cube["data"], nodes / Bohr, 3) * cube["volume"]
    np.testing.assert_allclose([6, 1, 1] @ result.positions - electronic, result.dipole, atol=1e-4)


def test_exported_orbitals_make_up_the_density(cation, tmp_path, nodes_of):
    """Near a PAW atom, the two spread the same electrons differently."""
    store, result = cation
    cubes = export(store, tmp_path, "--orbitals", "1:homo", "--density")
    density = cubes.pop("density")["data"]
    assert set(cubes) == {f"orbital-{n}-up" for n in (1, 2, 3, 4)} | {f"orbital-{n}-down" for n in (1, 2, 3)}
    squares = sum(cube["data"] ** 2 for cube in cubes.values())
    outside = np.linalg.norm(nodes_of(result.grid)[..., None, :] - result.positions, axis=-1).min(axis=-1) > 2.5
    np.testing.assert_allclose(squares[outside], density[outside], atol=1e-4)
    assert density[outside].max() > 1e-3 and squares.sum() * result.grid.node_volume == pytest.approx(7, abs=1e-4)


def test_an_exported_potential_is_that_of_a_unit_charge_far_from_a_cation(cation, tmp_path):
    store, result = cation
    cubes = export(store, tmp_path, "--potential")
    corners = np.array([result.grid.origin, result.grid.origin + result.grid.lengths])
    distances = np.linalg.norm(corners - result.dipole, axis=1)  # a unit charge's dipole is its centre
    up, down = cubes["potential-up"]["data"], cubes["potential-down"]["data"]
    np.testing.assert_allclose([up[0, 0, 0], up[-1, -1, -1]], -1 / distances, rtol=0.05)
    assert np.vdot(up - down, result.spin_density.compute(scheduler="synchronous")) < 0  # exchange favours the majority


@pytest.mark.parametrize(("choice", "states"), [
    ("homo,LUMO", [3, 4]), ("homo-1:lumo+1", [2, 3, 4, 5]), ("1-2, 5", [1, 2, 5]), ("all", [1, 2, 3, 4, 5]),
])
def test_orbitals_are_chosen_by_number_or_from_the_frontier(choice, states):
    assert chosen_states([choice], np.array([1, 1, 0.5, 0, 0])) == states


def test_a_spin_without_electrons_has_a_lumo_but_no_homo():
    assert chosen_states(["homo", "lumo"], np.zeros(3)) == [1]


@pytest.mark.parametrize(("flags", "message"), [
    (["--orbitals", "0"], "from 1 to"), (["--orbitals", "lumo+99"], "from 1 to"),
    (["--orbitals", "top"], "names no orbital"), (["--spin-density"], "has no spin"),
])
def test_what_cannot_be_exported_is_refused_before_any_file_is_written(unconverged, tmp_path, capsys, flags, message):
    assert execute(["export", str(unconverged[0]), "--density", "-o", str(tmp_path), *flags]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_an_unconverged_run_says_so_in_every_view(unconverged, tmp_path):
    store, result = unconverged
    cubes = export(store, tmp_path, "--density", "--potential", "--orbitals", "homo")
    assert len(cubes) == 3 and all(cube["comment"].startswith("NOT CONVERGED") for cube in cubes.values())
    assert "NOT CONVERGED" in reported(store, tmp_path / "report.html")["status"]
    assert "NOT CONVERGED" in result._repr_html_()
    assert '"status": "NOT CONVERGED"' in result.plot("levels").html


def test_a_title_stays_text(unconverged, hostile, tmp_path):
    store, result = unconverged
    assert reported(store, tmp_path / "report.html")["title"].startswith(hostile)
    for markup in (tmp_path / "report.html").read_text("utf-8"), result._repr_html_(), result.plot()._repr_html_():
        assert "<img src=x" not in markup


def test_a_store_without_its_journal_still_shows_its_scf(cation, tmp_path):
    store = shutil.copytree(cation[0], tmp_path / "copy.zarr")
    (store / "journal.jsonl").unlink()
    run = reported(store, tmp_path / "report.html")
    assert run["status"] == "converged"
    assert run["panels"]["residual"]["models"]["points"]["data"]["y"] == [r["residual"] for r in cation[1].scf_history]


def test_a_store_that_appears_later_is_picked_up(cation, tmp_path):
    board = open_board(tmp_path / "late.zarr")
    assert "no store" in board.remark and board_frame(board)["run"] is None
    shutil.copytree(cation[0], tmp_path / "late.zarr")
    board.read()
    assert not board.remark and board_frame(board)["run"]["field"]["spins"] == 2


def test_what_a_resume_takes_again_is_shown_once(started, iteration, tmp_path):
    journal, follower = JournalWriter(tmp_path / "journal.jsonl"), Follower(tmp_path)
    for event in started, iteration(1), iteration(2):
        journal.add(event)
    checkpoint = journal.commit()
    for event in iteration(3), Step("relax", 0, -1.0, 0.1, started.positions, 3), iteration(1):
        journal.add(event)
    follower.read()
    assert len(follower.history.points) == 4
    journal.rewind(checkpoint)
    for event in started, iteration(3):
        journal.add(event)
    follower.read()
    assert [point.count for point in follower.history.points] == [1, 2, 3] and not follower.history.steps


@pytest.mark.parametrize("command", ["dashboard", "report", "export"])
def test_a_folder_that_is_no_store_is_refused(command, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").touch()
    assert execute([command, str(tmp_path)]) == 2
    assert "not a dasksparc checkpoint store" in capsys.readouterr().err


def test_a_misspelt_plot_gets_a_suggestion(cation):
    with pytest.raises(InputError, match="Did you mean density"):
        cation[1].plot("densty")
