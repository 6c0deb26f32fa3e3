"""The workers' part in a checkpoint, its cost, and real processes that are killed."""

import signal
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

import dasksparc
from dasksparc.checkpoint import arrays, read_store
from dasksparc.checkpoint import checkpointer as checkpointing
from dasksparc.checkpoint.store import Store
from dasksparc.cluster.connection import local_client
from dasksparc.events import Iteration, Notice

ROOT = Path(__file__).parents[2]


def test_only_workers_write_and_read_orbitals(killed, client, monkeypatch):
    threads = {"write_part": set(), "read": set()}

    def watch(name, function):
        def watched(path, *arguments):
            if path.name == "orbitals":
                threads[name].add(threading.current_thread())
            return function(path, *arguments)

        monkeypatch.setattr(arrays, name, watched)

    for name in threads:
        watch(name, getattr(arrays, name))
    dasksparc.resume(killed, client=client, max_iterations=5)
    assert all(used and threading.main_thread() not in used for used in threads.values())


def test_workers_that_cannot_see_the_store_cost_only_its_orbitals(whole, run, client, listener, tmp_path, monkeypatch):
    store, write_part = tmp_path / "unshared.zarr", arrays.write_part
    monkeypatch.setattr(arrays, "write_part", lambda _, *rest: write_part(tmp_path / "other host" / "orbitals", *rest))
    run(checkpoint=store, checkpoint_every=0, callback=(events := listener(3, lambda: True)))
    assert len(events.said("cannot see")) == 1
    assert read_store(store).orbitals is None and not list(store.glob("orbitals/0*"))
    assert not (tmp_path / "other host").exists()
    assert whole.matches(dasksparc.resume(store, client=client))


def test_losing_every_worker_saves_and_then_reloads_the_stored_orbitals(whole, killed, listener):
    with local_client(threads=2) as client:
        cluster, events, waiting = client.cluster, listener(), []

        def lose_and_replace(event):
            events(event)
            if isinstance(event, Iteration) and event.number == 5:
                cluster.sync(cluster.workers[0].close)
            if isinstance(event, Notice) and events.said("no workers") and event.kind == "checkpoint" and not waiting:
                waiting.append(read_store(killed))
                cluster.scale(2)

        result = dasksparc.resume(killed, client=client, callback=lose_and_replace, worker_timeout=30)
    assert len(waiting[0].state.records) == 5 and waiting[0].orbitals_lag
    assert events.said(f"{whole.result.eigenvalues.shape[1]} come from the checkpoint, and 0 are made anew")
    assert whole.matches(result) and len(result.scf_history) <= len(whole.result.scf_history) + 1


@pytest.mark.parametrize("cost", [0.01, 2.0, 50.0])
def test_the_default_interval_keeps_saving_under_a_twentieth_of_the_run(killed, monkeypatch, cost):
    clock, saves, found = SimpleNamespace(now=0.0), [], read_store(killed)
    monkeypatch.setattr(checkpointing, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def slow_save(solver, started):
        saves.append(clock.now)
        clock.now += cost

    checkpointer = checkpointing.StoreCheckpointer(killed, None, *found.calculation())
    monkeypatch.setattr(checkpointer, "_save", slow_save)
    for _ in range(10_000):
        clock.now += 1.0
        checkpointer.offer(found)
    assert (len(saves) + 1) * cost < 0.05 * clock.now
    assert clock.now - saves[-1] < 60 * cost + 11 and saves[0] < 11


@pytest.mark.slow
def test_runs_killed_at_random_moments_resume_to_the_same_energy():
    command = [sys.executable, ROOT / "benchmarks/kills.py", "--kills", "3"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_sigterm_makes_the_command_save_and_the_same_command_resumes(tmp_path):
    store = tmp_path / "my run.zarr"
    command = [sys.executable, "-m", "dasksparc", "run", ROOT / "examples/water.xyz", "--spacing", "0.3",
               "--checkpoint", store]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if line.startswith("  2 "))
        process.terminate()
        errors = process.communicate()[1]
    assert process.returncode == 128 + signal.SIGTERM and f"dasksparc resume '{store}'" in errors
    assert Store(store).newest() == 2 and (count := read_store(store).iterations) >= 2
    again = subprocess.run(command, capture_output=True, text=True)
    assert again.returncode == 0 and f"resumes after {count} iteration" in again.stdout


@pytest.mark.slow
def test_the_restart_example_runs():
    done = subprocess.run([sys.executable, ROOT / "examples/restart.py"], capture_output=True, text=True)
    assert done.returncode == 0 and "Read back after 0 more" in done.stdout, done.stderr
