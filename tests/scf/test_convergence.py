"""Every route through the SCF ends in the same ground state."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

from dasksparc.graphs.memory import estimate
from dasksparc.physics.model.prepare import prepare
from dasksparc.result.from_scf import result_of
from dasksparc.scf.solver import Solver


@pytest.fixture(scope="module")
def solved():
    return {}


@pytest.fixture
def default(solved, solve, water, tiny):
    if not solved:
        solved["result"] = solve(water, **tiny)
    return solved["result"]


def assert_same_state(result, expected):
    assert result.converged and expected.converged
    assert result.free_energy == pytest.approx(expected.free_energy, abs=1e-6 * len(result.symbols))
    np.testing.assert_allclose(result.forces, expected.forces, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "settings",
    [{"solver": "paper", "discretisation": "smooth"}, {"precision": "double"}, {"polarized": True}],
    ids=lambda settings: "{}={}".format(*next(iter(settings.items()))),
)
def test_other_methods_give_the_defaults_energy_and_forces(settings, default, solve, water, tiny):
    result = solve(water, **tiny | settings)
    assert_same_state(result, default)
    assert (result.orbitals.dtype == np.float64) == ("precision" in settings)


def test_a_tolerance_beyond_single_precision_is_reached(default, solve, water, tiny):
    densities = []
    result = solve(water, tolerance=1e-9, **tiny,
                   callback=lambda event: densities.append(event.density.copy()) if hasattr(event, "density") else None)
    assert result.residual < 1e-9
    assert np.linalg.norm(densities[-1] - densities[-2]) < 1e-8 * np.linalg.norm(densities[-1])
    assert_same_state(result, default)


def test_states_are_added_until_the_highest_is_empty(solve, water, tiny):
    """Four states hold the electrons exactly, and so hot a smearing needs more than one round of additions."""
    result, plenty = (solve(water, states=count, smearing=0.04, **tiny) for count in (4, 30))
    assert result.occupations[0, 7] > 1e-6 > result.occupations[0, -1]
    assert_same_state(result, plenty)


@pytest.fixture
def interrupted(client, water, tiny):
    """A solver after two iterations."""
    with Solver(prepare(water, tiny)[0], client, [lambda event: getattr(event, "number", 0) == 2]) as solver:
        solver.solve()
        assert not solver.converged
        solver.stop_requested = False
        yield solver


def finish(solver, **changes):
    solver.state = replace(solver.state, subspace=replace(solver.state.subspace, **changes))
    solver.solve()
    return result_of(solver)


@pytest.mark.parametrize("difference", [0.0, 1e-3])
def test_orbitals_that_are_almost_all_the_same_are_recovered_from(difference, interrupted, default):
    """The overlap's condition number is the inverse square of their difference."""
    orbitals = result_of(interrupted).orbitals.compute()
    collapsed = orbitals[:, :1] + difference * orbitals
    lost = replace(interrupted.state.subspace.orbitals, blocks=())
    loaded = interrupted.on_workers(lambda engine: engine.load_orbitals(lost, lambda n: collapsed[:, n], lost.count))

    result = finish(interrupted, orbitals=loaded)

    assert_same_state(result, default)
    vectors = result.orbitals.compute().reshape(lost.count, -1).astype(float)
    np.testing.assert_allclose(vectors @ vectors.T * result.grid.node_volume, np.eye(lost.count), rtol=0, atol=1e-4)


def test_an_upper_bound_inside_the_spectrum_is_recovered_from(interrupted, default):
    true, rough = interrupted.state.subspace.upper_bound, interrupted.state.subspace.rough_bound
    assert rough < true
    assert_same_state(finish(interrupted, upper_bound=0.7 * true, rough_bound=0.7 * rough), default)


HARD_CASES = {  # with the electrons of each spin
    "H atom": (Atoms("H"), {}, (1, 0)),
    "H2+": (Atoms("H2", [(0, 0, 0), (0, 0, 1.06)]), {"charge": 1}, (1, 0)),
    "O atom, free moment": (Atoms("O", magmoms=[2]), {}, (4, 2)),
    "O atom, fixed moment": (Atoms("O"), {"spin": 2}, (4, 2)),
    "OH radical": (Atoms("OH", [(0, 0, 0), (0, 0, 0.98)]), {}, (4, 3)),
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_empty_spins_and_open_shells_converge_with_default_mixing(case, solve, coarse):
    atoms, settings, (up, down) = HARD_CASES[case]
    result = solve(atoms, **coarse | settings)
    assert result.converged
    assert result.magnetic_moment == pytest.approx(up - down, abs=1e-6)
    integrals = [field.sum().compute() * result.grid.node_volume for field in (result.density, result.spin_density)]
    assert integrals == pytest.approx([up + down, up - down], abs=1e-5)


def test_an_unconverged_result_says_so(solve, water, tiny):
    result = solve(water, max_iterations=2, **tiny)
    assert not result.converged and result.to_dict()["converged"] is False
    assert result.scf_iterations == 2 and result.residual > result.settings["tolerance"]
    assert "NOT CONVERGED" in repr(result)


@pytest.mark.parametrize(("room", "dtype"), [(2, np.float64), (1, np.float32)])
def test_an_ill_conditioned_scf_turns_double_only_where_that_fits(room, dtype, solve, water, tiny, monkeypatch):
    limit = room * estimate(prepare(water, tiny)[0], 1, 2).per_worker
    monkeypatch.setattr("dasksparc.cluster.pool.MEMORY_LIMIT", limit)
    monkeypatch.setattr("dasksparc.scf.strategy.ill_conditioned", lambda records, subspace: True)
    result = solve(water, **tiny)
    assert result.converged and result.orbitals.dtype == dtype


@pytest.mark.slow
def test_tungsten_does_not_stall_between_its_two_sets_of_d_levels(solve):
    assert solve(Atoms("W"), max_iterations=90).converged
