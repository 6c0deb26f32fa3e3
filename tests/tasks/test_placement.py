import pytest
from ase.build import molecule

from dasksparc.graphs.memory import estimate
from dasksparc.physics.model.prepare import prepare
from dasksparc.tasks.side_by_side.placement import Placement, place

GB = 2**30
WORKERS = {f"w{number}": 2 for number in range(16)}


@pytest.fixture(scope="module")
def small():
    return prepare(molecule("H2"), {"xc": "lda", "spacing": 0.4})[0]


@pytest.fixture(scope="module")
def large():
    return prepare(molecule("H2"), {"xc": "lda", "spacing": 0.15, "vacuum": 7.5, "states": 150})[0]


def placements(problem, count, limit=64 * GB, workers=WORKERS):
    taken = []
    while len(taken) < count and (placement := place(problem, 1 / count, workers, limit, taken)):
        taken.append(placement)
    return [(len(placement.workers), placement.threads) for placement in taken]


def test_many_get_a_thread_each_and_a_few_small_ones_no_more_than_a_worker(small):
    assert placements(small, 100) == [(1, 1)] * 32
    assert placements(small, 2) == [(1, 2)] * 2


def test_a_few_large_ones_share_out_all_workers(large):
    assert placements(large, 4) == [(4, 2)] * 4


def test_each_gets_the_workers_that_its_memory_needs_and_waits_for_them(large):
    limit = estimate(large, 5, 2).per_worker
    assert estimate(large, 4, 2).per_worker > limit
    assert placements(large, 100, limit) == [(5, 2)] * 3
    assert place(large, 0.01, WORKERS, limit, [Placement((f"w{n}",), 1, 0) for n in range(12)]) is None


def test_a_worker_holds_no_more_at_once_than_fit(large):
    assert placements(large, 100, int(1.4 * estimate(large, 1, 1).per_worker), {"w": 4}) == [(1, 4)]


def test_more_workers_never_need_more_memory_each(large):
    needs = [estimate(large, workers, 2).per_worker for workers in range(2, 20)]
    assert needs == sorted(needs, reverse=True)
