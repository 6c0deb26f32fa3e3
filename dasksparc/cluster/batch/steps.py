"""Keeps the workers of an allocation running. Each node has its own step, as a step ends with any of its nodes."""

import json
import math
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dasksparc.cluster.batch.nodes import Node
from dasksparc.cluster.batch.supervisor import logger
from dasksparc.cluster.processes import ENVIRONMENT

TRIES = 3  # in a row, before a node is given up
PROVEN_AFTER = 300.0  # seconds: longer than a task tries to reach the scheduler
PAUSE = 2.0  # seconds before the second try; it then doubles
CLOSE_SECONDS = 10.0  # seconds for the steps to end by themselves
# What an enclosing step has set for its own task, and srun would read as options.
INHERITED = "SLURM_CPU_BIND", "SLURM_MEM_BIND", "SLURM_DISTRIBUTION", "SLURM_STDINMODE"


@dataclass
class JobStep:
    node: Node
    process: subprocess.Popen | None = None
    started: float = -math.inf
    due: float = -math.inf
    failures: int = 0


class JobSteps:
    def __init__(self, nodes: list[Node], options: dict[str, Any]) -> None:
        """`options` is what `task.serve` needs to know besides its node."""
        self.steps, self.given_up, self._options = [JobStep(node) for node in nodes], list[str](), options

    @property
    def workers(self) -> int:
        """On the nodes that have not been given up."""
        return sum(step.node.workers for step in self.steps)

    def poll(self, now: float) -> None:
        for step in self.steps:
            if step.process and (code := step.process.poll()) is not None:
                _close_stdin(step.process)
                self._note_end(step, now, f"srun's exit code was {code}")
            elif not step.process and now >= step.due:
                step.started = now
                try:
                    step.process = self._start(step.node)
                except OSError as error:
                    self._note_end(step, now, f"srun cannot run: {error}")

    def close(self) -> None:
        running = [step.process for step in self.steps if step.process]
        for end in _close_stdin, subprocess.Popen.terminate, subprocess.Popen.kill:
            for process in running:
                end(process)
            deadline = time.monotonic() + CLOSE_SECONDS
            while (running := [each for each in running if each.poll() is None]) and time.monotonic() < deadline:
                time.sleep(0.02)

    def _note_end(self, step: JobStep, now: float, cause: str) -> None:
        step.failures = 1 if now - step.started >= PROVEN_AFTER else step.failures + 1
        step.process, step.due = None, now + PAUSE * 2 ** (step.failures - 1)
        if step.failures < TRIES:
            logger.warning("The workers on %s have ended (%s). Starting them again.", step.node.name, cause)
        else:
            logger.warning("The workers on %s have ended %d times (%s). Giving that node up.", step.node.name, TRIES,
                           cause)
            self.given_up.append(step.node.name)
            self.steps = [other for other in self.steps if other is not step]

    def _start(self, node: Node) -> subprocess.Popen:
        command = [
            "srun", "--job-name=dasksparc-workers", f"--nodelist={node.name}", "--nodes=1", f"--ntasks={node.workers}",
            f"--ntasks-per-node={node.workers}", f"--cpus-per-task={node.threads}",
            "--overlap",  # with a step that holds this process, or one that is still ending
            "--kill-on-bad-exit=1", "--wait=5",  # a task cannot be started again alone, but its step can
            "--input=all", "--export=ALL", "--mpi=none", "--quiet", sys.executable, "-m",
            "dasksparc.cluster.batch.task",
        ]
        environment = {name: value for name, value in os.environ.items() if not name.startswith(INHERITED)}
        environment |= ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
                                      "PYTHONSAFEPATH": "1"}  # our modules, no others
        # In a session of its own: on Ctrl-C, the run closes its workers.
        process = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, env=environment, start_new_session=True)
        options = self._options | {"name": node.name, "threads": node.threads, "memory": node.memory}
        assert process.stdin
        with suppress(BrokenPipeError):  # the next look finds that it has ended
            process.stdin.write(json.dumps(options).encode() + b"\n")
        return process


def _close_stdin(process: subprocess.Popen) -> None:
    assert process.stdin
    process.stdin.close()
