"""Whole runs inside one job of a real Slurm, with the script that is shipped."""

import json
import subprocess
import sys

import pytest
from ase import Atoms

import dasksparc
from dasksparc.checkpoint import read_store

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")]

HYDROGEN = Atoms("H2", [(0, 0, 0), (0.8, 0, 0)])
LOSES_A_NODE = """
import json, os, subprocess, time
import dasksparc
from ase.io import read

def fail_node(event):
    if isinstance(event, dasksparc.events.Iteration) and event.number == 2:
        subprocess.run("scontrol update nodename=node2 state=down reason=test".split(), check=True)
        while len(client.nthreads()) > 1:
            time.sleep(0.1)

with dasksparc.start_allocation(dashboard_address=0) as client:
    workers = [(address.split(":")[0], worker["nthreads"], worker["memory_limit"])
               for address, worker in client.scheduler_info()["workers"].items()]
    arenas = list(client.run(os.getenv, "MALLOC_ARENA_MAX").values())
    result = dasksparc.ground_state(read("h2.xyz"), spacing=0.5, vacuum=4, callback=fail_node)
    print(json.dumps([workers, arenas, result.free_energy]), file=open("found.json", "w"))
raise SystemExit(3)
"""


@pytest.fixture
def submit(slurm, cluster_configs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    HYDROGEN.write("h2.xyz")

    def sbatch(options, *command):
        words = ["sbatch", "--parsable", "--nodes=2", "--mem=2G", "--time=30", *options.split(),
                 cluster_configs / "slurm-job.sh", sys.executable, *command]
        job = subprocess.check_output(words, text=True).strip()
        log = tmp_path / f"dasksparc-{job}.log"
        return job, lambda: log.read_text() if log.exists() else ""

    return sbatch


def record(job):
    return subprocess.check_output(["scontrol", "show", "job", job], text=True)


def test_a_job_saves_requeues_and_resumes(submit, slurm, until, client, tmp_path):
    command = ("-m dasksparc run h2.xyz --spin 2 --spacing 0.5 --vacuum 4 --allocation "
               "--dashboard-address 0 --checkpoint h2.zarr --json h2.json")
    job, log = submit("--ntasks=3 --ntasks-per-node=2 --cpus-per-task=1", *command.split())
    until(lambda: "part 1" in log())
    subprocess.run(["scancel", "--batch", "--signal=USR1", job], check=True)  # Slurm's own timer ticks only every 30 s
    until(lambda: "Requeueing" in log() and slurm("pending") or not slurm("pending,running,completing"), 180)

    assert "Restarts=1" in record(job), log()
    saved = read_store("h2.zarr")
    assert (saved.status, saved.orbitals_lag, saved.iterations > 0) == ("stopped", False, True)
    assert not list(tmp_path.glob("h2.zarr/writer-*"))  # which would keep another node waiting
    assert not (tmp_path / "h2.json").exists()

    whole = dasksparc.ground_state(HYDROGEN, spin=2, spacing=0.5, vacuum=4, client=client)
    subprocess.run(["scontrol", "update", f"jobid={job}", "starttime=now"], check=True)  # and not in two minutes
    until(lambda: not slurm("pending,running,completing"), 180)

    assert {"JobState=COMPLETED", "Restarts=1", "ExitCode=0:0"} <= set(record(job).split()), log()
    assert f"resumes after {saved.iterations} iteration" in log()
    assert "made anew" not in log() and "have ended" not in log()
    found = json.loads((tmp_path / "h2.json").read_text())
    assert found["free_energy_ha"] == pytest.approx(whole.free_energy, abs=2e-6)


def test_a_script_outlives_a_node_and_gives_the_job_its_exit_code(submit, slurm, until, client, tmp_path):
    job, log = submit("--cpus-per-task=2", "-c", LOSES_A_NODE)
    whole = dasksparc.ground_state(HYDROGEN, spacing=0.5, vacuum=4, client=client)
    until(lambda: not slurm("pending,running,completing"), 180)

    assert {"Restarts=0", "ExitCode=3:0"} <= set(record(job).split()), log()
    workers, arenas, energy = json.loads((tmp_path / "found.json").read_text())
    assert (workers, arenas) == (2 * [["keyed", 2, 2 * 2**30]], ["1", "1"])
    assert energy == pytest.approx(whole.free_energy, abs=2e-6)
