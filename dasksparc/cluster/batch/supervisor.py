"""Keeps the right number of jobs alive: submits, retires, replaces, and gives up with a reason.

The unit is the job, never the worker. Dask's SpecCluster matches a lost worker to its job by name, which fails when
a job has several processes: the dead job still counts, and is never replaced (dask/distributed#9102).
"""

import logging
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from dasksparc.cluster.batch.config import ClusterConfig
from dasksparc.cluster.batch.queues import Queue
from dasksparc.errors import ClusterError

logger = logging.getLogger("dasksparc.cluster.batch")

# All in seconds.
SLOWEST_POLL = 30  # sites ask that their controller not be polled much more often
LISTING_LAG = 2  # a new job may be missing from the listing for a moment
RESTART_TIME = 90  # a nanny has this long to bring back a worker that died
PROVEN_AFTER = 60  # workers that last this long show that the job script is sound
LONGEST_PAUSE = 300

# Rounds of failed jobs before giving up. Once the script is proven, wait out a controller's outage: about 15 minutes.
ROUNDS, ROUNDS_ONCE_PROVEN = 3, 11
FULLEST = 0.7  # the share of the remaining jobs' memory that stored results may fill after scaling down


@dataclass(frozen=True)
class Load:
    """What the scheduler knows at one moment."""

    workers: Mapping[str, str]  # address by name
    threads: int = 0  # that the running calculations can use
    tasks: int = 0
    stored_bytes: int = 0


@dataclass(eq=False)
class BatchJob:
    """One submission. Times are on the supervisor's clock."""

    id: str
    script: Path
    submitted: float
    round: int  # how many failed rounds came before it
    workers: list[str] = field(default_factory=list)  # addresses
    last_waiting: float = -math.inf
    started: float | None = None
    connected: float | None = None
    last_whole: float | None = None
    handover: Future[Any] | None = None


