import time

import pytest
from distributed import Event

from dasksparc.cluster import calls, progress, task_counts
from dasksparc.cluster.pool import WorkerPool
from dasksparc.cluster.progress import Estimator
from dasksparc.cluster.task_counts import TaskCount
from dasksparc.graphs.graph import Graph


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(calls, "POLL_SECONDS", 0.02)
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "INTERVAL", 0)


def pool_of(client, show):
    pool = WorkerPool(client, lambda notice: None, 60)
    pool.wait_for_workers(lambda *room: None, lambda: None)
    pool.meter.show = show
    return pool


def test_the_time_left_is_the_work_that_remains_over_the_threads_that_can_take_it():
    estimator = Estimator()
    assert estimator.left(TaskCount("filter", "f", 30, 0, running=(5, 5)), 2) is None
    assert estimator.left(TaskCount("filter", "f", 30, 10, seconds=40, running=(1, 3)), 2) == (20 * 4 - 4) / 2
    assert estimator.left(TaskCount("filter", "f", 30, 29, seconds=116, running=(1,)), 8) == 3
    assert estimator.left(TaskCount("filter", "f", 30, 30, seconds=120), 2) == 0


def test_a_stage_that_has_not_begun_costs_what_it_did_in_the_last_pass_with_the_waiting():
    estimator = Estimator()
    counts = TaskCount("filter", "f", 30, 30, seconds=120), TaskCount("eigenproblem", "e", 1, 1, seconds=20)
    estimator.learn(counts, 2, 100)
    assert estimator.left(TaskCount("filter", "f", 30), 2) == 75
    assert estimator.left(TaskCount("eigenproblem", "e", 1), 2) == 25
    assert estimator.left(TaskCount("filter", "f", 30, running=(12, 12)), 2) == 1.25 * 14 * 12  # they are overdue


@pytest.mark.parametrize("place", ["threads", "processes"])
def test_a_wait_tells_which_tasks_have_ended_and_estimates_the_next_pass_whole(place, request, eager):
    if place == "processes":
        request.getfixturevalue("farm").staff(2)
    client = request.getfixturevalue("client") if place == "threads" else request.getfixturevalue("farm").client

    def step(gate, _=None):
        time.sleep(0.01)
        return gate is None or gate.wait(60)

    def show(work):
        if work and (work.phase, work.done) == ("filter", 4) and not gate.is_set():
            held.append(work)
            gate.set()
        shown.append(work)

    held, shown = [], []
    pool = pool_of(client, show)
    with pool.meter.iteration(7):
        for _ in range(2):
            graph, gate = Graph(pool.run), Event(client=client)
            filtered = graph.stage("filter", step, [(None, (None,))] * 4)
            filtered += graph.stage("filter", step, [(None, (gate, filtered))])
            [futures] = graph.submit(client, graph.stage("projection", step, [(None, (None, filtered))] * 3))
            assert pool.gather(futures) == [True] * 3
            pool.detach(futures)
    assert [(w.iteration, w.passes, w.total, w.whole) for w in held] == [(7, 1, 5, False), (7, 2, 5, True)]
    assert held[1].left > 0 and 0 < held[1].share < 1 and held[1].seconds > held[0].seconds
    assert shown.index(None) == len(shown) - 1


def test_a_short_wait_asks_the_scheduler_nothing(client, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 600)
    monkeypatch.setattr(calls, "POLL_SECONDS", 0.02)
    monkeypatch.setattr(progress.ProgressMeter, "_count", lambda *_: pytest.fail("It asked."))
    pool = pool_of(client, lambda work: pytest.fail("It showed something."))
    graph = Graph(pool.run)
    assert pool.gather(*graph.submit(client, graph.stage("filter", time.sleep, [(None, (0.1,))]))) == [None]


def test_a_scheduler_that_cannot_count_costs_only_the_progress(client, eager, monkeypatch):
    monkeypatch.setattr(task_counts, "_stages", lambda results: object().group)
    shown = []
    pool = pool_of(client, shown.append)
    graph = Graph(pool.run)
    assert pool.gather(*graph.submit(client, graph.stage("filter", time.sleep, [(None, (0.1,))]))) == [None]
    assert not shown
