"""Relaxation, dynamics and vibrations on the real SCF."""

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixBondLengths
from ase.units import Bohr

import dasksparc
from dasksparc.events import Finished, Iteration, Step

pytestmark = pytest.mark.filterwarnings("ignore:The density reaches")


def stop_in(step, seen):
    """A callback that stops the run after the first iteration of a step."""

    def callback(event):
        seen.append(event)
        return isinstance(event, Iteration) and sum(isinstance(e, Step) for e in seen) == step

    return callback


@pytest.mark.slow
def test_hydrogen_relaxes_to_the_papers_bond_and_vibrates_near_its_frequency(client, hydrogen, soft):
    soft |= {"spacing": 0.35, "vacuum": 5.5, "pseudo": "tm"}
    before = hydrogen.positions.copy()
    relaxed = dasksparc.relax(hydrogen, client=client, **soft)
    assert relaxed.converged and relaxed.largest_force < 5e-4
    assert relaxed.atoms.get_distance(0, 1) / Bohr == pytest.approx(1.437, abs=0.005)
    assert np.array_equal(hydrogen.positions, before)

    vibrations = dasksparc.vibrations(relaxed.atoms, client=client, tolerance=1e-4, **soft)
    assert vibrations.frequencies == pytest.approx([4007], rel=0.02)  # the paper's grid is nearly twice as fine
    assert vibrations.positions == pytest.approx(relaxed.positions)


def test_a_relaxation_step_needs_at_most_three_fifths_of_a_cold_starts_iterations(client, water):
    rough = {"xc": "lda", "spacing": 0.35, "discretisation": "paper"}
    result = dasksparc.relax(water, client=client, steps=5, vacuum=4.5, **rough)
    cold, *warm = [step.scf_iterations for step in result.steps]
    assert len(warm) >= 3
    assert np.mean(warm) <= 0.6 * cold

    grid, last = result.final.grid, result.final.atoms
    last.translate(-np.array(grid.origin) * Bohr)
    tight = dasksparc.ground_state(last, client=client, cell=tuple(grid.lengths), **rough)
    assert result.forces == pytest.approx(tight.forces, abs=5e-4 / 2)  # the saving is not paid for in accuracy


@pytest.mark.slow
def test_dynamics_conserves_the_energy_that_the_bond_trades(client, hydrogen, soft):
    result = dasksparc.md(hydrogen, client=client, steps=5, timestep=0.4, **soft | {"spacing": 0.2, "vacuum": 4.0})
    assert np.ptp([step.free_energy for step in result.steps]) > 2e-3
    assert np.ptp(result.total_energies) / 2 < 5e-5


@pytest.mark.parametrize("task, choices", [
    (dasksparc.relax, {"fmax": 1e-4}),
    pytest.param(dasksparc.md, {"thermostat": "langevin", "steps": 3, "damping": 2}, marks=pytest.mark.slow),
])
def test_a_stopped_task_resumes_to_where_an_unbroken_one_ends(client, aligned, soft, tmp_path, task, choices):
    choices = choices | soft | {"client": client, "tolerance": 1e-5}
    whole, before, after = task(aligned, **choices), [], []
    stopped = task(aligned, checkpoint=tmp_path / "store", callback=stop_in(2, before), **choices)
    assert not stopped.converged and len(stopped.steps) == 2 and before[-1] == Finished("stopped")

    resumed = dasksparc.resume(tmp_path / "store", client=client, callback=after.append)
    assert resumed.converged and after[-1] == Finished("converged")
    assert [e.number for e in before + after if isinstance(e, Step)] == list(range(len(whole.steps)))
    assert resumed.positions == pytest.approx(whole.positions, abs=1e-4)
    assert resumed.atoms.get_momenta() == pytest.approx(whole.atoms.get_momenta(), abs=1e-4)

    again = dasksparc.resume(tmp_path / "store")
    assert again.final.scf_iterations == 0 and np.array_equal(again.positions, resumed.positions)


def test_an_unconverged_scf_ends_the_task_and_more_iterations_resume_it(client, hydrogen, soft, tmp_path):
    result = dasksparc.md(hydrogen, client=client, steps=1, max_iterations=2, checkpoint=tmp_path / "store", **soft)
    assert not result.converged and not result.steps and "SCF of step 0" in result.failure
    assert result.to_dict()["converged"] is False
    assert len(dasksparc.resume(tmp_path / "store", client=client, max_iterations=50).steps) == 2


@pytest.mark.parametrize("task, choices, message", [
    (dasksparc.relax, {"optimizer": "newton"}, "'internal', 'bfgs', 'lbfgs', 'fire' or 'cg'"),
    (dasksparc.relax, {"fmax": 0}, "fmax = 0"),
    (dasksparc.relax, {"fix": [2]}, "no atom 2"),
    (dasksparc.relax, {"fix": 1}, "no list of atom indices"),
    (dasksparc.relax, {"fix": [0, 1]}, "Every atom is fixed"),
    (dasksparc.relax, {"trajectory": "path.pdb"}, ".extxyz or .traj"),
    (dasksparc.relax, {"trajectory": "no/such/folder.traj"}, "Cannot write"),
    (dasksparc.md, {"thermostat": "nose-hoover", "temperature": 0}, "0 K"),
    (dasksparc.md, {"thermostat": "langevin", "damping": 0.1}, "two time steps"),
    (dasksparc.vibrations, {"steps": 3}, "no setting 'steps'"),
])
def test_bad_choices_are_refused_before_any_work(hydrogen, task, choices, message):
    seen = []
    with pytest.raises(dasksparc.InputError, match=message):
        task(hydrogen, callback=seen.append, **choices)
    assert not seen


def test_structures_that_cannot_move_as_asked_are_refused(hydrogen):
    with pytest.raises(dasksparc.InputError, match="single free atom"):
        dasksparc.md(Atoms("He"))
    hydrogen.set_constraint(FixBondLengths([(0, 1)]))
    with pytest.raises(dasksparc.InputError, match="FixBondLengths"):
        dasksparc.md(hydrogen)
