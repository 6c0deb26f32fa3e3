import re
import time
from pathlib import Path
from types import SimpleNamespace

import dask
import distributed
import numpy as np
import pytest
from distributed import get_worker

import dasksparc
from dasksparc.cluster import internals
from dasksparc.cluster.connection import local_client
from dasksparc.graphs.graph import Graph


def test_timers_leave_the_cores_to_the_tasks(client):
    servers = client.cluster.scheduler, *client.cluster.workers.values()
    timers = [timer for server in servers for timer in server.periodic_callbacks.values()]
    assert 0 < sum(1000 / timer.callback_time for timer in timers if timer.is_running()) < 15


def test_an_idle_worker_steals_without_waiting_for_a_timer():
    def nap(index):
        time.sleep(0.2)
        return get_worker().address

    with local_client(workers=2, threads=1) as client:
        client.sync(client.cluster.scheduler.extensions["stealing"].stop)
        workers = sorted(client.nthreads())
        naps = client.map(nap, range(8), workers=workers[:1], allow_other_workers=True)
        assert sorted(set(client.gather(naps))) == workers


def test_a_run_without_the_internals_that_buy_speed_gives_the_same_answer(water, undisturbed, monkeypatch, caplog):
    """Our module sees a Dask that lacks them, while Dask itself keeps them."""
    monkeypatch.setattr(internals, "dask", SimpleNamespace(annotate=dask.annotate))
    monkeypatch.setattr(internals, "distributed", SimpleNamespace(protocol=distributed.protocol))
    for name in "_leave_import_path", "_stop_timers", "_slow_timers", "_forget_history", "forget_messages":
        whole = getattr(internals, name)
        monkeypatch.setattr(internals, name, lambda _, *rest, whole=whole: whole(object(), *rest))
    caplog.set_level("DEBUG", "dasksparc")
    internals.keep_forkserver_preload()
    with local_client(threads=2) as client:
        bare = SimpleNamespace(scheduler=object(), workers={0: None, 1: None})
        client.sync(internals.share_cores, object(), bare)
        result = dasksparc.ground_state(water, client=client, spacing=0.5, vacuum=4.0)
    assert result.free_energy == pytest.approx(undisturbed.free_energy, abs=1e-8)
    assert result.forces == pytest.approx(undisturbed.forces, abs=1e-6)
    for purpose in ("send a graph unhashed", "wait without polling", "name its own process", "keep our preloads",
                    "slow its timers", "forget an iteration", "send messages at once", "steal when idle"):
        assert f"no way to {purpose}" in caplog.text


@pytest.mark.parametrize("owner", [distributed.Scheduler, distributed.Worker])
def test_without_an_essential_one_the_error_names_the_versions_that_work(client, water, monkeypatch, owner):
    monkeypatch.delattr(owner, "update_data")
    with pytest.raises(dasksparc.ClusterError, match=r"With distributed \d+.*update_data.*Dask 2026.11 works"):
        dasksparc.ground_state(water, client=client, spacing=0.7, vacuum=4.0, max_iterations=1)


def test_a_density_in_a_graph_draws_no_warning_of_its_size(client, recwarn):
    graph = Graph("large")
    [[future]] = graph.submit(client, graph.data("density", [(None, np.ones(2**21))]))
    assert future.result().sum() == 2**21 and not recwarn


def test_no_other_module_uses_a_private_name_of_dasks():
    private = re.compile(r"\b(dask|distributed|client|scheduler|worker|cluster)(\.\w+)*\._[a-z]|"
                         r"from (dask|distributed)\S* import .*\b_[a-z]")
    package = Path(dasksparc.__file__).parent
    assert [path.name for path in package.rglob("*.py") if private.search(path.read_text("utf-8"))] == ["internals.py"]
