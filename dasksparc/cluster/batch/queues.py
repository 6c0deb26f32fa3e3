"""Submits, lists and cancels jobs. dask-jobqueue never lists them, so it misses a job that dies unconnected."""

import getpass
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import psutil

from dasksparc.cluster.batch.config import ClusterConfig
from dasksparc.errors import ClusterError, InputError

COMMAND_TIMEOUT = 120  # seconds; a busy controller can take a minute to answer

# A user's defaults for the commands would hide our jobs from the listing, spare them from being cancelled, send their
# logs elsewhere, or make arrays of them. Those that choose an account, a partition or a cluster stay.
USER_DEFAULTS = re.compile(r"SQUEUE_.*|SCANCEL_.*|SBATCH_(OUTPUT|ERROR|WAIT|ARRAY_INX)|LSB_BJOBS_FORMAT")
PBS_ID_WIDTH = 15  # qstat cuts an id that is longer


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
    receipt: str  # a pattern for the answer to `submit`: the job's number, and then its cluster or server, if any
    cancel: str
    listing: str  # prints a row for each job, which starts with its id
    state_column: int
    running: str  # patterns for that column
    ended: str


DIALECTS = {
    "slurm": Dialect("sbatch", r"batch job (\d+)(?: on cluster (\S+))?|^(\d+)(?:;(\S+))?$", "scancel",
                     "squeue -a -h -o %i,%t -u", 1, "R|S", "CG|CD|CA|F|TO"),
    "pbs": Dialect("qsub", r"^(\d+)(?:\.(\S+))?$", "qdel", "qstat -u", -2, "R|S", "C|E|F"),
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
    kind = {"slurm": SlurmQueue, "pbs": PBSQueue}.get(config.system, BatchQueue)
    return kind(dialect, from_stdin=config.system == "lsf" and config.use_stdin is not False)


@dataclass
class BatchQueue:
    """A batch system, driven through its commands."""

    dialect: Dialect
    from_stdin: bool
    submitted: set[str] = field(default_factory=set)
    separator = "."  # in an id, between the number and the place

    def submit(self, script: Path) -> str:
        if self.from_stdin:
            answer = _run([self.dialect.submit], script.read_bytes())
        else:
            answer = _run([self.dialect.submit, str(script)])
        if not (receipt := re.search(self.dialect.receipt, answer, re.MULTILINE)):
            raise ClusterError(f"{self.dialect.submit} printed no job id, only {answer.strip()!r}")
        self.submitted.add(job := self.separator.join(filter(None, receipt.groups())))
        return job

    def started(self) -> dict[str, bool]:
        return self._listed()

    def cancel(self, ids: Collection[str]) -> None:
        _run([self.dialect.cancel, *ids])

    def _listed(self, *arguments: str) -> dict[str, bool]:
        try:
            listing = _run([*self.dialect.listing.split(), getpass.getuser(), *arguments])
        except ClusterError as error:
            if "No unfinished job found" in str(error):  # some versions of LSF count that as a failure
                return {}
            raise
        states = {}
        for row in listing.splitlines():
            columns = row.replace(",", " ").split()
            with suppress(IndexError):
                if re.fullmatch(r"\d+(\..*)?", columns[0]):
                    states[columns[0]] = columns[self.dialect.state_column]
        return {
            job: bool(re.fullmatch(self.dialect.running, state))
            for job, state in states.items()
            if not re.fullmatch(self.dialect.ended, state)
        }

    def _by_place(self, ids: Collection[str]) -> dict[str, list[str]]:
        """The jobs' numbers, which each cluster or server counts by itself."""
        numbers: dict[str, list[str]] = {}
        for number, _, place in (job.partition(self.separator) for job in sorted(ids)):
            numbers.setdefault(place, []).append(number)
        return numbers


class SlurmQueue(BatchQueue):
    """With --clusters, a job is NUMBER@CLUSTER, and only -M reaches it."""

    separator = "@"

    def started(self) -> dict[str, bool]:
        return {f"{number}@{cluster}" if cluster else number: begun
                for cluster in self._by_place(self.submitted) or [""]
                for number, begun in self._listed(*self._on(cluster)).items()}

    def cancel(self, ids: Collection[str]) -> None:
        refusals = []
        for cluster, numbers in self._by_place(ids).items():
            try:
                _run([self.dialect.cancel, *self._on(cluster), *numbers])
            except ClusterError as error:
                refusals.append(str(error))
        if refusals:
            raise ClusterError("; ".join(refusals))

    @staticmethod
    def _on(cluster: str) -> list[str]:
        return ["-M", cluster] if cluster else []


class PBSQueue(BatchQueue):
    """A job is NUMBER.SERVER. qdel finds its server from that, but qstat lists only the default one unless told."""

    default_server: str | None = None

    def started(self) -> dict[str, bool]:
        found = self._ours(self._listed())
        for server in self._by_place(found):
            self.default_server = server
        for server in self._by_place(self.submitted - found.keys()).keys() - {"", self.default_server}:
            found |= self._ours(self._listed(f"@{server}"))
        return found

    def _ours(self, listed: dict[str, bool]) -> dict[str, bool]:
        return {job: begun for shown, begun in listed.items() for job in self.submitted if _stands_for(shown, job)}


def _stands_for(shown: str, job: str) -> bool:
    """qstat may cut a server's name short, or add its domain."""
    if len(shown) >= PBS_ID_WIDTH and job.startswith(shown.removesuffix("*")):
        return True
    return f"{job}.".startswith(f"{shown}.") or shown.startswith(f"{job}.")


def _run(command: list[str], stdin: bytes = b"") -> str:
    environment = {name: value for name, value in os.environ.items() if not USER_DEFAULTS.fullmatch(name)}
    try:
        # In a session of its own, Ctrl-C cannot end a submission after the job exists but before we know its id.
        done = subprocess.run(
            command, input=stdin, capture_output=True, timeout=COMMAND_TIMEOUT, env=environment, start_new_session=True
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
            _kill_group(shell.pid)
            shell.wait()


def _kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError, psutil.Error):
        if hasattr(os, "killpg"):
            os.killpg(leader, signal.SIGKILL)
            return
        shell = psutil.Process(leader)  # Windows has no groups
        for process in shell, *shell.children(recursive=True):
            with suppress(psutil.Error):
                process.kill()
