"""Suspended runs, frozen schedulers and paused workers: each is named, and none is waited on for ever."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from distributed import Client, Status

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.cli import execute
from dasksparc.cluster.connection import local_client
from dasksparc.errors import ClusterError
from dasksparc.events import Iteration, Notice
from dasksparc.graphs.engine import Engine

COMMAND = [sys.executable, "-u", "-m", "dasksparc", "run", "--spacing", "0.5", "--vacuum", "4"]
CLUSTER = """
import time
from distributed import Scheduler, SpecCluster, Worker
here = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
cluster = SpecCluster({0: {"cls": Worker, "options": here | {"nthreads": 1}}},
                      {"cls": Scheduler, "options": here | {"port": 0}}, silence_logs=50)
print(cluster.scheduler_address, flush=True)
time.sleep(600)
"""


@contextmanager
def started(command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def read_an_iteration(run):
    assert any(line.split()[:1] == ["2"] for line in run.stdout)


@pytest.fixture(scope="module")
def distant_cluster():
    with started([sys.executable, "-c", CLUSTER]) as process:
        process.address = process.stdout.readline().strip()
        yield process


@pytest.fixture
def distant(distant_cluster):
    """A scheduler in a process of its own, which a test may freeze."""
    yield distant_cluster
    distant_cluster.send_signal(signal.SIGCONT)


@pytest.fixture
def hasty(monkeypatch):
    """Silence is remarked on after half a second."""
    for name, seconds in {"POLL_SECONDS": 0.05, "REMARKABLE": 0.5, "LEAST_SILENCE": 2, "MOST_SILENCE": 60}.items():
        monkeypatch.setattr(f"dasksparc.cluster.calls.{name}", seconds)


@pytest.fixture
def xyz(water, tmp_path):
    water.write(path := tmp_path / "water.xyz")
    return str(path)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--workers", "1"]], ids=["embedded", "process"])
def test_a_run_that_is_suspended_for_longer_than_dask_waits_loses_no_worker(xyz, flags):
    """Dask waits for at least ten heartbeats, which is five seconds."""
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "1s"}
    with started([*COMMAND, xyz, "--worker-timeout", "1", *flags], env=environment, start_new_session=True) as run:
        read_an_iteration(run)
        os.killpg(run.pid, signal.SIGSTOP)
        time.sleep(6.5)
        os.killpg(run.pid, signal.SIGCONT)
        said = run.communicate(timeout=120)[0]
    assert run.returncode == 0 and "worker" not in said


def test_a_run_does_not_wait_for_an_embedded_worker_that_has_closed(water):
    with local_client(threads=1) as client:
        client.sync(client.cluster.workers[0].close)
        with pytest.raises(ClusterError, match="nothing will start them again"):
            dasksparc.ground_state(water, client=client, spacing=0.5, vacuum=4, worker_timeout=5)


@pytest.mark.slow
def test_a_frozen_scheduler_is_named_then_given_up_and_the_run_is_saved(distant, hasty, water, tmp_path):
    notices, store = [], tmp_path / "run.zarr"

    def freeze(event):
        if isinstance(event, Notice):
            notices.append(event.text)
        elif isinstance(event, Iteration):
            distant.send_signal(signal.SIGSTOP)

    with Client(distant.address, set_as_default=False) as client:
        with pytest.raises(ClusterError, match="silent for 10 s, so it is frozen or cut off.*resume"):
            dasksparc.ground_state(water, client=client, callback=freeze, checkpoint=store, spacing=0.5, vacuum=4,
                                   worker_timeout=10)
        distant.send_signal(signal.SIGCONT)
    assert any("The scheduler has not answered" in text for text in notices)
    assert read_store(store).iterations == 1


@pytest.mark.slow
def test_a_run_goes_on_when_its_scheduler_thaws(distant, hasty, water, undisturbed):
    notices = []

    def freeze_and_thaw(event):
        if isinstance(event, Iteration) and event.number == 2:
            distant.send_signal(signal.SIGSTOP)
        elif isinstance(event, Notice):
            notices.append(event.text)
            distant.send_signal(signal.SIGCONT)

    with Client(distant.address, set_as_default=False) as client:
        result = dasksparc.ground_state(water, client=client, callback=freeze_and_thaw, spacing=0.5, vacuum=4)
    assert "The scheduler answers again." in notices
    assert result.free_energy == pytest.approx(undisturbed.free_energy, abs=3e-6)


@pytest.mark.slow
def test_a_scheduler_that_is_frozen_from_the_start_is_given_up(distant, xyz, monkeypatch, capsys):
    monkeypatch.setattr("dasksparc.cluster.connection.CONNECT_SECONDS", 0.2)
    distant.send_signal(signal.SIGSTOP)
    assert execute([*COMMAND[4:], xyz, "--scheduler", distant.address]) == 4
    assert f"No scheduler answers at {distant.address}" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_ends_a_run_whose_scheduler_is_frozen(distant, xyz, tmp_path, number):
    flags = ["--scheduler", distant.address, "--checkpoint", tmp_path / "run.zarr", "--tolerance", "1e-12"]
    with started([*COMMAND, xyz, *flags], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as run:
        read_an_iteration(run)
        distant.send_signal(signal.SIGSTOP)
        time.sleep(0.5)
        run.send_signal(number)
        said = run.communicate(timeout=40)[0]
    assert run.returncode == 128 + number and "dasksparc resume" in said and "Traceback" not in said


def set_status(client, status, workers=None):
    """What Dask's memory monitor does, which is stopped so that it does not undo it."""

    def change(dask_worker):
        if monitor := dask_worker.periodic_callbacks.get("memory_monitor"):
            monitor.stop()
        dask_worker.status = status

    client.run(change, workers=workers)


def test_paused_workers_are_reported_as_paused(water, until):
    with local_client(threads=1) as client:
        set_status(client, Status.paused)
        until(lambda: not client.cluster.scheduler.running)
        with pytest.raises(ClusterError, match="Dask has paused 1 worker.*memory.*PAUSE=False") as caught:
            dasksparc.ground_state(water, client=client, spacing=0.5, vacuum=4, worker_timeout=0)
    assert "no workers" not in str(caught.value) and "reach the scheduler" not in str(caught.value)


@pytest.mark.slow
def test_a_step_that_is_stuck_on_a_paused_worker_goes_on_without_it(farm, undisturbed, monkeypatch):
    farm.staff(2)
    [stuck, _], sweep = sorted(farm.scheduler.workers), Engine.sweep

    def pause_unseen(engine, *arguments):
        """The scheduler learns of it only after it has handed out the tasks."""
        if farm.iteration == 2 and not farm.said("paused"):
            def later(dask_worker):
                dask_worker.periodic_callbacks["memory_monitor"].stop()
                dask_worker.state.running = False
                dask_worker.loop.call_later(0.3, setattr, dask_worker, "status", Status.paused)

            farm.client.run(later, workers=[stuck])
        return sweep(engine, *arguments)

    monkeypatch.setattr(Engine, "sweep", pause_unseen)
    farm.client.sync(farm.scheduler.extensions["stealing"].stop)
    try:
        result = farm.run(worker_timeout=1)
    finally:
        farm.kill([farm.scheduler.workers[stuck].name])
    assert farm.said("Dask has paused 1 worker") and farm.said("paused by Dask for lack of memory; the run goes on")
    assert not farm.said("was lost") and not farm.said("left")
    assert result.free_energy == pytest.approx(undisturbed.free_energy, abs=3e-6)