class Supervisor:
    """Call `step` every so often. It reads no clock and starts no thread, so that a day can be tested in a moment."""

    def __init__(
        self,
        config: ClusterConfig,
        queue: Queue,
        write_script: Callable[[int], Path],
        retire: Callable[[list[str]], Future[Any]],
    ) -> None:
        """`write_script(n)` gives the n-th job's script, whose stem names its workers and its log.

        `retire(addresses)` starts moving those workers' data to the others.
        """
        self.config, self.queue = config, queue
        self.limits = config.job_limits
        self.jobs: list[BatchJob] = []
        self.failure = ""
        self._write_script, self._retire = write_script, retire
        self._numbers = count()
        self._wanted, self._last_needed = 0, -math.inf
        self._last_change = self._last_poll = self._paused_until = -math.inf
        self._round = self._failed_rounds = 0
        self._proven = False
        self._cause: BatchJob | str = ""
        self._uncancelled: set[str] = set()

    def step(self, now: float, load: Load) -> None:
        self._match_workers(now, load)
        self._drop_dead_jobs(now)
        wanted = self._jobs_wanted(now, load)
        self._retire_jobs(now, wanted)
        self._submit_jobs(now, wanted)

    def cancel_all(self) -> list[str]:
        """Returns the ids of the jobs that may still be in the queue."""
        self._cancel(self._uncancelled | {job.id for job in self.jobs})
        self.jobs = []
        if self._uncancelled:
            try:  # most systems call it an error to cancel a job that has just ended
                self._uncancelled &= self.queue.started().keys()
            except ClusterError as error:
                logger.debug("%s", error)
        return sorted(self._uncancelled)

    def _match_workers(self, now: float, load: Load) -> None:
        for job in self.jobs:
            names = [job.script.stem, *(f"{job.script.stem}-{index}" for index in range(self.config.processes))]
            workers = [load.workers[name] for name in names if name in load.workers]
            if len(workers) < len(job.workers):
                self._last_change = now
            job.workers = workers
            if workers and job.connected is None:
                job.connected = job.last_whole = now
                self._note_start(job, now)
            if self._is_whole(job):
                job.last_whole = now
                if job.connected is not None and now - job.connected >= PROVEN_AFTER:
                    self._proven = True
                    if job.round == self._round:
                        self._failed_rounds = 0

    def _is_whole(self, job: BatchJob) -> bool:
        return len(job.workers) >= self.config.processes

    def _note_start(self, job: BatchJob, now: float) -> None:
        """The wall time runs from a moment that we did not see, so assume the earliest."""
        if job.started is None:
            job.started = max(job.submitted, job.last_waiting, now - SLOWEST_POLL)

    def _time_left(self, job: BatchJob, now: float) -> float:
        if job.started is None or self.config.walltime is None:
            return math.inf
        return job.started + self.config.walltime - now

    def _drop_dead_jobs(self, now: float) -> None:
        unheard = [job for job in self.jobs if not job.workers and not job.handover]
        interval = min(SLOWEST_POLL, max(1, (now - self._last_change) / 4))
        if not unheard or now - self._last_poll < interval:
            return
        self._last_poll = now
        try:
            started = self.queue.started()
        except ClusterError as error:
            logger.debug("No job is taken for dead while the queue cannot be listed: %s", error)
            return
        for job in unheard:
            if started.get(job.id):
                self._note_start(job, now)
            elif job.id in started:
                job.last_waiting = now
            elif now - job.submitted >= LISTING_LAG:
                logger.warning("Job %s has ended early. Its log is %s", job.id, job.script.with_suffix(".log"))
                self._end([job])  # Grid Engine keeps a job in its error state until it is deleted
                self._note_loss(job, now)

    def _note_loss(self, job: BatchJob, now: float) -> None:
        lasted = 0 if job.connected is None or job.last_whole is None else job.last_whole - job.connected
        if lasted < PROVEN_AFTER and job.round == self._round:  # jobs submitted together fail together: count them once
            self._note_failure(job, now)

    def _note_failure(self, cause: BatchJob | str, now: float) -> None:
        self._cause = cause
        self._paused_until = now + min(LONGEST_PAUSE, 2 ** min(self._failed_rounds, 20))
        self._round += 1
        self._failed_rounds += 1

    def _jobs_wanted(self, now: float, load: Load) -> int:
        """Grows at once, but shrinks only after idle_timeout: a place in the queue is slow to win back."""
        for_threads = math.ceil(load.threads / self.config.cores)
        for_results = min(self._wanted, math.ceil(load.stored_bytes / (FULLEST * self.config.memory)))
        fewest, most = self.limits
        needed = min(most, max(fewest, for_threads, for_results, min(1, load.tasks)))
        if needed >= min(self._wanted, most) or now - self._last_needed >= self.config.idle_timeout:
            self._wanted, self._last_needed = needed, now
        return self._wanted

    def _staying(self, now: float) -> list[BatchJob]:
        """The jobs that need no successor yet."""
        return [job for job in self.jobs if not job.handover and self._time_left(job, now) > 2 * self.config.margin]

    def _retire_jobs(self, now: float, wanted: int) -> None:
        self._end([job for job in self.jobs if job.handover and (job.handover.done() or self._time_left(job, now) < 0)])

        active = [job for job in self.jobs if not job.handover]
        leaving = [job for job in active if self._time_left(job, now) <= self.config.margin]
        for job in leaving:
            if job.connected is None:
                self._note_loss(job, now)
        for job in active:
            if job not in leaving and job.last_whole is not None and now - job.last_whole > RESTART_TIME:
                logger.warning("Job %s lacks workers. Its log is %s", job.id, job.script.with_suffix(".log"))
                leaving.append(job)
                self._note_loss(job, now)

        # A job near its wall time goes as soon as a successor can take its data.
        working = [job for job in active if job not in leaving and self._is_whole(job)]
        leaving += sorted(working, key=lambda job: self._time_left(job, now))[: max(0, len(working) - wanted)]
        staying = [job for job in self._staying(now) if job not in leaving]
        leaving += sorted(staying, key=lambda job: (-len(job.workers), job.submitted))[wanted:]

        self._end([job for job in leaving if not job.workers])
        if addresses := [address for job in leaving for address in job.workers]:
            handover = self._retire(addresses)  # all in one call, or they would hand their data to one another
            for job in leaving:
                logger.info("Retiring job %s", job.id)
                job.handover = handover

    def _submit_jobs(self, now: float, wanted: int) -> None:
        exhausted = self._failed_rounds >= (ROUNDS_ONCE_PROVEN if self._proven else ROUNDS)
        if exhausted and not any(job.workers for job in self.jobs):
            if not self.jobs:  # one that still waits in the queue may yet work
                self.failure = self.failure or self._explain()
            return
        if now < self._paused_until or len(self._staying(now)) >= wanted:
            return
        # One job a step: a controller may refuse a burst, and a request to stop is seen between two submissions.
        try:
            script = self._write_script(next(self._numbers))
            self.jobs.append(BatchJob(self.queue.submit(script), script, now, self._round))
        except (ClusterError, OSError) as error:
            logger.warning("A job could not be submitted: %s", error)
            self._note_failure(str(error), now)
        else:
            logger.info("Submitted job %s", self.jobs[-1].id)
            self._last_change = now

    def _end(self, jobs: list[BatchJob]) -> None:
        self.jobs = [job for job in self.jobs if job not in jobs]
        self._cancel({job.id for job in jobs})

    def _cancel(self, ids: set[str]) -> None:
        if not ids:
            return
        try:
            self.queue.cancel(sorted(ids))
            self._uncancelled -= ids
        except ClusterError as error:
            logger.debug("%s", error)
            self._uncancelled |= ids

    def _explain(self) -> str:
        if isinstance(self._cause, str):
            return (
                f"No job could be submitted in {self._failed_rounds} tries. {self._cause}\n"
                "Check the queue, account, cores, memory and walltime in the cluster file; --dry-run prints the script."
            )
        job, log = self._cause, self._cause.script.with_suffix(".log")
        when = "before any worker connected" if job.connected is None else "soon after their workers connected"
        try:
            tail = "\n".join(f"    {line}" for line in log.read_text(errors="replace").splitlines()[-20:])
            evidence = f"The log of job {job.id}, {log}, ends:\n{tail}" if tail else f"The log {log} is empty."
        except OSError:
            evidence = f"Job {job.id} left no {log}: it was cancelled, or the nodes cannot write to log_directory."
        return (
            f"Jobs ended {when}, {self._failed_rounds} times in a row. {evidence}\n"
            f"Check that {job.script} runs on a node: its python and job_script_prologue, its memory, "
            "and that the node reaches this machine (set interface or host)."
        )
