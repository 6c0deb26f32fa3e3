"""A hybrid with its pairs in boxes, against all pairs. A row of molecules has distant pairs and few orbitals."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.cluster.connection import local_client
from dasksparc.events import Iteration
from dasksparc.physics.model.prepare import prepare
from dasksparc.result.from_scf import result_of
from dasksparc.scf.solver import Solver

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
TOLERANCE = 2e-6
ROW = {"spacing": 0.5, "vacuum": 4.0, "xc": "pbe0", "exchange_tolerance": TOLERANCE}


def row(radical=False):
    silyl = Atoms("SiH3", [(0.03, 0.01, 0.1), (1.42, 0.1, -0.35), (-0.66, 1.26, -0.41), (-0.73, -1.2, -0.3)])
    hydrogens = [(4 + 2.6 * i + 0.3 * end, 0.2 * i + 0.6 * end, 0.3 * end) for i in range(3) for end in range(2)]
    return silyl + Atoms("H6", hydrogens) + Atoms("H", [(0, 0.1, 1.6)])[: not radical]


def solved(atoms, client, blocks=None, **settings):
    solver = Solver(prepare(atoms, ROW | settings)[0], client)
    solver.layout = lambda *arguments: replace(Solver.layout(solver, *arguments), block_count=blocks)
    solver.solve()
    assert solver.converged
    return solver


@pytest.fixture(scope="module")
def localised(client):
    return solved(row(), client)


def assert_same(result, expected, energy=3e-6, force=1e-5):
    assert result.converged and result.free_energy == pytest.approx(expected.free_energy, abs=energy)
    np.testing.assert_allclose(result.forces, expected.forces, rtol=0, atol=force)


def test_fewer_pairs_in_smaller_boxes_keep_the_tolerance(localised, client):
    result, expected = result_of(localised), result_of(solved(row(), client, exchange_tolerance=0))

    [plan] = localised.state.subspace.pair_plans
    assert len(plan.pivots) == 7 and len(plan.pairs) < 7 * 8 / 2
    assert plan.pairs[:, 5:].prod(axis=1, dtype=int).mean() < 0.6 * localised.problem.grid.size
    assert "localised_pairs" in result.arithmetic[-1] and "localised_pairs" not in expected.arithmetic[-1]
    assert_same(result, expected, TOLERANCE * len(row()), 3e-5)
    np.testing.assert_allclose(result.eigenvalues[:, :8], expected.eigenvalues[:, :8], rtol=0, atol=2e-4)


@pytest.mark.slow
def test_with_spin_forces_are_the_slopes_of_an_energy_whose_plans_last_until_an_orbital_moves(client):
    solver, step = solved(row(radical=True), client, 3), 0.02
    forces, start, plans = solver.state.forces, solver.problem.positions, solver.state.subspace.pair_plans
    direction, energies = np.random.default_rng(0).standard_normal(start.shape) / 3, []
    for sign in 1, -1:
        solver.move(start + sign * step * direction)
        solver.solve()
        energies.append(solver.state.records[-1].free_energy)

    assert [len(plan.pivots) for plan in plans] == [7, 6] and abs(np.vdot(forces, direction)) > 2e-3
    assert (energies[1] - energies[0]) / (2 * step) == pytest.approx(np.vdot(forces, direction), abs=4e-5)
    for before, after in zip(plans, solver.state.subspace.pair_plans, strict=True):
        np.testing.assert_array_equal(before.centres, after.centres)

    solver.move(start - np.outer(np.arange(len(start)) >= 8, (0.5, 0, 0)))
    solver.solve()
    moves = solver.state.subspace.pair_plans[0].centres[:, 0].max() - plans[0].centres[:, 0].max()
    assert solver.converged and moves == pytest.approx(-0.5, abs=0.15)


@pytest.mark.slow
def test_processes_give_the_same_also_after_a_loss_of_orbitals(localised):
    with local_client(workers=4, threads=1) as client:
        solver = solved(row(), client)
        assert_same(result_of(solver), result_of(localised))
        subspace = solver.state.subspace
        left = replace(subspace.orbitals, blocks=subspace.orbitals.blocks[1:])
        lost = replace(subspace, orbitals=left, settled=False)
        solver.state, solver._engine = replace(solver.state, subspace=lost, forces=None), None
        solver.solve()
        assert_same(result_of(solver), result_of(localised))


@pytest.mark.slow
def test_a_store_keeps_the_plan(localised, client, tmp_path):
    dasksparc.ground_state(row(), client=client, checkpoint=tmp_path / "s", **ROW,
                           callback=lambda event: isinstance(event, Iteration) and event.residual < 1e-4)
    [stopped] = read_store(tmp_path / "s").state.subspace.pair_plans

    result = dasksparc.resume(tmp_path / "s", client=client)

    [finished] = read_store(tmp_path / "s").state.subspace.pair_plans
    assert stopped.lasting and len(stopped.pivots) == 7
    np.testing.assert_array_equal(stopped.centres, finished.centres)
    assert_same(result, result_of(localised))
