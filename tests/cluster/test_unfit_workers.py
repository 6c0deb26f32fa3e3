"""Workers that cannot do the job, and clusters that have yet to start theirs."""

import gc
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.cluster.pool import WorkerPool, WorkersLostError
from dasksparc.errors import ClusterError, InputError
from dasksparc.events import Iteration, Notice

PACKAGE = Path(dasksparc.__file__).parent


@contextmanager
def stranger(farm, folder, until, prelude="pass"):
    """A worker that imports from `folder` first."""
    code = f"import sys; {prelude}; from distributed.cli.dask_worker import main; main()"
    command = [sys.executable, "-c", code, farm.scheduler.address, "--name", "stranger", "--nthreads", "1",
               "--no-nanny", "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL) as worker:
        try:
            until(lambda: "stranger" in farm.names)
            yield
        finally:
            worker.kill()
    until(lambda: "stranger" not in farm.names)


def test_a_worker_without_dasksparc_stops_the_run_before_any_work(farm, tmp_path, until):
    with (
        stranger(farm, tmp_path, until, "sys.modules['dasksparc'] = None"),
        pytest.raises(ClusterError, match=r"Worker tcp://127.0.0.1:\d+ has no dasksparc. Install the same"),
    ):
        farm.run()
    assert not farm.done


@pytest.mark.parametrize("file", ["checkpoint/nodes.py", "physics/grid/mesh.py"])
def test_so_does_one_with_other_code(file, farm, tmp_path, until):
    copy = shutil.copytree(PACKAGE, tmp_path / "dasksparc", ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / file).open("a") as source:
        source.write("CHANGED = True\n")
    with stranger(farm, tmp_path, until), pytest.raises(ClusterError, match="another version of dasksparc. Install"):
        farm.run()
    assert not farm.done


def test_a_task_that_runs_out_of_memory_names_the_remedy(client):
    with pytest.raises(ClusterError, match="ran out of memory.*Use more workers"):
        WorkerPool(client, print, 0).gather([], also=[client.submit(np.empty, 2**56)])


def test_a_step_that_ends_in_a_stored_error_lets_go_of_its_results(client, until):
    def cut_off():
        raise ConnectionError

    def step():
        futures = [client.submit(cut_off, key="cut-off"), client.submit(int, key="beside-it")]
        WorkerPool(client, print, 0).gather(futures)

    with suppress(WorkersLostError):
        step()
    gc.collect()
    until(lambda: not {"cut-off", "beside-it"} & client.futures.keys())


def test_workers_with_too_little_memory_are_refused_before_any_work(farm):
    farm.staff(0)
    farm.hire(memory_limit="2 GB")
    with pytest.raises(InputError, match="need about .* on each of 1 worker.*which have 1.86 GiB. Use more workers"):
        farm.run(vacuum=100)
    assert not farm.done


@pytest.mark.parametrize(("needed", "error", "message"), [
    (3, ClusterError, "The 1 worker.* too little memory.* None came"),
    (4, InputError, "3 are too few"),
])
def test_a_run_waits_for_more_memory_only_if_its_cluster_will_have_enough(client, monkeypatch, needed, error, message):
    def check(workers, threads, memory):
        if workers < needed:
            raise InputError(f"{workers} are too few")

    monkeypatch.setattr(client.cluster, "most_workers", 3, raising=False)
    pool = WorkerPool(client, print, 0)
    with pytest.raises(error, match=message):
        pool.wait_for_workers(check, lambda: None)
    assert client.get_metadata(["dasksparc", "threads", pool.run], 0) == (6 if needed == 3 else 0)
    pool.want(0)


def test_an_adaptive_dask_cluster_with_no_workers_starts_one(water):
    events = []
    with local_client(threads=1) as client:
        client.cluster.scale(0)
        client.sync(client.cluster._correct_state)

        def adapt(event):
            events.append(event)
            if isinstance(event, Notice) and event.kind == "waiting":
                client.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=10**6)

        dasksparc.ground_state(water, client=client, callback=adapt, spacing=0.5, vacuum=4, max_iterations=1,
                               worker_timeout=60)
    assert [event.text.partition(".")[0] for event in events if getattr(event, "kind", "") == "waiting"] == [
        "There are no workers yet"
    ]
    assert any(isinstance(event, Iteration) for event in events)
