import threading
import time

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms
from ase.optimize import BFGS
from ase.units import Bohr, Hartree

import dasksparc
from dasksparc import DaskSparc, DaskSparcWarning

pytestmark = pytest.mark.filterwarnings("ignore:The density reaches")


def test_it_gives_the_ground_state_in_ases_units(client, soft):
    atoms = Atoms("H3", [(0, 0, 0), (0.5, 0.5, 0.3), (1.3, 1.1, 0.9)])
    result = dasksparc.ground_state(atoms, client=client, **soft)
    atoms.calc = DaskSparc(client=client, **soft)
    assert atoms.get_potential_energy() == pytest.approx(result.free_energy * 27.211386, abs=1e-4)
    assert atoms.get_potential_energy(force_consistent=True) == atoms.get_potential_energy()
    assert atoms.get_forces() == pytest.approx(result.forces * 51.42207, abs=1e-3)
    assert atoms.get_dipole_moment() == pytest.approx(result.dipole * 0.529177, abs=1e-4)
    assert atoms.get_magnetic_moment() == pytest.approx(1, abs=1e-3)
    assert atoms.calc.get_eigenvalues(spin=1)[0] == pytest.approx(result.eigenvalues[1, 0] * Hartree, abs=1e-3)
    assert atoms.calc.get_eigenvalues(spin=0)[1] < atoms.calc.get_fermi_level() < atoms.calc.get_eigenvalues(spin=1)[1]


def test_ase_relaxes_with_it_on_one_grid_from_warm_starts(client, hydrogen, soft, tmp_path):
    hydrogen.calc, results = DaskSparc(client=client, tolerance=1e-4, **soft), []
    with BFGS(hydrogen, logfile=None, trajectory=str(tmp_path / "path.traj")) as optimizer:
        optimizer.attach(lambda: results.append(hydrogen.calc.result))
        assert optimizer.run(fmax=0.05, steps=10)
    assert hydrogen.get_distance(0, 1) / Bohr == pytest.approx(1.437, abs=0.015)
    assert len({result.grid for result in results}) == 1
    assert len(results[-1].scf_history) < len(results[0].scf_history)
    assert ase.io.read(tmp_path / "path.traj").get_forces() == pytest.approx(hydrogen.get_forces())


def test_the_papers_solver_gives_the_same_energy_and_forces(client, hydrogen, soft):
    ours, papers = (DaskSparc(client=client, solver=solver, discretisation="paper", **soft)
                    for solver in ("default", "paper"))
    assert papers.get_forces(hydrogen) == pytest.approx(ours.get_forces(hydrogen), abs=1e-3)
    assert papers.result.free_energy == pytest.approx(ours.result.free_energy, abs=1e-6)
    assert papers.result.eigenvalues.shape == (1, 31)


def test_under_constraints_the_net_force_stays(client, hydrogen, soft):
    hydrogen.translate((2.0, 2.3, 2.4))  # off the centre, where it would vanish by symmetry
    hydrogen.calc = DaskSparc(client=client, xc="lda", spacing=0.4, cell=(10, 10, 10), tolerance=1e-4)
    assert hydrogen.get_forces().sum(axis=0) == pytest.approx(0, abs=1e-12)
    iterations = hydrogen.calc.result.scf_iterations
    hydrogen.set_constraint(FixAtoms([0]))
    net = hydrogen.get_forces(apply_constraint=False).sum(axis=0)
    assert net == pytest.approx(hydrogen.calc.result.net_force * Hartree / Bohr) and abs(net).max() > 1e-5
    assert hydrogen.calc.result.scf_iterations == iterations


def test_it_follows_a_jump_other_atoms_a_charge_and_new_settings(client, hydrogen, soft):
    calculator = DaskSparc(client=client, tolerance=1e-4, **soft)
    energy = calculator.get_potential_energy(hydrogen)
    hydrogen.translate((20, 0, 0))
    with pytest.warns(DaskSparcWarning, match="new grid"):
        assert calculator.get_potential_energy(hydrogen) == pytest.approx(energy, abs=1e-4)
    hydrogen.info["charge"] = 1
    assert calculator.get_potential_energy(hydrogen) - energy == pytest.approx(16, abs=1.5)  # the ionisation energy
    assert calculator.get_magnetic_moment(Atoms("H")) == pytest.approx(1, abs=1e-3)
    calculator.set(polarized=False)
    with pytest.warns(DaskSparcWarning, match="spin is off"):
        assert calculator.get_magnetic_moment(Atoms("H")) == 0


def test_it_warns_of_an_atom_near_the_edge(client, hydrogen, soft):
    hydrogen.calc = DaskSparc(client=client, tolerance=1e-3, **soft)
    hydrogen.get_forces()
    hydrogen.translate((0.45, 0, 0))
    with pytest.warns(DaskSparcWarning, match="Atom 1 .* of the box's edge"):
        hydrogen.get_forces()


def test_unconverged_forces_are_never_handed_out(client, hydrogen, soft):
    hydrogen.calc = DaskSparc(client=client, max_iterations=2, **soft)
    for _ in range(2):
        with pytest.raises(dasksparc.NotConvergedError, match="after 2 iterations"):
            hydrogen.get_forces()


def test_a_bad_setting_is_refused_at_once():
    with pytest.raises(dasksparc.InputError, match="Did you mean spacing"):
        DaskSparc(spaceing=0.3)


def test_its_own_cluster_serves_every_step_and_ends_with_it(hydrogen, soft):
    def task_threads():
        return {thread for thread in threading.enumerate() if "Dask-Default" in thread.name}

    others = task_threads()
    hydrogen.calc = DaskSparc(tolerance=1e-2, **soft)
    hydrogen.get_forces()
    own = task_threads() - others
    assert np.isfinite(hydrogen.calc.get_potential_energy(Atoms("H")))
    assert own and own <= task_threads()
    hydrogen.calc = None
    deadline = time.monotonic() + 10
    while own & task_threads() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not own & task_threads()
