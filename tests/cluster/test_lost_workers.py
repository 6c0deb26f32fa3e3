"""Worker processes that are killed, and others that join, in the middle of an SCF."""

import logging
import warnings

import numpy as np
import pytest

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.errors import ClusterError
from dasksparc.events import Finished, Iteration, Notice

# What the atoms alone determine, Dask may make again. Anything else from an earlier iteration is a replay.
GEOMETRY = {"terms", "ions", "place", "evaluate", "operator"}
slow = pytest.mark.slow


def assert_recovered(farm, result, undisturbed):
    assert farm.trap is None, "no worker was killed"
    assert result.converged and abs(result.free_energy - undisturbed.free_energy) / 3 < 1e-6
    assert result.scf_iterations <= undisturbed.scf_iterations + 3
    np.testing.assert_allclose(result.forces, undisturbed.forces, rtol=0, atol=1e-5)
    assert [event.number for event in farm.events if isinstance(event, Iteration)] == [
        *range(1, result.scf_iterations + 1)
    ]
    assert farm.replayed() <= GEOMETRY
    norms = (result.orbitals**2).sum(axis=(2, 3, 4)).compute(scheduler=farm.client) * result.grid.node_volume
    np.testing.assert_allclose(norms, 1, atol=1e-4)


@pytest.mark.parametrize(("iteration", "task", "victim"), [
    (4, "filter", 0),
    pytest.param(1, "project", 0, marks=slow),
    pytest.param(5, "block", 1, marks=slow),
    pytest.param(2, "block_forces", 1, marks=slow),
])
def test_killing_one_of_two_workers_costs_at_most_three_iterations(farm, undisturbed, until, iteration, task, victim):
    farm.kill_during(iteration, task, [farm.staff(2)[victim]])
    result = farm.run()
    assert_recovered(farm, result, undisturbed)
    assert farm.said("1 worker(s) left; the run goes on with 1") and not farm.said("Waiting")

    # Nothing of the abandoned step is left, even unknown to the scheduler.
    blocks = result.orbitals.numblocks[1]
    until(lambda: len(farm.scheduler.tasks) == blocks)
    until(lambda: [*farm.client.run(lambda dask_worker: len(dask_worker.data)).values()] == [blocks])


@pytest.mark.parametrize("stored", [pytest.param(False, id="no store"), pytest.param(True, id="store", marks=slow)])
def test_killing_both_workers_does_too(farm, undisturbed, tmp_path, stored):
    farm.kill_during(5, "project", farm.staff(2))
    store = {"checkpoint": tmp_path / "run.zarr", "checkpoint_every": 0} if stored else {}
    result = farm.run(farm.replace, **store)
    assert_recovered(farm, result, undisturbed)
    states = undisturbed.eigenvalues.shape[1]
    assert farm.said("There are no workers. Waiting")
    assert farm.said(f"{states * stored} come from the checkpoint, and {states * (not stored)} are made anew")


@slow
def test_killing_one_and_later_the_other_while_they_write_a_checkpoint(farm, undisturbed, tmp_path):
    def then_the_other(event):
        farm.replace(event)
        if isinstance(event, Iteration) and event.number == 6:
            farm.kill_during(6, "visit_block", farm.names)

    farm.kill_during(4, "visit_block", farm.staff(2)[:1])
    result = farm.run(then_the_other, checkpoint=tmp_path / "run.zarr", checkpoint_every=0)
    assert_recovered(farm, result, undisturbed)
    assert farm.said("There are no workers.") and not read_store(tmp_path / "run.zarr").stored_orbitals.faults()


def test_a_worker_that_joins_gets_work_at_the_next_iteration(farm, undisturbed):
    names = farm.staff(1)

    def hire(event):
        if isinstance(event, Iteration) and event.number == 3:
            names.extend(farm.hire())

    result = farm.run(hire, max_iterations=4)
    assert set(farm.filtered(3)) == {names[0]} and set(farm.filtered(4)) == set(names)
    assert farm.said("1 worker(s) joined; the run goes on with 2") and not farm.said("lost")
    assert abs(result.free_energy - undisturbed.scf_history[3]["free_energy_ha"]) / 3 < 1e-6


@slow
def test_a_worker_that_retires_hands_its_orbitals_over(farm, undisturbed):
    def retire(event):
        if isinstance(event, Iteration) and event.number == 3:
            farm.client.retire_workers(names=farm.names[:1])

    farm.staff(2)
    assert_recovered(farm, farm.run(retire), undisturbed)
    assert farm.said("1 worker(s) left") and not farm.said("lost")


def test_with_no_workers_a_run_says_so_saves_and_fails_at_the_timeout(farm, undisturbed, client, tmp_path, caplog):
    store, stored = tmp_path / "run.zarr", []
    caplog.set_level(logging.WARNING, "dasksparc")

    def look(event):
        if isinstance(event, Notice) and event.kind == "checkpoint" and farm.said("Waiting"):
            stored.append(read_store(store))

    farm.kill_during(4, "filter", farm.staff(1))
    with warnings.catch_warnings(), pytest.raises(ClusterError, match="no workers. None came within 0.5 s.*-timeout"):
        warnings.simplefilter("error", dasksparc.errors.DaskSparcWarning)
        farm.run(look, checkpoint=store, checkpoint_every=1e6, worker_timeout=0.5)
    assert (stored[0].status, stored[0].iterations) == ("running", 3)  # before the timeout, not only on the way out
    assert farm.events[-1] == Finished("failed")
    assert [(level, text.partition(".")[0]) for name, level, text in caplog.record_tuples if name == "dasksparc"] == [
        (logging.WARNING, "There are no workers")
    ]
    resumed = dasksparc.resume(store, client=client)
    assert abs(resumed.free_energy - undisturbed.free_energy) / 3 < 1e-6


@slow
def test_a_task_that_kills_every_worker_stops_the_run_with_cause_and_remedy(farm):
    def replace_and_doom(event):
        farm.replace(event)
        if isinstance(event, Notice) and event.kind == "waiting":
            farm.kill_during(1, "place", farm.names)

    farm.staff(0)
    with pytest.raises(ClusterError, match="Workers died 4 times within one step.*memory.*Use more workers"):
        farm.run(replace_and_doom)
    assert len(farm.said("A worker was lost")) == 4
