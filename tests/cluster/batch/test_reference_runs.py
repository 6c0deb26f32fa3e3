"""The command line against SPARC's result, on Slurm and across hosts that share no files."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from dasksparc.pseudo.library import spms_folder

pytestmark = pytest.mark.system

DASKSPARC = Path(sys.executable).with_name("dasksparc")
SUBNET = "10.77.0"  # exists only inside the test's own namespaces, which have no route out


def assert_agrees(path, expected):
    result = json.loads(path.read_text())
    assert result["converged"]
    assert result["free_energy_ha"] == pytest.approx(expected["free_energy_ha"], abs=1e-5 * len(result["symbols"]))
    np.testing.assert_allclose(result["forces_ha_bohr"], expected["forces_ha_bohr"], rtol=0, atol=1e-4)


def test_a_run_on_slurm_outlives_its_cancelled_jobs(slurm, reference_case, tmp_path, until):
    inpt, expected = reference_case("h2o")
    (tmp_path / "slurm.yaml").write_text(
        "system: slurm\ncores: 1\nmemory: 4 GB\nwalltime: 00:10:00\njobs: 2\nhost: 127.0.0.1\ndashboard_address: 0\n"
    )
    command = [DASKSPARC, "run", inpt, "--cluster", "slurm.yaml", "--json", "result.json", "--worker-timeout", "60"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as run:
        try:
            assert any(line.split()[:1] == ["2"] for line in run.stdout), "there was no second iteration"
            # Both, so that the run cannot finish before a replacement has started.
            first_jobs = slurm()
            subprocess.run(["scancel", *first_jobs], check=True)
            until(lambda: set(slurm("running")) - set(first_jobs), 30)
            run.communicate(timeout=120)
        finally:
            run.terminate()
    assert run.returncode == 0
    assert len(first_jobs) == 2
    assert_agrees(tmp_path / "result.json", expected)
    until(lambda: not slurm("pending,running,completing"), 10)
    assert not list(tmp_path.rglob("key.pem"))


@pytest.fixture
def hosts():
    """Three network namespaces, at SUBNET.1 to SUBNET.3, joined by a bridge in the first."""

    def ip(arguments):
        subprocess.run(["ip", *arguments.split()], check=True)

    names = [f"dasksparc-{os.getpid()}-{number}" for number in (1, 2, 3)]
    with ExitStack() as undo:
        for number, name in enumerate(names, 1):
            ip(f"netns add {name}")
            undo.callback(ip, f"netns delete {name}")
            if number == 1:
                ip(f"-n {name} link add net type bridge")
            else:
                ip(f"-n {names[0]} link add port{number} type veth peer name net netns {name}")
                ip(f"-n {names[0]} link set port{number} master net up")
            ip(f"-n {name} address add {SUBNET}.{number}/24 dev net")
            ip(f"-n {name} link set net up")
            ip(f"-n {name} link set lo up")
        yield names


def test_workers_on_other_hosts_need_none_of_the_clients_files(hosts, reference_case, tmp_path, until):
    inpt, expected = reference_case("h2o")
    address = f"tcp://{SUBNET}.1:8786"
    private = [spms_folder(), Path(__file__).parents[2] / "reference", tmp_path]
    hide = "".join(f"mount -t tmpfs none {shlex.quote(str(folder))}; " for folder in private)

    with ExitStack() as undo:

        def start(number, role, *arguments):
            """`ip netns exec` gives each command its own mounts, so the empty folders are this process's alone."""
            script = f'set -e; {hide} cd {shlex.quote(str(tmp_path))}; TMPDIR=$PWD exec "$@"'
            dask = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, "--host", f"{SUBNET}.{number}"]
            dask += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            log = tmp_path / f"host{number}.log"
            command = ["ip", "netns", "exec", hosts[number - 1], "sh", "-c", script, "-", *dask]
            process = undo.enter_context(subprocess.Popen(command, stderr=undo.enter_context(log.open("w"))))
            undo.callback(process.kill)
            return process, log

        scheduler, log = start(1, "scheduler", "--port", "8786")
        workers = [start(number, "worker", address, "--nthreads", "1", "--no-nanny")[0] for number in (2, 3)]
        until(lambda: log.read_text().count("Register worker") == 2)
        for process in scheduler, *workers:
            root = f"/proc/{process.pid}/root"
            assert Path(f"{root}{DASKSPARC}").exists()
            assert not Path(f"{root}{inpt}").exists()
            assert not os.listdir(f"{root}{spms_folder()}")

        command = [DASKSPARC, "run", inpt, "--scheduler", address, "--json", "result.json"]
        subprocess.run(["ip", "netns", "exec", hosts[0], *command], cwd=tmp_path, check=True, timeout=120)

    assert_agrees(tmp_path / "result.json", expected)
    for host in hosts[1:]:
        [link] = json.loads(subprocess.check_output(["ip", "-n", host, "-json", "-stats", "link", "show", "net"]))
        assert link["stats64"]["tx"]["bytes"] > 10**6, "this worker took no part"


def test_the_cluster_example_runs(tmp_path):
    example = Path(__file__).parents[3] / "examples" / "cluster.py"
    output = subprocess.check_output([sys.executable, example], cwd=tmp_path, text=True, timeout=120)
    assert "Electronic energy: -76.3" in output
