import subprocess
import urllib.request

import numpy as np
import pytest
from distributed import wait

from dasksparc.cluster.batch import start_cluster

pytestmark = pytest.mark.system


@pytest.fixture
def config(slurm, tmp_path):
    job = {"system": "slurm", "cores": 1, "memory": "2GB", "walltime": "10min"}
    return job | {"host": "127.0.0.1", "dashboard_address": 0, "log_directory": str(tmp_path / "job logs")}


def test_data_outlives_an_expiring_job_of_several_processes(config, slurm, until):
    with start_cluster(config | {"cores": 2, "processes": 2, "walltime": "1min", "retire_before": "20s"}) as client:
        client.wait_for_workers(2, timeout=60)
        [first_job], first_workers = slurm(), set(client.nthreads())
        blocks = client.scatter([np.full(1000, 1.0), np.full(1000, 2.0)])  # these cannot be computed again
        wait(blocks)
        until(lambda: not first_workers & set(client.nthreads()) and first_job not in slurm(), 50)
        assert len(client.nthreads()) == 2
        assert [block.sum() for block in client.gather(blocks)] == [1000, 2000]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(client.dashboard_link) as page:
            assert b"Dask" in page.read()
    until(lambda: not slurm("pending,running,completing"), 10)


def test_a_job_cancelled_while_it_waits_is_replaced(config, slurm, until):
    with start_cluster(config | {"job_extra_directives": ["--hold"], "dashboard": False}):
        [first] = until(slurm)
        subprocess.run(["scancel", first], check=True)
        assert until(slurm, 20) != [first]
    assert not slurm()


def test_jobs_that_die_at_once_end_in_a_failure_with_their_log(config, slurm, until):
    with start_cluster(config | {"python": "/no/such/python", "dashboard": False}) as client:
        assert "/no/such/python: No such file" in until(lambda: client.cluster.failure)
    assert not slurm()


@pytest.mark.parametrize("name", ["it's \"100%j\" no#1", "back\\slash 5%"])
def test_a_job_in_a_folder_with_an_odd_name_starts_and_logs_there(config, slurm, until, tmp_path, name):
    folder = tmp_path / name
    odd = {"log_directory": str(folder), "local_directory": str(folder), "dashboard": False}
    with start_cluster(config | odd) as client:
        client.wait_for_workers(1, timeout=60)
        [log] = folder.glob("*.log")
        assert until(lambda: "Registered to" in log.read_text())
    assert list(tmp_path.iterdir()) == [folder]


def test_a_users_filters_neither_hide_nor_spare_a_job(config, slurm, until, monkeypatch):
    for name in "SQUEUE_NAMES", "SCANCEL_NAME":
        monkeypatch.setenv(name, "another")
    with start_cluster(config | {"job_extra_directives": ["--hold"], "dashboard": False}) as client:
        [job] = until(lambda: list(client.cluster.supervisor.jobs))
        assert client.cluster.supervisor.queue.started() == {job.id: False}
    monkeypatch.delenv("SQUEUE_NAMES")
    assert not slurm()
