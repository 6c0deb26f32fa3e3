"""Lists, vibrations, polarizabilities and bands with the real SCF, on threads and on worker processes."""

import csv
import json
import os
import signal
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms

import dasksparc
from dasksparc.cli import execute
from dasksparc.cluster.connection import local_client
from dasksparc.events import Notice, RowFinished, Step
from dasksparc.tasks.side_by_side import geometries, placement

SOFT = {"xc": "lda", "spacing": 0.5, "vacuum": 4.0}
FLAGS = [word for name, value in SOFT.items() for word in (f"--{name}", str(value))]

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")


def dimer(length):
    return Atoms("H2", [(0, 0, 0), (length, 0, 0)])


def read(name):
    return json.loads(Path(name).read_text())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def processes():
    with local_client(workers=2, threads=1) as client:
        yield client


def test_a_bad_input_gets_its_row_and_a_second_try_does_only_what_is_left(client, capsys):
    dimer(0.7).write("a.xyz")
    dimer(0.9).write("c.xyz")
    Path("b.xyz").write_text("1\n\nQq 0 0 0\n")
    command = ["run", "a.xyz", "b.xyz", "c.xyz", *FLAGS, "--checkpoint", "s", "--json", "l.json", "--csv", "l.csv"]
    assert execute([*command, "--max-iterations", "2"]) == 2
    rows = read("l.json")
    assert [row["input"] for row in rows] == ["a.xyz", "b.xyz", "c.xyz"] and not any(r["converged"] for r in rows)
    assert "Qq" in rows[1]["failure"] and "after 2 iterations" in rows[0]["failure"]

    assert execute(["resume", "s", "--max-iterations", "50", "--json", "l.json"]) == 2
    first = read("l.json")[0]
    assert first["converged"] and first["scf_iterations"] == len(first["scf_history"]) - 2
    alone = dasksparc.ground_state(dimer(0.7), client=client, **SOFT)
    assert first["free_energy_ha"] == pytest.approx(alone.free_energy, abs=1e-6)

    dimer(0.8).write("b.xyz")
    capsys.readouterr()
    assert execute(command) == 0
    assert "holds 2 of 3 rows" in capsys.readouterr().out and read("l.json")[0] == first
    with open("l.csv") as file:
        lines = list(csv.DictReader(file))
    assert [float(line["free_energy_ha"]) for line in lines] == [row["free_energy_ha"] for row in read("l.json")]

    assert execute([*command, "--smearing", "0.01"]) == 2 and "another list" in capsys.readouterr().err
    assert execute(["run", "a.xyz", "--checkpoint", "s"]) == 2 and "holds a list" in capsys.readouterr().err


def test_each_frame_relaxes_and_gets_a_trajectory():
    ase.io.write("scan.xyz", [dimer(0.72), dimer(0.85)])
    assert execute(["relax", "scan.xyz", "--frame", "all", *FLAGS, "--steps", "1", "--json", "l.json"]) == 3
    for frame, row in enumerate(read("l.json")):
        assert row["input"] == f"scan.xyz@{frame}" and "Raise --steps" in row["failure"]
        assert len(ase.io.read(f"scan-{frame}.relax.extxyz", ":")) == len(row["steps"]) == 2


@pytest.mark.parametrize("words, message", [
    (["run", "a.xyz", "b.xyz", "--smearing", "-1"], "smearing"),
    (["run", "a.xyz", "b.xyz", "--csv", "a.xyz"], "overwrite the input"),
    (["relax", "a.xyz", "b.xyz", "--trajectory", "t.xyz"], "each input gets its own"),
    (["md", "a.xyz", "--frame", "all"], "Only run and relax"),
    (["vibrations", "a.xyz", "--pressure", "0"], "pressure"),
    (["neb", "a.xyz", "a.xyz"], "same structure"),
])
def test_a_mistake_in_the_command_is_refused_before_any_work(capsys, words, message):
    dimer(0.7).write("a.xyz")
    assert execute(words) == 2
    assert message in capsys.readouterr().err


def test_the_polarizability_is_the_curvature_of_the_energy_in_a_field(client):
    found = dasksparc.polarizability(dimer(0.75), client=client, **SOFT)
    energy = dasksparc.ground_state(dimer(0.75), client=client, field=(0.015, 0, 0), **SOFT).free_energy
    assert found.tensor[0, 0] == pytest.approx(2 * (found.free_energy - energy) / 0.015**2, rel=0.01)
    assert found.tensor == pytest.approx(np.diag(found.tensor[[0, 1, 1], [0, 1, 1]]), abs=0.02)
    assert found.to_dict()["polarizability_bohr3"] == found.tensor.tolist()


