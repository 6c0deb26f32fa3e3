"""The nodes of the Slurm job that this process is in, and the workers that each has room for."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass

from distributed.system import MEMORY_LIMIT

from dasksparc.cluster.batch.queues import COMMAND_TIMEOUT
from dasksparc.errors import ClusterError, InputError


@dataclass(frozen=True)
class Node:
    name: str
    workers: int
    threads: int  # of each worker
    memory: int  # bytes of each worker


def check_inside_job() -> None:
    if not (os.environ.get("SLURM_JOB_ID") and os.environ.get("SLURM_JOB_NODELIST")):
        raise InputError("This process is in no Slurm job, so it has no allocation to run on. Submit the command with "
                         "sbatch, as cluster_configs/slurm-job.sh does; or use --cluster, which submits its own jobs.")
    if (copies := os.environ.get("SLURM_STEP_NUM_TASKS", "1")) != "1":
        raise InputError(f"srun has started {copies} copies of this command. Give it once, without srun: it starts "
                         "the job's tasks itself.")
    for program in "srun", "scontrol":
        if not shutil.which(program):
            raise InputError(f"The workers are started through Slurm, but {program} is not on the PATH. Load Slurm's "
                             "module in the job script.")


def allocated_nodes() -> list[Node]:
    """A worker for each task. A job that asked for no number of tasks gets one worker on each node."""
    check_inside_job()
    names = _host_names(os.environ["SLURM_JOB_NODELIST"])
    cpus = _by_node("SLURM_JOB_CPUS_PER_NODE", len(names))
    # In a step, as under `srun --pty bash`, the variables count that step's tasks and not the job's.
    counted = _number("SLURM_NTASKS") or _number("SLURM_NTASKS_PER_NODE")
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ
    tasks = _by_node("SLURM_TASKS_PER_NODE", len(names)) if counted and not in_step else [1] * len(names)
    nodes = []
    for name, cores, workers in zip(names, cpus, tasks, strict=True):
        threads = (counted and _number("SLURM_CPUS_PER_TASK")) or max(cores // max(workers, 1), 1)
        memory = 2**20 * (_number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * cores) or MEMORY_LIMIT
        if workers:
            nodes.append(Node(name, workers, threads, memory // workers))
    return nodes


def allocation_shape() -> tuple[int, int, int]:
    """The workers, the most threads of one, and the fewest bytes."""
    nodes = allocated_nodes()
    return sum(node.workers for node in nodes), max(node.threads for node in nodes), min(node.memory for node in nodes)


def _number(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0


def _by_node(variable: str, nodes: int) -> list[int]:
    """Slurm writes 2, 2, 2, 1 as 2(x3),1."""
    value = os.environ.get(variable, "")
    counts = [int(count) for count, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", value) for _ in range(int(times or 1))]
    if len(counts) != nodes:
        raise InputError(f"{variable} is '{value}', which does not fit the job's {nodes} node(s). Leave the variables "
                         "that Slurm sets as they are.")
    return counts


def _host_names(nodelist: str) -> list[str]:
    try:
        return subprocess.run(["scontrol", "show", "hostnames", nodelist], capture_output=True, text=True,
                              timeout=COMMAND_TIMEOUT, check=True).stdout.split()
    except (OSError, subprocess.SubprocessError) as error:
        cause = str(getattr(error, "stderr", None) or error).strip()
        raise ClusterError(f"scontrol cannot name the job's nodes, {nodelist}: {cause}") from None
