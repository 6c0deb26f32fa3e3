"""Going on from a store: after a kill, an interrupt or a move, when finished, and with new limits."""

import json
import signal
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

import dasksparc
from dasksparc.api.session import RunOptions, running
from dasksparc.checkpoint import read_journal, read_store
from dasksparc.cli import execute
from dasksparc.cluster.connection import local_client
from dasksparc.errors import CheckpointError, InputError
from dasksparc.events import Finished, Iteration, Started
from dasksparc.physics.model.prepare import prepare
from dasksparc.scf.solver import Progress


def test_a_killed_run_goes_on_with_other_threads_as_if_nothing_had_happened(whole, killed, listener):
    assert read_store(killed).status == "killed"
    with local_client(threads=1) as client:
        result = dasksparc.resume(killed, client=client, callback=(events := listener()))
    assert whole.matches(result)
    assert result.forces == pytest.approx(whole.result.forces, abs=1e-5)
    assert result.scf_iterations == len(result.scf_history) - 4
    assert result.scf_history[4]["residual"] == pytest.approx(whole.result.scf_history[4]["residual"], rel=1e-2)
    assert not events.said("made anew")
    journal = read_journal(killed)
    assert [e.number for e in journal if isinstance(e, Iteration)] == list(range(1, len(result.scf_history) + 1))
    assert [type(e) for e in journal if isinstance(e, Started | Finished)] == [Started, Started, Finished]


def test_a_finished_run_comes_back_whole_without_workers_or_a_write(whole, finished, run, no_cluster, contents):
    before = contents(finished)
    for result in dasksparc.resume(finished), run(checkpoint=finished, client=None), read_store(finished).result():
        assert result.scf_iterations == 0
        assert result.to_dict() == whole.result.to_dict() | {"scf_iterations": 0, "seconds": {}}
        assert np.array_equal(result.orbitals.compute(), whole.result.orbitals.compute())
        assert np.array_equal(result.density.compute(), whole.result.density.compute())
    assert contents(finished) == before


def test_the_same_call_with_a_tighter_tolerance_starts_from_the_store(whole, finished, run):
    result = run(checkpoint=finished, tolerance=1e-8)
    assert whole.matches(result) and result.residual < 1e-8
    assert result.scf_history[: -result.scf_iterations] == whole.result.scf_history
    stored = read_store(finished)
    assert stored.problem.settings.tolerance == 1e-8 and stored.orbitals.dtype == np.float64


def test_resuming_into_a_new_store_leaves_the_old_one_and_does_not_need_it(whole, killed, client, contents, tmp_path):
    before, new = contents(killed), tmp_path / "new.zarr"
    assert whole.matches(dasksparc.resume(killed, client=client, checkpoint=new))
    assert dasksparc.resume(killed, client=client, checkpoint=new).scf_iterations == 0
    assert contents(killed) == before
    killed.rename(tmp_path / "elsewhere")
    assert np.isfinite(dasksparc.resume(new).orbitals.compute()).all()
    assert next(e for e in read_journal(new) if isinstance(e, Iteration)).number == 1


def test_a_run_out_of_iterations_stays_so_until_it_is_given_more(whole, killed, client, tmp_path, monkeypatch):
    monkeypatch.setattr("dasksparc.cli.session.local_client", lambda *_: nullcontext(client))
    report = tmp_path / "result.json"

    def resume(*flags):
        code = execute(["resume", str(killed), "--json", str(report), *flags])
        return code, json.loads(report.read_text())["scf_iterations"]

    assert resume("--max-iterations", "5") == (3, 1)
    assert resume() == (3, 0)
    assert resume("--max-iterations", "50")[0] == 0
    assert whole.matches(read_store(killed).result())


