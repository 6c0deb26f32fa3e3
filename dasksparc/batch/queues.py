"""Submits, lists and cancels jobs. dask-jobqueue never lists them, so it misses a job that dies unconnected."""

import getpass
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from dasksparc.batch.config import ClusterConfig
from dasksparc.errors import ClusterError, InputError

COMMAND_TIMEOUT = 120  # seconds; a busy controller can take a minute to answer


class Queue(Protocol):
    """Each method raises ClusterError when the system refuses or does not answer."""

    def submit(self, script: Path) -> str:
        """The new job's id."""

    def started(self) -> dict[str, bool]:
        """For each job that has not ended, whether it has left the waiting line."""

    def cancel(self, ids: Collection[str]) -> None: ...


@dataclass(frozen=True)
class Dialect:
    """One system's commands, and how to read what they print."""

    submit: str
    receipt: str  # a pattern for the job id in the answer to `submit`
    cancel: str
    listing: str  # prints a row for each job, which starts with its id
    state_column: int
    running: str  # patterns for that column
    ended: str


DIALECTS = {
    "slurm": Dialect(
        "sbatch", r"batch job (\d+)|^(\d+)(?:;.*)?$", "scancel", "squeue -a -h -o %i,%t -u", 1, "R|S", "CG|CD|CA|F|TO"
    ),
    "pbs": Dialect("qsub", r"^(\d+)(?:\.\S+)?$", "qdel", "qstat -u", -2, "R|S", "C|E|F"),
    "sge": Dialect("qsub", r"[Yy]our job (\d+)|^(\d+)$", "qdel", "qstat -u", 4, "R?[rtsS]", "[Ed].*"),
    "lsf": Dialect("bsub", r"Job <(\d+)>", "bkill", "bjobs -w -u", 2, "RUN|[US]SUSP", "DONE|EXIT|ZOMBI"),
}


def open_queue(config: ClusterConfig) -> Queue:
    if config.system == "local":
        return LocalQueue()
    dialect = DIALECTS[config.system]
    for program in (dialect.submit, dialect.cancel, dialect.listing.split()[0]):
        if not shutil.which(program):
            raise InputError(
                f"The cluster's system is {config.system}, but {program} is not on the PATH. Run this on a login "
                "node, load the batch system's module, or use 'system: local' to try the file on this machine."
            )
    return BatchQueue(dialect, from_stdin=config.system == "lsf" and config.use_stdin is not False)


@dataclass(frozen=True)
class BatchQueue:
    """A batch system, driven through its commands."""

    dialect: Dialect
    from_stdin: bool

    def submit(self, script: Path) -> str:
        if self.from_stdin:
            answer = _run([self.dialect.submit], script.read_bytes())
        else:
            answer = _run([self.dialect.submit, str(script)])
        if receipt := re.search(self.dialect.receipt, answer, re.MULTILINE):
            return next(filter(None, receipt.groups()))
        raise ClusterError(f"{self.dialect.submit} printed no job id, only {answer.strip()!r}")

    def started(self) -> dict[str, bool]:
        try:
            listing = _run([*self.dialect.listing.split(), getpass.getuser()])
        except ClusterError as error:
            if "No unfinished job found" in str(error):  # some versions of LSF count that as a failure
                return {}
            raise
        states = {}
        for row in listing.splitlines():
            columns = row.replace(",", " ").split()
            with suppress(IndexError):
                if job := re.fullmatch(r"(\d+)(?:\..*)?", columns[0]):
                    states[job[1]] = columns[self.dialect.state_column]
        return {
            job: bool(re.fullmatch(self.dialect.running, state))
            for job, state in states.items()
            if not re.fullmatch(self.dialect.ended, state)
        }

    def cancel(self, ids: Collection[str]) -> None:
        _run([self.dialect.cancel, *ids])


def _run(command: list[str], stdin: bytes = b"") -> str:
    try:
        # In a session of its own, Ctrl-C cannot end a submission after the job exists but before we know its id.
        done = subprocess.run(
            command, input=stdin, capture_output=True, timeout=COMMAND_TIMEOUT, start_new_session=True
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusterError(f"{command[0]} could not be run: {error}") from error
    if done.returncode:
        said = (done.stderr + done.stdout).decode(errors="replace").strip()
        raise ClusterError(f"{command[0]} failed with exit code {done.returncode}: {said}")
    return done.stdout.decode(errors="replace")


class LocalQueue:
    """Runs each script at once on this machine, in a process group of its own whose id is the job's."""

    def __init__(self) -> None:
        self._shells: dict[str, subprocess.Popen[bytes]] = {}

    def submit(self, script: Path) -> str:
        try:
            with script.with_suffix(".log").open("wb") as log:
                shell = subprocess.Popen(
                    ["bash", script], stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
                )
        except OSError as error:
            raise ClusterError(f"bash could not be run: {error}") from error
        self._shells[str(shell.pid)] = shell
        return str(shell.pid)

    def started(self) -> dict[str, bool]:
        return {job: True for job, shell in self._shells.items() if shell.poll() is None}

    def cancel(self, ids: Collection[str]) -> None:
        for shell in [self._shells.pop(job) for job in ids if job in self._shells]:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()
