"""A run that is warned of its job's end."""

import signal
import time

import pytest
from ase import Atoms

import dasksparc
from dasksparc.checkpoint import read_store, walltime
from dasksparc.events import Iteration, ListStarted, Started
from dasksparc.tasks.side_by_side.dispatch import Dispatcher

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")

HYDROGEN = Atoms("H2", [(0, 0, 0), (0.8, 0, 0)])


@pytest.fixture(autouse=True)
def new_process_in_no_job(monkeypatch):
    monkeypatch.setattr(walltime.WallTime, "advanced", False)
    for name in "SLURM_JOB_ID", "SLURM_JOB_END_TIME":
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def keywords(client, tmp_path):
    return {"spacing": 0.5, "vacuum": 4, "client": client, "checkpoint": tmp_path / "h2.zarr", "checkpoint_every": 1e6}


def warning_at(kind, number=None, then_busy=0):
    def callback(event):
        if isinstance(event, kind) and getattr(event, "number", None) == number:
            signal.raise_signal(signal.SIGUSR1)
            time.sleep(then_busy)

    return callback


def test_it_ends_its_iteration_saves_all_and_later_goes_on(keywords):
    with pytest.raises(SystemExit, match="75"):
        dasksparc.ground_state(HYDROGEN, callback=warning_at(Iteration, 2), **keywords)
    saved = read_store(keywords["checkpoint"])
    assert (saved.status, saved.iterations, saved.orbitals_lag) == ("stopped", 2, False)
    assert signal.getsignal(signal.SIGUSR1) is signal.SIG_DFL

    whole = dasksparc.ground_state(HYDROGEN, **keywords | {"checkpoint": None, "checkpoint_every": None})
    warned = []

    def last(event):  # with only the forces left, it does not stop
        if isinstance(event, Iteration) and event.residual < whole.settings["tolerance"]:
            warned.append(event.number)
            signal.raise_signal(signal.SIGUSR1)

    resumed = dasksparc.ground_state(HYDROGEN, callback=last, **keywords)
    assert resumed.converged and warned == [len(resumed.scf_history)]
    assert resumed.free_energy == pytest.approx(whole.free_energy, abs=1e-6)


def test_without_time_for_that_it_keeps_the_last_whole_iteration(keywords, monkeypatch):
    monkeypatch.setattr(walltime, "seconds_left", lambda: 0.1)
    with pytest.raises(SystemExit, match="75"):
        dasksparc.ground_state(HYDROGEN, callback=warning_at(Iteration, 2, then_busy=60), **keywords)
    saved = read_store(keywords["checkpoint"])
    assert (saved.status, saved.iterations, saved.orbitals_lag) == ("stopped", 2, True)


def test_a_job_that_saved_nothing_new_fails_and_so_is_not_requeued(keywords, monkeypatch):
    monkeypatch.setattr(walltime, "seconds_left", lambda: 0.1)
    with pytest.raises(dasksparc.CheckpointError, match="before any new work was saved"):
        dasksparc.ground_state(HYDROGEN, callback=warning_at(Started, then_busy=60), **keywords)


def test_a_list_saves_what_is_under_way(keywords, monkeypatch):
    with pytest.raises(dasksparc.CheckpointError, match="before any new work was saved"):
        dasksparc.run_many([HYDROGEN], callback=warning_at(ListStarted), **keywords)
    monkeypatch.setattr(Dispatcher, "next_ending", lambda self: signal.raise_signal(signal.SIGUSR1))
    with pytest.raises(SystemExit, match="75"):
        dasksparc.run_many([HYDROGEN], **keywords)
    [saved] = map(read_store, keywords["checkpoint"].glob("calculations/*.zarr"))
    assert (saved.status, saved.iterations > 0, saved.orbitals_lag) == ("stopped", True, False)


@pytest.mark.parametrize("answer, seconds", [
    ("7 9:58", 598), ("8 0:05\\n7 1-02:00:03", 93603), ("7 UNLIMITED", None), ("", None),
])
def test_the_time_left_is_slurms(answer, seconds, tmp_path, monkeypatch):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\nprintf '{answer}\\n'\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert walltime.seconds_left() == seconds
