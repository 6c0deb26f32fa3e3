"""However the orbitals are cut and sent, each tile reaches its worker, and the SCF ends the same."""

import time

import numpy as np
import pytest
from distributed import Client, LocalCluster, wait

import dasksparc
from dasksparc.cluster import internals
from dasksparc.graphs import shuffle
from dasksparc.graphs.exchange import exchange
from dasksparc.graphs.graph import Graph, add
from dasksparc.graphs.layout import Share


@pytest.fixture(scope="module")
def ten():
    """Workers in this process."""
    internals.use_loopback_name()
    with (LocalCluster(n_workers=10, threads_per_worker=1, processes=False, dashboard_address="127.0.0.1:0",
                       scheduler_kwargs={"dashboard": False}) as cluster,
          Client(cluster, set_as_default=False) as client):
        yield client


def labelled(block, targets):
    return [(block, target) for target in range(targets)], [-block] * targets, None


def exchanged(workers, sources, targets, items):
    graph = Graph("test")
    sections = [Share(range(section, section + 1), workers[section % sources]) for section in range(targets)]
    shares = [Share(range(block, block + 1), workers[block // 2]) for block in range(2 * sources)]
    outputs = graph.stage("filter", labelled, [(share.worker, (share.items[0], targets)) for share in shares])
    return graph, outputs, exchange(graph, outputs, shares, sections, items)


@pytest.mark.parametrize(("sources", "targets", "items", "tasks"), [(1, 1, 2, 2), (3, 5, 2, 25), (5, 7, 1, 13),
                                                                    (10, 10, 2, 41)])
def test_each_worker_gets_its_tiles_in_order_and_many_workers_need_few_tasks(ten, sources, targets, items, tasks):
    graph, outputs, tiles = exchanged(list(ten.nthreads()), sources, targets, items)
    assert len(graph.tasks) - len(outputs) == tasks

    blocks = range(2 * sources)
    expected = [[(block, target) for block in blocks] for target in range(targets)], [[-b for b in blocks]] * targets
    assert ten.gather(graph.submit(ten, *tiles)) == list(expected[:items])
    assert not any(shuffle._buffers.values())


def test_shards_wait_while_they_are_wanted_and_no_longer(ten, until, monkeypatch):
    monkeypatch.setattr(shuffle, "LOOK_SECONDS", 0.02)
    graph, _, [tiles] = exchanged(list(ten.nthreads()), 5, 5, 1)
    [directory] = graph.tasks[tiles[0].key].dependencies
    [futures] = graph.submit(ten, [tiles[0], graph.tasks[directory].ref()])
    with ten.as_current():
        wait(futures)
    time.sleep(0.2)
    assert [len(buffer) for buffer in shuffle._buffers.values() if buffer] == [4] * 5
    del futures
    until(lambda: not any(shuffle._buffers.values()))


@pytest.mark.parametrize("threads", [None, 3])
def test_a_value_reaches_every_thread_and_their_terms_add_up(ten, threads):
    graph, workers = Graph("test"), list(ten.nthreads())
    copies = graph.spread(graph.single("test", workers[0], np.arange, 5.0), workers)
    terms = graph.stage("test", np.multiply, [(workers[i // 3], (copies[workers[i // 3]], i)) for i in range(30)])
    sums = graph.reduce("test", terms, threads and dict.fromkeys(workers, threads))
    assert len(set(copies.values())) == 4 and len(sums) <= 4
    np.testing.assert_array_equal(add(ten.gather(*graph.submit(ten, sums))), 435 * np.arange(5))


def assert_same(result, expected):
    assert result.converged and result.free_energy == pytest.approx(expected.free_energy, abs=3e-6)
    np.testing.assert_allclose(result.forces, expected.forces, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_all_that_large_clusters_do_gives_the_same_ground_state(ten, undisturbed, monkeypatch):
    monkeypatch.setattr("dasksparc.physics.orbitals.dense.LARGE", 8)
    monkeypatch.setattr("dasksparc.physics.orbitals.dense.TILE", 8)
    for module in "layout", "exchange":
        monkeypatch.setattr(f"dasksparc.graphs.{module}.MANY_WORKERS", 10)
    assert_same(dasksparc.ground_state(undisturbed.atoms, client=ten, spacing=0.5, vacuum=4.0, states=20), undisturbed)


@pytest.mark.slow
def test_so_do_tapered_blocks_and_a_worker_that_dies_with_its_shards(farm, undisturbed, monkeypatch):
    monkeypatch.setattr("dasksparc.graphs.layout.WORTH_TAPERING", 0)
    farm.kill_during(4, "barrier", farm.staff(4)[1:2])
    result = farm.run(states=20)
    assert {"fetch", "cut"} <= {key[0].split("-")[0] for _, key, _ in farm.done}
    assert farm.trap is None and len(farm.said("A worker was lost")) == 1
    assert_same(result, undisturbed)
