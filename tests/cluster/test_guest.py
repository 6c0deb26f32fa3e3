"""dasksparc inside a program of the user's: it changes nothing of theirs, and runs in their Dask tasks."""

import copy
import gc
import logging
import os
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed
import pytest
from ase import Atoms
from ase.units import Hartree
from distributed import Scheduler, get_client

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.events import Iteration

TINY = {"xc": "lda", "spacing": 0.6, "vacuum": 4.0, "tolerance": 1e-3}


def hydrogen(length=0.75):
    return Atoms("H2", [(0, 0, 0), (0, 0, length)])


def globals_now():
    loggers = [logging.getLogger(name) for name in ("", "distributed", "distributed.scheduler", "bokeh")]
    levels = [(logger.level, [h.level for h in logger.handlers if type(h) is logging.StreamHandler])
              for logger in loggers]
    environment = {name: value for name, value in os.environ.items() if name != "__DASK_PARENT_PID"}  # any nanny's mark
    return copy.deepcopy(dask.config.config["distributed"]), levels, environment, list(sys.path)


def schedulers():
    return {scheduler for scheduler in Scheduler._instances if scheduler.status.name == "running"}


@pytest.fixture(scope="module")
def energy(client):
    return dasksparc.ground_state(hydrogen(), client=client, **TINY).free_energy


def test_calculators_share_one_cluster_and_change_nothing_at_any_time(energy, monkeypatch):
    before, others, changes = globals_now(), schedulers(), []
    enter = dask.config.set.__init__

    def record(self, arg=None, *rest, **keywords):
        changes.extend(key for key in arg or () if key.startswith("distributed"))
        enter(self, arg, *rest, **keywords)

    monkeypatch.setattr(dask.config.set, "__init__", record)
    calculators = [dasksparc.DaskSparc(**TINY) for _ in range(4)]
    for calculator in calculators:
        calculator.get_potential_energy(hydrogen())
        assert calculator.result.free_energy == pytest.approx(energy, abs=1e-6) and globals_now() == before
    for calculator in calculators:  # first in, first out, as a band's images are
        assert len(schedulers() - others) == 1
        calculator.close()
    assert globals_now() == before and schedulers() == others and not changes


def test_so_do_threads_that_overlap(energy):
    before, others, both, seen = globals_now(), schedulers(), threading.Barrier(2), []

    def meet(event):
        if isinstance(event, Iteration) and event.number == 1:
            both.wait(60)
            seen.append((len(schedulers() - others), globals_now()))
            both.wait(60)

    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(lambda _: dasksparc.ground_state(hydrogen(), callback=meet, **TINY), range(2)))
    assert [result.free_energy for result in results] == pytest.approx([energy] * 2, abs=1e-6)
    assert seen == [(1, before)] * 2 and globals_now() == before and schedulers() == others


@pytest.mark.slow
@pytest.mark.parametrize("start", [lambda: local_client(workers=1, threads=1), "batch"], ids=["processes", "batch"])
def test_nor_do_the_other_clusters(start, tmp_path):
    before = globals_now()
    config = {"system": "local", "cores": 1, "memory": "1 GB", "minimum_jobs": 0, "maximum_jobs": 1,
              "dashboard": False, "dashboard_address": "127.0.0.1:0", "log_directory": str(tmp_path)}
    with dasksparc.start_cluster(config) if start == "batch" else start():
        assert globals_now() == before
    assert globals_now() == before


def test_dask_is_quiet_about_our_cluster_and_not_about_the_users(monkeypatch):
    printed, log = [], logging.getLogger("distributed.scheduler")
    handler = logging.StreamHandler()
    handler.emit = lambda record: printed.append(record.getMessage())
    monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [handler])
    with local_client(threads=1):
        log.warning("the user's own")
    assert printed == ["the user's own"] and not handler.filters


def test_a_call_without_a_client_leaves_no_cluster_in_memory(until):
    others, own = schedulers(), []

    def look(event):
        if isinstance(event, Iteration):
            own.extend(weakref.ref(server) for scheduler in schedulers() - others
                       for server in (scheduler, scheduler.monitor))

    dasksparc.ground_state(hydrogen(), callback=look, **TINY)
    until(lambda: gc.collect() >= 0 and not any(server() for server in own), 5)
    assert own


@pytest.mark.parametrize("threads", [1, 2])
def test_calculations_on_one_worker_share_as_many_threads_as_it_has(energy, threads):
    def calculate(atoms):
        seen = set()

        def look(event):
            if isinstance(event, Iteration):
                seen.add((event.workers[0].threads, sum(s.status.name == "running" for s in Scheduler._instances)))

        return dasksparc.ground_state(atoms, callback=look, **TINY).free_energy, seen

    with local_client(threads=threads) as outer:
        running = len(schedulers())
        outer.submit(lambda: get_client().status).result()  # it is now the process's default client
        try:
            for future in outer.map(calculate, [hydrogen()] * 3, pure=False):
                found, seen = future.result(timeout=60)
                assert found == pytest.approx(energy, abs=1e-6)
                assert {width for width, _ in seen} == {threads} and min(count for _, count in seen) == running + 1
        finally:
            distributed.default_client().close()


@pytest.mark.slow
def test_they_run_on_worker_processes_after_get_client_with_spin_a_store_and_a_calculator(farm, energy, tmp_path):
    farm.staff(1)
    submit, atoms, store = farm.client.submit, hydrogen(), tmp_path / "run.zarr"
    try:
        assert submit(lambda: get_client().status).result(timeout=60) == "running"
        result = submit(dasksparc.ground_state, atoms, checkpoint=store, polarized=True, **TINY).result(timeout=60)
        assert result.free_energy == pytest.approx(energy, abs=1e-5)
        assert (result.orbitals == dasksparc.resume(store).orbitals).all().compute(scheduler="synchronous")

        atoms.calc = dasksparc.DaskSparc(**TINY)
        assert submit(Atoms.get_potential_energy, atoms).result(timeout=60) / Hartree == pytest.approx(energy, abs=1e-6)
        assert not [key for _, key, _ in farm.done if isinstance(key, tuple)]  # no part of them came to this cluster

        spread = submit(lambda a, settings: dasksparc.ground_state(a, client=get_client(), **settings).free_energy,
                        hydrogen(), TINY)
        assert spread.result(timeout=60) == pytest.approx(energy, abs=1e-6)
    finally:
        farm.staff(0)
