"""However the orbitals are cut and sent, each tile reaches its worker, and the SCF ends the same."""

import dask
import numpy as np
import pytest

from dasksparc.parallel.exchange import exchange
from dasksparc.parallel.graph import Graph
from dasksparc.parallel.layout import Share


def labelled(block, targets):
    return [(block, target) for target in range(targets)], [-block] * targets, None


@pytest.mark.parametrize(("sources", "targets", "tasks"), [(1, 1, 0), (3, 5, 15), (24, 24, 576), (64, 64, 1024)])
def test_each_worker_gets_its_tiles_in_order_and_many_workers_need_few_tasks(sources, targets, tasks):
    graph, bands = Graph("test"), [Share(range(band, band + 1), str(band)) for band in range(targets)]
    shares = [Share(range(block, block + 1), str(block // 2)) for block in range(2 * sources)]
    outputs = graph.stage("filter", labelled, [(share.worker, (share.items[0], targets)) for share in shares])
    first, second = exchange(graph, outputs, shares, bands, 2)
    assert len(graph.tasks) - len(outputs) == tasks + 2 * targets

    arrived = dask.get(graph.tasks, [[a.key, b.key] for a, b in zip(first, second, strict=True)])
    for target, own in enumerate(arrived):
        assert own == ([(block, target) for block in range(2 * sources)], [-block for block in range(2 * sources)])


@pytest.mark.system
def test_relays_and_tapered_blocks_give_the_same_ground_state(farm, undisturbed, monkeypatch):
    monkeypatch.setattr("dasksparc.parallel.exchange.MOST_DIRECT", 1)
    monkeypatch.setattr("dasksparc.parallel.layout.WORTH_TAPERING", 0)
    farm.staff(4)
    result = farm.run(states=20)
    assert {"bundle", "relay", "cut"} <= {key[0].split("-")[0] for _, key, _ in farm.done}
    assert result.converged and result.free_energy == pytest.approx(undisturbed.free_energy, abs=3e-6)
    np.testing.assert_allclose(result.forces, undisturbed.forces, rtol=0, atol=1e-5)
