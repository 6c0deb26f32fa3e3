"""The supervisor against a simulated batch system, on a simulated clock."""

from concurrent.futures import Future

import pytest

from dasksparc.cluster.batch import read_config
from dasksparc.cluster.batch.supervisor import Load, Supervisor
from dasksparc.errors import ClusterError


class Site:
    """Jobs wait `delay` seconds, connect `startup` seconds later, and end after `lifetime`."""

    def __init__(self, folder, **choices):
        self.config = read_config({"system": "slurm", "cores": 4, "memory": "1GB", "walltime": "1h"} | choices)
        self.supervisor = Supervisor(self.config, self, lambda number: folder / f"job{number}.sh", self.retire)
        self.now, self.delay, self.startup, self.lifetime = 0, 20, 5, self.config.walltime
        self.queue, self.submissions, self.retirements, self.killed, self.polls = {}, [], [], [], 0
        self.crashed, self.refusal, self.silent, self.demand = set(), "", False, {}

    def submit(self, script):
        self.submissions.append(self.now)
        if self.refusal:
            raise ClusterError(self.refusal)
        script.with_suffix(".log").write_text("python: command not found\n")
        self.queue[script.stem] = self.now + self.delay
        return script.stem

    def started(self):
        self.polls += 1
        if self.silent:
            raise ClusterError("no answer")
        return {job: self.now >= start for job, start in self.queue.items()}

    def cancel(self, ids):
        if self.silent:
            raise ClusterError("no answer")
        for job in ids:
            self.queue.pop(job, None)

    def retire(self, addresses):
        self.retirements.append((set(addresses), self.workers() - set(addresses)))
        done = Future()
        done.set_result(None)
        return done

    def workers(self):
        suffixes = [f"-{index}" for index in range(self.config.processes)] if self.config.processes > 1 else [""]
        jobs = [job for job, start in self.queue.items() if self.now >= start + self.startup]
        return {job + suffix for job in jobs for suffix in suffixes} - self.crashed

    def run(self, seconds):
        """Returns the number of workers in each second."""
        counts = []
        for _ in range(seconds):
            self.now += 1
            for job in [job for job, start in self.queue.items() if self.now >= start + self.lifetime]:
                self.killed.append(job)
                del self.queue[job]
            counts.append(len(self.workers()))
            self.supervisor.step(self.now, Load({name: name for name in self.workers()}, **self.demand))
        return counts


@pytest.mark.parametrize("processes", [1, 4])
def test_expiring_jobs_hand_over_to_successors_without_a_gap(tmp_path, processes):
    site = Site(tmp_path, jobs=3, processes=processes)
    site.run(60)
    assert min(site.run(3 * 3600)) == 3 * processes
    assert not site.killed
    assert len(site.submissions) == 3 * 4
    assert all(len(leaving) % processes == 0 and others for leaving, others in site.retirements)


def test_the_wall_time_counts_from_the_start_even_if_successors_are_late(tmp_path):
    site = Site(tmp_path)
    site.delay, site.startup = 5000, 400
    working = sum(site.run(9000))
    assert not site.killed
    assert working == pytest.approx(3600 - 400 - site.config.margin, abs=35)
    assert site.polls < 9000 / 20


@pytest.mark.parametrize("when", [10, 22, 200], ids=["waiting", "starting", "working"])
def test_a_cancelled_job_is_replaced_once(tmp_path, when):
    site = Site(tmp_path, jobs=2, processes=2)
    site.run(when)
    del site.queue["job0"]
    site.run(60)
    assert site.workers() == {"job1-0", "job1-1", "job2-0", "job2-1"}
    assert len(site.submissions) == 3


def test_a_job_that_lost_a_worker_for_good_is_retired_and_replaced(tmp_path):
    site = Site(tmp_path, processes=2)
    site.run(100)
    site.crashed = {"job0-1"}
    site.run(30)
    assert site.workers() == {"job0-0"}
    site.run(120)
    assert site.workers() == {"job1-0", "job1-1"}
    assert site.retirements[0][0] == {"job0-0"}


@pytest.mark.parametrize(("lifetime", "when"), [(2, "before any worker"), (10, "soon after")])
def test_jobs_that_keep_dying_end_in_a_failure_that_quotes_the_log(tmp_path, lifetime, when):
    site = Site(tmp_path, jobs=4)
    site.lifetime = lifetime
    site.run(1000)
    assert when in site.supervisor.failure
    assert "python: command not found" in site.supervisor.failure
    assert 4 < len(site.submissions) <= 4 * 4


def test_refused_submissions_back_off_and_end_in_the_systems_own_words(tmp_path):
    site = Site(tmp_path)
    site.refusal = "invalid partition"
    site.run(100)
    assert site.submissions == [1, 2, 4]
    assert "invalid partition" in site.supervisor.failure


def test_a_limit_on_submissions_is_no_failure_while_a_job_waits_or_works(tmp_path):
    site = Site(tmp_path, jobs=2)
    site.delay = 500
    site.run(1)
    site.refusal = "too many jobs"
    site.run(1000)
    assert not site.supervisor.failure
    site.refusal = ""
    assert site.run(900)[-1] == 2


def test_a_proven_cluster_waits_out_an_outage_of_the_controller(tmp_path):
    site = Site(tmp_path)
    site.run(200)
    site.queue.clear()
    site.refusal, site.silent = "no answer", True
    site.run(600)
    site.refusal, site.silent = "", False
    assert site.run(400)[-1] == 1
    assert not site.supervisor.failure


def test_jobs_are_not_taken_for_dead_when_the_queue_cannot_be_listed(tmp_path):
    site = Site(tmp_path)
    site.silent, site.delay = True, 500
    assert site.run(600)[-1] == 1
    assert len(site.submissions) == 1


def test_an_adaptive_cluster_follows_the_published_threads_between_its_limits(tmp_path):
    site = Site(tmp_path, minimum_jobs=1, maximum_jobs=4)
    for threads, jobs in [(0, 1), (9, 3), (100, 4), (5, 2), (0, 1)]:
        site.demand = {"threads": threads}
        site.run(100)
        assert len(site.queue) == jobs
    assert len(site.submissions) == 4


def test_a_pause_between_two_calculations_costs_no_job(tmp_path):
    site = Site(tmp_path, maximum_jobs=2)
    for threads in (8, 0, 8, 0):
        site.demand = {"threads": threads}
        site.run(50)
    assert set(site.queue) == {"job0", "job1"}
    site.run(20)
    assert not site.queue


def test_an_idle_cluster_keeps_room_for_the_results_that_it_holds(tmp_path):
    site = Site(tmp_path, maximum_jobs=4)
    site.demand = {"threads": 16}
    site.run(100)
    site.demand = {"tasks": 10, "stored_bytes": 12 * 10**8}
    assert site.run(200)[-1] == 2


def test_jobs_that_could_not_be_cancelled_are_named_and_tried_again(tmp_path):
    site = Site(tmp_path, jobs=2)
    site.run(10)
    site.silent = True
    assert site.supervisor.cancel_all() == ["job0", "job1"]
    site.silent = False
    assert site.supervisor.cancel_all() == []
    assert not site.queue
