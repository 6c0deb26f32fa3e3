import os
import signal
import socket
import stat
import subprocess
import sys
import warnings

import dask
import psutil
import pytest
from distributed import Client

from dasksparc import ground_state
from dasksparc.cluster.batch import start_cluster
from dasksparc.errors import ClusterError, DaskSparcWarning, InputError


@pytest.fixture
def config(tmp_path):
    quiet = {"dashboard": False, "dashboard_address": 0, "log_directory": str(tmp_path / "job logs")}
    return {"system": "local", "cores": 1, "memory": "2GB"} | quiet


@pytest.fixture
def waiting(config, commands, tmp_path):
    """A Slurm whose one job never starts. The file `queue` exists while it waits."""
    queue = tmp_path / "queue"
    commands(sbatch=f"echo 7,PD > {queue}; echo 7", squeue=f"cat {queue}; true", scancel=f"rm {queue}")
    return config | {"system": "slurm", "walltime": "1h", "host": "127.0.0.1"}


def test_a_local_cluster_is_private_and_leaves_nothing_behind(config, tmp_path, until):
    def limits():
        return os.environ["OPENBLAS_NUM_THREADS"], dask.config.get("distributed.worker.memory")

    with start_cluster(config | {"maximum_jobs": 1}) as client:
        client.set_metadata(["dasksparc", "threads", "a run"], 1)
        client.wait_for_workers(1, timeout=60)
        [(address, (threads, memory))] = client.run(limits).items()
        assert address.startswith("tls://127.0.0.1:")
        assert (threads, memory["target"], memory["spill"], memory["pause"]) == ("1", False, False, False)

        [key] = tmp_path.rglob("key.pem")
        assert [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)] == [0o600, 0o700]
        with pytest.raises(OSError):
            Client(client.scheduler.address.replace("tls", "tcp"), timeout=0.3)

        shell = psutil.Process(int(client.cluster.supervisor.jobs[0].id))
        processes = [shell, *shell.children(recursive=True)]
        listening = {c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"}
        assert listening == {"127.0.0.1"} == {client.cluster.scheduler.http_server.address}
    assert not key.parent.exists()
    until(lambda: not any(p.is_running() and p.status() != "zombie" for p in processes), 10)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_refused_submission_becomes_the_clusters_failure(waiting, commands, until, monkeypatch):
    monkeypatch.setattr("dasksparc.cluster.batch.supervisor.ROUNDS", 1)
    commands(sbatch="echo 'invalid partition specified' >&2; exit 1")
    with start_cluster(waiting) as client:
        assert "invalid partition specified" in until(lambda: client.cluster.failure)


def test_a_run_that_waits_for_its_first_job_is_no_cause_for_a_warning(waiting, water):
    with start_cluster(waiting | {"cores": 4, "processes": 2, "maximum_jobs": 3}) as client, warnings.catch_warnings():
        warnings.simplefilter("error", DaskSparcWarning)
        assert client.cluster.most_workers == 6
        with pytest.raises(ClusterError, match="no workers yet. None came"):
            ground_state(water, client=client, worker_timeout=0)


def test_an_exception_cancels_the_jobs(waiting, tmp_path, until):
    with pytest.raises(ZeroDivisionError), start_cluster(waiting):
        until((tmp_path / "queue").exists)
        raise ZeroDivisionError
    assert not (tmp_path / "queue").exists()


@pytest.mark.parametrize(("ending", "codes"), [(signal.SIGTERM, {143}), (signal.SIGINT, {-2, 1})])
def test_a_script_without_a_with_block_cancels_its_jobs_on_a_signal(waiting, tmp_path, until, ending, codes):
    code = (
        "import signal, time; from dasksparc.cluster.batch import start_cluster;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"  # a background shell passes it on as ignored
        f"start_cluster({waiting}); print(flush=True); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as script:
        script.stdout.readline()
        until((tmp_path / "queue").exists)
        script.send_signal(ending)
        assert script.wait(30) in codes
    assert not (tmp_path / "queue").exists()
    assert not list(tmp_path.rglob("key.pem"))


def test_a_network_that_cannot_be_used_is_an_input_error(config, tmp_path):
    with pytest.raises(InputError, match="interface.*ib9.*lo"):
        start_cluster(config | {"interface": "ib9"})
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="cannot listen.*in use"):
        start_cluster(config | {"port": taken.getsockname()[1]})
    assert not list(tmp_path.rglob("key.pem"))


def test_a_log_directory_that_cannot_be_made_is_an_input_error(config, tmp_path):
    (tmp_path / "job logs").touch()
    with pytest.raises(InputError, match="Set log_directory"):
        start_cluster(config)
