"""What needs no Slurm: reading an allocation, restarting its steps, and the job script's decisions."""

import json
import os
import signal
import subprocess
import sys

import pytest

import dasksparc
from dasksparc.cli import execute
from dasksparc.cluster.batch import nodes, steps
from dasksparc.cluster.batch.nodes import Node

GIB = 2**30


@pytest.fixture(autouse=True)
def outside_any_job(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)


@pytest.fixture
def job(commands, monkeypatch):
    def enter(**variables):
        commands(scontrol="printf 'a\\nb\\nc\\n'", srun="echo 'no such node' >&2; exit 1")
        for name, value in ({"JOB_ID": 7, "JOB_NODELIST": "a,b,c", "JOB_CPUS_PER_NODE": "8(x2),4"} | variables).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return enter


@pytest.mark.parametrize("variables, expected", [
    ({"NTASKS": 5, "TASKS_PER_NODE": "2(x2),1", "CPUS_PER_TASK": 3, "MEM_PER_NODE": 8192},
     [(2, 3, 4), (2, 3, 4), (1, 3, 8)]),
    ({"NTASKS": 6, "TASKS_PER_NODE": "2(x3)", "MEM_PER_CPU": 1024}, [(2, 4, 4), (2, 4, 4), (2, 2, 2)]),
    ({"TASKS_PER_NODE": "8(x2),4", "MEM_PER_NODE": 0}, [(1, 8, 16), (1, 8, 16), (1, 4, 16)]),  # whole nodes
    ({"NTASKS": 1, "STEP_NUM_TASKS": 1, "TASKS_PER_NODE": 1}, [(1, 8, 16), (1, 8, 16), (1, 4, 16)]),  # srun --pty
])
def test_threads_and_memory_are_the_jobs(job, monkeypatch, variables, expected):
    monkeypatch.setattr(nodes, "MEMORY_LIMIT", 16 * GIB)
    job(**variables)
    assert [(node.workers, node.threads, node.memory / GIB) for node in nodes.allocated_nodes()] == expected


@pytest.mark.parametrize("words, cause", [
    ("run h2.xyz --allocation", "in no Slurm job"),
    ("run h2.xyz o2.xyz --allocation", "in no Slurm job"),
    ("resume h2.zarr --allocation", "in no Slurm job"),
    ("md h2.xyz --allocation --workers 2", "--workers and --allocation both"),
    ("relax h2.xyz --interface ib0", "--interface is for --allocation"),
])
def test_a_command_that_has_no_allocation_is_refused(words, cause, capsys):
    assert execute(words.split()) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("variables, keywords, cause", [
    ({"STEP_NUM_TASKS": 3}, {}, "3 copies of this command"),
    ({"JOB_CPUS_PER_NODE": "8"}, {}, "does not fit the job's 3 node"),
    ({}, {"interface": "nonesuch0"}, "--interface: .*nonesuch0"),
])
def test_a_job_that_cannot_be_used_is_refused(job, variables, keywords, cause):
    job(**variables)
    with pytest.raises(dasksparc.InputError, match=cause):
        dasksparc.start_allocation(dashboard_address="0", **keywords)


def test_a_cluster_whose_steps_all_fail_says_so(job, monkeypatch):
    job()
    monkeypatch.setattr(steps, "TRIES", 1)
    monkeypatch.setattr("socket.gethostname", lambda: "127.0.0.1")
    with pytest.raises(dasksparc.ClusterError, match="The workers on [abc, ]{7} keep ending"):
        dasksparc.start_allocation(dashboard_address="0")


def test_a_node_is_given_up_only_if_its_steps_keep_ending_early(commands, tmp_path):
    commands(srun=f'case "$*" in *=bad*) exit 1;; *=old*) exit 0;; esac; cat > {tmp_path}/options')
    kept = steps.JobSteps([Node(name, 2, 4, GIB) for name in ("good", "old")], {"key": "secret"})
    lost = steps.JobSteps([Node("bad", 2, 4, GIB)], {})
    for turn in range(2 * steps.TRIES):
        for each, seconds in (kept, steps.PROVEN_AFTER), (lost, 10):
            each.poll(turn * seconds)
            for step in each.steps:
                if step.process and step.node.name != "good":
                    step.process.wait()
    good = kept.steps[0].process
    kept.close()

    assert (kept.given_up, kept.workers, lost.given_up, lost.workers) == ([], 4, ["bad"], 0)
    assert good.returncode == 0  # the end of its input was enough
    assert json.loads((tmp_path / "options").read_text())["key"] == "secret"
    assert "secret" not in " ".join(good.args)


def test_the_script_requeues_only_a_saved_and_unfinished_run(cluster_configs, commands, tmp_path):
    commands(scontrol=f'echo "$*" >> {tmp_path}/calls')
    # It ends at the first warning that it listens for, or by itself once its job is cancelled.
    waits = ("import signal, sys, time; time.sleep(0.5); "
             "signal.signal(signal.SIGUSR1, lambda *_: sys.exit(75)); time.sleep(float(sys.argv[1])); sys.exit(75)")
    cases = {  # a job's id: its command, its requeues so far, the signal that it gets, and its exit code
        "done": (["true"], 0, None, 0),
        "unconverged": (["sh", "-c", "exit 3"], 0, None, 3),
        "failed": (["sh", "-c", "exit 4"], 1, None, 4),
        "endless": (["sh", "-c", "exit 75"], 50, None, 75),
        "warned": ([sys.executable, "-c", waits, "600"], 49, signal.SIGUSR1, 75),
        "cancelled": ([sys.executable, "-c", waits, "2"], 0, signal.SIGTERM, 75),
    }
    jobs = {}
    for name, (command, requeues, number, _) in cases.items():
        jobs[name] = subprocess.Popen([cluster_configs / "slurm-job.sh", *command], stdout=subprocess.PIPE, text=True,
                                      env=os.environ | {"SLURM_JOB_ID": name, "SLURM_RESTART_COUNT": str(requeues)})
        if number:
            next(line for line in jobs[name].stdout if "part" in line)
            jobs[name].send_signal(number)
    for job in jobs.values():
        job.communicate(timeout=60)

    assert {name: job.returncode for name, job in jobs.items()} == {name: case[3] for name, case in cases.items()}
    assert (tmp_path / "calls").read_text() == "requeue warned\n"