@pytest.mark.slow
def test_orbitals_too_large_to_send_are_made_anew_with_the_same_results(processes, monkeypatch):
    sent = dasksparc.polarizability(dimer(0.75), client=processes, **SOFT)
    monkeypatch.setattr(geometries, "MOST_SENT", 0)
    remade = dasksparc.polarizability(dimer(0.75), client=processes, **SOFT)
    assert remade.tensor == pytest.approx(sent.tensor, abs=5e-3)
    weights = [found.final.density_of_states().weights["H"]["s"][0, 0] for found in (sent, remade)]
    assert weights[0] == pytest.approx(weights[1], abs=1e-4) and weights[0] > 0.9


@pytest.mark.slow
def test_a_displaced_scf_that_fails_ends_the_task_and_more_iterations_resume_it(client):
    dasksparc.vibrations(dimer(0.75), client=client, checkpoint="s", fix=[0], displacement=0.1, **SOFT,
                         callback=lambda event: isinstance(event, Step))
    short = dasksparc.resume("s", client=client, max_iterations=1)
    assert short.final.converged and not short.converged and "The SCF of step" in short.failure
    with pytest.raises(dasksparc.NotConvergedError):
        short.thermochemistry()
    assert dasksparc.resume("s").failure == short.failure
    assert dasksparc.resume("s", client=client, max_iterations=50).converged


@pytest.mark.slow
def test_vibrations_are_the_same_on_threads_after_a_kill_and_after_a_resume(client, processes):
    cation = Atoms("HeH", [(0, 0, 0), (0.5, 0.4, 0.45)])
    choices, seen = SOFT | {"charge": 1}, []
    whole = dasksparc.vibrations(cation, client=client, **choices)

    def kill_and_stop(event):
        seen.append(event)
        if isinstance(event, Step) and event.number == 1:
            os.kill(min(processes.run(os.getpid).values()), signal.SIGKILL)
        return isinstance(event, Step) and event.number == 9

    part = dasksparc.vibrations(cation, client=processes, checkpoint="s", callback=kill_and_stop, **choices)
    assert not part.converged and part.to_dict()["gibbs_energy_ha"] is None
    assert any(isinstance(event, Notice) and event.kind == "recovery" for event in seen)
    resumed = dasksparc.resume("s", client=processes, callback=seen.append)
    assert [event.number for event in seen if isinstance(event, Step)] == list(range(14))
    assert resumed.frequencies == pytest.approx(whole.frequencies, abs=0.3)
    assert resumed.ir_intensities == pytest.approx(whole.ir_intensities, rel=2e-3)

    hot = dasksparc.vibrations(cation, checkpoint="s", temperature=500, **choices)
    assert hot.final.scf_iterations == 0 and hot.gibbs_energy == resumed.thermochemistry(500).gibbs_energy


@pytest.mark.slow
@pytest.mark.parametrize("in_teams", [False, True])
def test_a_list_outlives_a_worker(client, processes, monkeypatch, in_teams):
    lengths, killed = [0.7, 0.75, 0.8, 0.85], []
    if in_teams:
        monkeypatch.setattr(placement, "fewest_workers", lambda problem, workers, threads, limit: workers)
    processes.wait_for_workers(2)

    def kill(event):
        if isinstance(event, RowFinished) and not killed:
            killed.append(os.kill(min(processes.run(os.getpid).values()), signal.SIGKILL))

    table = dasksparc.run_many(map(dimer, lengths), client=processes, callback=kill, checkpoint="s", **SOFT)
    unbroken = dasksparc.run_many(map(dimer, lengths), client=client, **SOFT)
    assert table.converged and killed
    assert [row.free_energy for row in table] == pytest.approx([row.free_energy for row in unbroken], abs=1e-6)


@pytest.mark.slow
def test_the_band_of_hydrogen_exchange_resumes_to_a_symmetric_saddle_point():
    for name, middle in ("a.xyz", 0.8), ("b.xyz", 1.9):
        Atoms("H3", [(0, 0, 0), (middle, 0, 0), (2.8, 0, 0)]).write(name)
    flags = *FLAGS, "--images", "1", "--fix", "0,2", "--fmax", "1e-3", "--checkpoint", "s", "--json", "n.json"
    assert execute(["neb", "a.xyz", "b.xyz", *flags, "--steps", "0"]) == 3
    assert execute(["resume", "s", "--steps", "30", "--json", "n.json"]) == 0
    found, path = read("n.json"), ase.io.read("a.neb.extxyz", ":")
    assert len(path) == 3 and found["saddle_image"] == 1 and found["magnetic_moment_bohr_magneton"] > 0.99
    assert path[1].get_distance(0, 1) == pytest.approx(1.4, abs=0.02)
    assert found["barrier_ha"] == pytest.approx(found["free_energy_ha"] - found["path_energies_ha"][0], abs=1e-5)
