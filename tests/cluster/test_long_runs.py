"""What Dask keeps of a run must not grow with its iterations."""

import gc
import sys

import dask
import psutil
import pytest
from ase import Atoms
from dask.utils import key_split

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.events import Iteration

TINY = {"spacing": 0.7, "vacuum": 4.0, "degree": 4, "states": 2}


def watch(client, iterations, look, **keywords):
    """What `look` returns after each of these iterations."""
    seen, last = [], iterations[-1]

    def listen(event):
        if isinstance(event, Iteration) and event.number in iterations:
            seen.append(look())

    dasksparc.ground_state(Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]), client=client, callback=listen, min_iterations=last,
                           max_iterations=last, **TINY | keywords)
    return seen


def ledger(client):
    """The sizes of what Dask does not bound by itself, or bounds only at a thousand densities."""

    def on_scheduler(dask_scheduler):
        spans = dask_scheduler.extensions["spans"].spans.values()
        return {
            "tasks": len(dask_scheduler.tasks),
            "groups": len(dask_scheduler.task_groups),
            "prefixes": len(dask_scheduler.task_prefixes),
            "spans": len(spans),
            "groups in spans": sum(len(span.groups) for span in spans),
            "graphs in spans": sum(len(span.metadata["collections"]) for span in spans if span.metadata),
            "messages to workers": sum(len(s.recent_message_log) for s in dask_scheduler.stream_comms.values()),
            "event topics": len(dask_scheduler.get_events()),
        }

    def on_worker(dask_worker):
        return {"results": len(dask_worker.data), "metrics": len(dask_worker.digests_total)}

    [worker, *_] = client.run(on_worker).values()
    own = {"futures": len(client.futures), "messages": len(client.scheduler_comm.recent_message_log)}
    return client.run_on_scheduler(on_scheduler) | worker | own


def growth(early, late):
    """Sizes swing by what one iteration makes, since its tasks are released a moment after it ends."""
    return {name: (size, late[-1][name]) for name, size in early[-1].items()
            if min(sizes[name] for sizes in late) > max(sizes[name] for sizes in early) + 5}


def test_the_scheduler_workers_and_client_forget_each_iteration(farm, tmp_path):
    farm.staff(1)
    sizes = watch(farm.client, [2, 3, 4, 11, 12, 13], lambda: ledger(farm.client),
                  checkpoint=tmp_path / "run.zarr", checkpoint_every=0)
    assert growth(sizes[:3], sizes[3:]) == {}


def test_a_run_leaves_only_its_results_orbitals_on_the_workers(farm, until):
    farm.staff(1)
    gc.disable()
    try:
        result = farm.run(max_iterations=2)
        blocks = result.orbitals.numblocks[1]
        until(lambda: len(farm.scheduler.tasks) == blocks)
        del result
        until(lambda: not farm.scheduler.tasks)
    finally:
        gc.enable()


@pytest.mark.slow
def test_memory_is_flat_over_hundreds_of_iterations():
    """Scheduler, worker and client share this process. Dask's bounded logs are short here, so that they fill early."""

    def look():
        key_split.cache_clear()  # bounded too, but at 100,000 keys
        gc.collect()
        return ledger(client), sys.getallocatedblocks(), psutil.Process().memory_info().rss

    short = {"admin.low-level-log-length": 50, "diagnostics.computations.max-history": 20}
    short = {f"distributed.{key}": value for key, value in short.items()}
    with dask.config.set(short), local_client(threads=1) as client:
        sizes, objects, resident = zip(*watch(client, [68, 69, 70, 198, 199, 200], look), strict=True)
    assert growth(sizes[:3], sizes[3:]) == {}
    assert (min(objects[3:]) - max(objects[:3])) / 130 < 50  # an iteration's record, and its point on the live page
    assert min(resident[3:]) - max(resident[:3]) < 5 * 2**20
