"""Open shells converge at any orientation, and to a minimum."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.events import Iteration, Notice
from dasksparc.physics.model.prepare import prepare
from dasksparc.scf import eigensolver, symmetry
from dasksparc.scf.solver import Solver

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")

SMALL = {"spacing": 0.36, "vacuum": 4.5}
SLANT = np.array([0.44, 0.17, 0.88]) / np.linalg.norm([0.44, 0.17, 0.88])


def diatomic(symbols, length, axis=SLANT):
    return Atoms(symbols, np.outer([0, length], axis))


@pytest.mark.parametrize("xc", ["pbe", pytest.param("pbe0", marks=pytest.mark.slow)])
def test_a_hole_that_is_free_to_turn_does_not_hold_up_the_scf(xc, solve):
    result = solve(diatomic("OH", 0.97), xc=xc, max_iterations=14, **SMALL)
    assert result.converged
    np.testing.assert_allclose(result.occupations.sum(axis=0)[:5], [2, 2, 2, 1, 0], atol=1e-3)


@pytest.mark.slow
def test_removing_the_grids_torque_changes_neither_energy_nor_forces(solve):
    """Along an axis of the grid there is less torque to remove. The grid is fine, so that its own error is small."""
    slanted, straight = (solve(diatomic("OH", 0.97, axis), spacing=0.27) for axis in (SLANT, np.eye(3)[2]))
    assert slanted.free_energy == pytest.approx(straight.free_energy, abs=5e-5)
    np.testing.assert_allclose(slanted.forces, np.outer(straight.forces[:, 2], SLANT), atol=3e-4)


@pytest.mark.parametrize(("atoms", "settings", "count"), [
    (Atoms("O"), {}, 3), (Atoms("O"), {"field": (0, 0.01, 0.01)}, 1), (diatomic("OH", 1), {}, 1),
    (diatomic("OH", 1), {"field": (0.01, 0, 0)}, 0), (Atoms("H3", [(0, 0, 0), (0, 0, 1), (0, 0.01, 2)]), {}, 0),
])
def test_only_true_symmetries_count_as_free(atoms, settings, count):
    assert len(symmetry.free_axes(prepare(atoms, settings | SMALL)[0])) == count


def test_a_stretched_bond_breaks_its_spin_symmetry(solve):
    stretched = diatomic("H2", 2.5)
    restricted, tested = (solve(stretched, stability=choice, spin=0, **SMALL) for choice in (None, True))
    assert tested.converged and (restricted.free_energy - tested.free_energy) * 627.5 == pytest.approx(26, abs=3)
    assert np.prod(tested.hirshfeld_moments) < -0.8


def test_an_unstable_closed_shell_is_left_unless_the_user_has_asked_for_it(solve):
    stretched = diatomic("H2", 2.5)
    default, asked, tested = (solve(stretched, **SMALL | choice) for choice in ({}, {"spin": 0}, {"stability": True}))
    assert default.converged and default.free_energy == pytest.approx(tested.free_energy, abs=1e-6)
    assert default.settings["polarized"] and any("broken-symmetry" in text for text in default.warnings)
    assert asked.free_energy > default.free_energy + 0.03 and any("--stability" in text for text in asked.warnings)


def test_a_stable_closed_shell_with_a_small_gap_stays_as_it_is(solve):
    result = solve(diatomic("Li2", 2.7), spacing=0.45, vacuum=8)
    assert result.gaps[0] < 0.1 and len(result.eigenvalues) == 1
    assert not any("unstable" in text for text in result.warnings)


def test_a_store_goes_on_after_the_spins_have_parted(client, tmp_path):
    atoms, settings = diatomic("H2", 2.5), SMALL | {"client": client, "checkpoint_every": 0}

    def interrupt(event):
        if isinstance(event, Iteration) and len(event.levels) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dasksparc.ground_state(atoms, checkpoint=tmp_path / "run.zarr", callback=interrupt, **settings)
    again = dasksparc.ground_state(atoms, checkpoint=tmp_path / "run.zarr", **settings)
    assert again.converged and again.spin_squared > 0.8
    assert dasksparc.resume(tmp_path / "run.zarr", client=client).free_energy == again.free_energy


@pytest.mark.slow
def test_a_hybrids_orbitals_follow_the_mixer_along_a_soft_mode(solve):
    """Without that, MgO's residual falls by only a quarter in each iteration."""
    assert solve(diatomic("MgO", 1.73), xc="pbe0", stability=False, vacuum=5, max_iterations=14).converged


def test_a_short_bond_is_found_stable(solve):
    plain, tested = (solve(diatomic("H2", 0.74), stability=choice, **SMALL) for choice in (None, True))
    assert tested.free_energy == pytest.approx(plain.free_energy, abs=1e-6)
    assert tested.scf_iterations <= plain.scf_iterations + 1


def test_a_hybrids_start_shows_its_progress_and_goes_on_from_a_store(client, tmp_path):
    atoms, settings, store = diatomic("FH", 0.92), SMALL | {"xc": "pbe0", "client": client}, tmp_path / "run.zarr"

    def interrupt(event):
        if isinstance(event, Notice) and "Starting from PBE" in event.text:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dasksparc.ground_state(atoms, checkpoint=store, callback=interrupt, **settings)
    assert read_store(store).state.warm_up is not None
    resumed, whole = dasksparc.resume(store, client=client), dasksparc.ground_state(atoms, **settings)
    assert resumed.converged and resumed.free_energy == pytest.approx(whole.free_energy, abs=2e-6)


def test_lost_orbitals_that_do_not_converge_again_give_no_forces(client, monkeypatch):
    with Solver(prepare(diatomic("H2", 0.74), SMALL)[0], client) as solver:
        solver.solve()
        subspace = solver.state.subspace
        lost = replace(subspace, orbitals=replace(subspace.orbitals, blocks=()), settled=False)
        solver.state = replace(solver.state, subspace=lost, forces=None)
        monkeypatch.setattr(eigensolver, "MOST_PASSES", 3)
        with pytest.raises(dasksparc.DaskSparcError, match="did not converge"):
            solver.solve()