@pytest.mark.parametrize("number, raised", [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_saves_and_says_how_to_resume(whole, killed, client, listener, capsys, number, raised):
    with pytest.raises(raised):
        dasksparc.resume(killed, client=client, callback=listener(6, lambda: signal.raise_signal(number)))
    assert f"dasksparc resume {killed}" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    stored = read_store(killed)
    assert (stored.status, len(stored.state.records), stored.live) == ("stopped", 6, False)
    assert stored.orbitals is not None and stored.orbitals_lag and not stored.state.subspace.settled
    if number == signal.SIGTERM:
        assert whole.matches(dasksparc.resume(killed, client=client))


def test_a_run_that_no_worker_came_for_can_be_resumed(whole, run, client, tmp_path, monkeypatch):
    def no_cluster(**keywords):
        raise dasksparc.ClusterError("The queue is closed.")

    monkeypatch.setattr("dasksparc.api.session.local_client", no_cluster)
    monkeypatch.setattr("dasksparc.api.session.active_client", lambda: None)
    with pytest.raises(dasksparc.ClusterError):
        run(checkpoint=tmp_path / "early.zarr", client=None)
    with pytest.raises(InputError, match="no forces yet"):
        read_store(tmp_path / "early.zarr").result()
    assert whole.matches(dasksparc.resume(tmp_path / "early.zarr", client=client))


def test_spin_potential_mixing_and_a_potential_whose_file_is_gone_survive(run, client, listener, tmp_path):
    from dasksparc.pseudo.library import find_potentials

    file, store = tmp_path / "own.psp8", tmp_path / "ion.zarr"
    file.write_bytes(find_potentials(["H"], "spms", "pbe")[0].source)
    ion = Atoms("H2", [(0, 0, 0), (0.3, 0.5, 0.8)])
    settings = {"charge": 1, "mixing_variable": "potential", "pseudo": {"H": file}, "max_iterations": 4}
    straight = run(ion, **settings)
    run(ion, checkpoint=store, callback=listener(2, lambda: True), **settings)
    file.unlink()
    assert read_store(store).status == "stopped"
    resumed = dasksparc.resume(store, client=client)
    assert resumed.scf_iterations == 2 and resumed.magnetic_moment == pytest.approx(1)
    assert resumed.free_energy == pytest.approx(straight.free_energy, abs=1e-6)
    assert resumed.residual == pytest.approx(straight.residual, rel=1e-2)


def test_a_drivers_state_comes_back_between_two_geometries(client, tmp_path):
    store = tmp_path / "moving.zarr"
    problem, _ = prepare(Atoms("H2", [(0, 0, 0), (0, 0, 0.75)]), {"spacing": 0.5, "vacuum": 4.0, "tolerance": 1e-3})
    values = {"random": np.random.default_rng(1).bit_generator.state, "time": np.float32(0.5)}
    arrays = {"free": np.array([True, False]), "none yet": np.zeros((0, 3)), "a/b": np.array(2.5),
              "deep": np.arange(48).reshape(2, 2, 2, 2, 3).transpose(1, 0, 2, 3, 4), "big": np.arange(3, dtype=">f8")}

    def solver(steps, **options):
        progress = Progress("md", {"steps": steps, "fix": (0,)} | options)
        return running(problem, [], RunOptions(client=client, checkpoint=store), progress, listeners=[])

    with pytest.raises(KeyboardInterrupt), solver(5) as first:
        first.solve()
        first.move(problem.positions * 1.02)
        first.progress = replace(first.progress, values=values, arrays=arrays)
        raise KeyboardInterrupt
    with pytest.raises(InputError, match="timestep"), solver(5, timestep=1.0):
        pass
    with solver(9) as second:
        assert (second.progress.options["steps"], second.progress.values) == (9, values)
        for name, array in arrays.items():
            assert np.array_equal(second.progress.arrays[name], array)
            assert second.progress.arrays[name].dtype.name == array.dtype.name
        assert np.array_equal(second.problem.positions, first.problem.positions)
        assert np.array_equal(second.state.density, first.state.density) and not second.state.records
        assert np.array_equal(second.trail[0].bonding, first.trail[0].bonding)
        second.solve()
        assert second.converged


def test_a_resumed_relaxation_takes_new_limits_and_then_needs_no_workers(client, tmp_path, no_cluster):
    from dasksparc import relax

    store, atoms = tmp_path / "relax.zarr", Atoms("H2", [(0, 0, 0), (0, 0, 0.9)])
    relax(atoms, steps=1, spacing=0.5, vacuum=4.0, tolerance=1e-3, client=client, checkpoint=store)
    assert len(dasksparc.resume(store, steps=2, client=client).steps) == 3
    again = dasksparc.resume(store)
    assert len(again.steps) == 3 and again.final.scf_iterations == 0
    assert np.isfinite(again.final.orbitals.compute()).all()


@pytest.mark.parametrize("limits, words", [({"steps": 3}, "has no steps"), ({"tolerance": -1}, "tolerance"),
                                           ({"checkpoint_every": -1}, "seconds apart")])
def test_limits_that_make_no_sense_are_refused(killed, no_cluster, limits, words):
    with pytest.raises(InputError, match=words):
        dasksparc.resume(killed, **limits)


def test_a_finished_run_without_its_orbitals_says_so_when_they_are_asked_for(whole, finished, no_cluster):
    (finished / "orbitals").rename(finished / "mislaid")
    result = dasksparc.resume(finished)
    assert whole.matches(result)
    with pytest.raises(CheckpointError, match="resume with a tolerance below"):
        result.orbitals.compute()
