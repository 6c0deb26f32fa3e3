"""What is never written to: other people's folders, other calculations' stores, and a store that has a writer."""

import os
import subprocess
import sys
import threading
import time
from subprocess import PIPE

import pytest
from ase import Atoms

import dasksparc
from dasksparc.checkpoint import lock, read_store
from dasksparc.checkpoint.store import Store
from dasksparc.cli import execute
from dasksparc.errors import CheckpointError, InputError

pytestmark = pytest.mark.usefixtures("no_cluster")


@pytest.mark.parametrize("name, text", [("thesis.tex", "years of work"), ("checkpoints/00000001/weights", "1 2 3"),
                                        ("zarr.json", '{"zarr_format": 3, "node_type": "group", "attributes": {}}')])
def test_a_foreign_folder_is_left_alone(run, tmp_path, contents, name, text):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="not a dasksparc checkpoint store"):
        run(checkpoint=tmp_path, client=None)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


@pytest.mark.parametrize("name, words", [("file", "Not a directory"), ("file/run.zarr", "Not a directory"),
                                         ("no/such/run.zarr", "Cannot write")])
def test_a_path_that_cannot_be_a_store_is_refused(run, tmp_path, name, words):
    (tmp_path / "file").write_text("text")
    with pytest.raises(InputError, match=words):
        run(checkpoint=tmp_path / name, client=None)
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize("change, words", [({"spacing": 0.45}, "the grid"), ({"smearing": 0.01}, "0.001 there"),
                                           ({"charge": 2}, "charge"), ({"atoms": Atoms("He")}, "H2O there, He here")])
def test_another_calculations_store_is_refused_with_the_difference(run, killed, contents, change, words):
    before = contents(killed)
    with pytest.raises(InputError, match=f"another calculation.*{words}"):
        run(checkpoint=killed, client=None, **change)
    assert contents(killed) == before


def test_other_positions_or_other_bytes_of_a_potential_are_another_calculation(run, killed, water, tmp_path):
    (tmp_path / "H.psp8").write_bytes(read_store(killed).problem.potentials[1].source + b"\n")
    with pytest.raises(InputError, match="differs in the potentials"):
        run(checkpoint=killed, client=None, pseudo={"H": tmp_path / "H.psp8"})
    water.positions[0, 0] += 1e-4
    with pytest.raises(InputError, match="differs in the positions"):
        run(water, checkpoint=killed, client=None)


def test_a_missing_or_empty_store_cannot_be_resumed(tmp_path, capsys):
    assert execute(["resume", str(tmp_path / "typo.zarr")]) == 2
    assert execute(["info", str(tmp_path)]) == 2
    assert "There is no store" in capsys.readouterr().err
    with pytest.raises(InputError, match="no checkpoint yet"):
        dasksparc.resume(tmp_path)
    assert not os.listdir(tmp_path)


def test_a_second_writer_is_refused_until_the_first_is_killed(killed):
    code = "import sys; from dasksparc.checkpoint.store import Store; Store(sys.argv[1]).claim(print); print(); input()"
    with subprocess.Popen([sys.executable, "-uc", code, killed], stdin=PIPE, stdout=PIPE) as first:
        first.stdout.readline()
        assert read_store(killed).status == "running"
        with pytest.raises(InputError, match=f"being written by process {first.pid}"):
            dasksparc.resume(killed)
        first.kill()
    assert read_store(killed).status == "killed"
    Store(killed).claim(pytest.fail).release()
    assert not lock.claims(killed)


def test_of_writers_that_start_together_at_most_one_gets_the_store(tmp_path):
    for _ in range(20):
        winners, gate = [], threading.Barrier(4)

        def contend(winners=winners, gate=gate):
            gate.wait()
            try:
                winners.append(lock.Lock(tmp_path, print))
            except InputError:
                return

        threads = [threading.Thread(target=contend) for _ in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert len(winners) <= 1
        for winner in winners:
            winner.release()


@pytest.fixture
def remote_writer(killed, monkeypatch):
    """A writer whose process this one cannot see."""
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(lock, "_machine", lambda: "0" * 8)
        writer = Store(killed).claim(print)
    yield writer
    writer.release()


def test_a_writer_on_another_machine_is_known_by_its_heartbeat(killed, remote_writer):
    assert read_store(killed).live
    with pytest.raises(InputError, match="being written by"):
        dasksparc.resume(killed)
    assert remote_writer.held


def test_a_silent_writer_on_another_machine_loses_the_store_and_cannot_write_again(killed, remote_writer, monkeypatch):
    remote_writer._released.set()
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.2)
    time.sleep(0.3)
    said = []
    successor = Store(killed).claim(said.append)
    assert "Waiting up to" in said[0]
    with pytest.raises(CheckpointError, match="taken .* over"):
        Store(killed).commit({}, {}, remote_writer)
    assert Store(killed).numbers() == [5, 4]
    successor.release()


def test_a_newer_format_is_refused_and_not_mistaken_for_damage(killed, run, contents):
    path = killed / "checkpoints/00000005/zarr.json"
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    before = contents(killed)
    with pytest.raises(InputError, match="version 2 .* Upgrade"):
        run(checkpoint=killed, client=None)
    assert contents(killed) == before
