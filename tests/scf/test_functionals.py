"""Hamiltonians that are made of the orbitals: exact exchange and meta-GGAs."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.cluster.connection import local_client
from dasksparc.errors import InputError
from dasksparc.events import Iteration, Notice
from dasksparc.physics.grid.poisson import electrostatic_potential
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.terms.catalogue import local_potential
from dasksparc.result.from_scf import result_of
from dasksparc.scf.solver import Solver

pytestmark = pytest.mark.filterwarnings("ignore:The density reaches", "ignore:Atom . .* is within")
SMALL = {"spacing": 0.42, "vacuum": 4.0}


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def hydride():
    """SiH₃, bent out of shape. Its potentials are soft, and silicon's has a core."""
    return Atoms("SiH3", [(0.03, 0.01, 0.1), (1.42, 0.1, -0.35), (-0.66, 1.26, -0.41), (-0.73, -1.2, -0.3)])


def solved(atoms, client, blocks=None, **settings):
    solver = Solver(prepare(atoms, SMALL | settings)[0], client)
    solver.layout = lambda *arguments: replace(Solver.layout(solver, *arguments), block_count=blocks, slab_count=blocks)
    solver.solve()
    assert solver.converged
    return solver


@pytest.fixture(scope="module")
def undisturbed(client):
    results = {}
    return lambda xc: results.get(xc) or results.setdefault(xc, result_of(solved(hydride(), client, xc=xc)))


def assert_same(result, expected):
    assert result.converged and result.free_energy == pytest.approx(expected.free_energy, abs=3e-6)
    np.testing.assert_allclose(result.forces, expected.forces, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_hartree_focks_hydrogen_has_no_self_interaction(client):
    result, paw = (dasksparc.ground_state(Atoms("H"), xc="hf", spacing=0.35, vacuum=7.5, pseudo=pseudo, client=client)
                   for pseudo in ("spms", "paw"))

    density, grid = result.density.compute(), replace(result.grid, order=24)
    hartree = np.vdot(density, electrostatic_potential(grid, density)) * grid.node_volume / 2
    assert result.converged and hartree + result.energy_terms["exact_exchange"] == pytest.approx(0, abs=3e-6)
    for each in result, paw:
        assert [each.free_energy, each.eigenvalues[0, 0]] == pytest.approx([-0.5, -0.5], abs=2e-4)


@pytest.mark.parametrize("xc", ["r2scan", *slow("cam-b3lyp-d3bj")])
def test_with_spin_forces_are_the_energys_slopes(xc, client):
    solver, step = solved(hydride(), client, xc=xc), 0.02
    forces, start = solver.state.forces, solver.problem.positions
    direction, energies = np.random.default_rng(0).standard_normal(start.shape) / 3, []
    for sign in 1, -1:
        solver.move(start + sign * step * direction)
        solver.solve()
        energies.append(solver.state.records[-1].free_energy)

    assert solver.problem.spins == 2 and solver.converged and abs(np.vdot(forces, direction)) > 2e-3
    assert (energies[1] - energies[0]) / (2 * step) == pytest.approx(np.vdot(forces, direction), abs=4e-5)


@pytest.mark.filterwarnings("ignore:The calculation has NOT CONVERGED")
def test_a_name_runs_with_every_part_of_itself_and_a_note_on_its_potentials(client):
    events = []
    result = dasksparc.ground_state(hydride(), xc="PBE0-D3BJ", max_iterations=1, client=client, callback=events.append,
                                    pseudo="spms", **SMALL)

    assert result.energy_terms["exact_exchange"] < -0.2 and result.energy_terms["dispersion"] < 0
    assert sum(result.energy_terms.values()) == pytest.approx(result.free_energy)
    assert [e.kind for e in events if isinstance(e, Notice) and "made for" in e.text] == ["note"]


@pytest.mark.parametrize("blocks", [4, *slow(3)])
def test_every_pair_counts_once_however_many_blocks_there_are(blocks, client, undisturbed):
    assert_same(result_of(solved(hydride(), client, blocks, xc="pbe0-d3bj")), undisturbed("pbe0-d3bj"))


def test_a_hybrid_loses_nothing_by_saving_memory(client, undisturbed, monkeypatch):
    expected = undisturbed("pbe0-d3bj")
    monkeypatch.setattr("dasksparc.graphs.layout.LARGE", 0)
    result = result_of(solved(hydride(), client, xc="pbe0-d3bj"))
    assert_same(result, expected)
    assert result.scf_iterations <= expected.scf_iterations + 1


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["pbe0-d3bj", "r2scan0"])
def test_a_stopped_run_goes_on_from_its_store_with_no_iteration_more(xc, client, undisturbed, tmp_path):
    dasksparc.ground_state(hydride(), xc=xc, client=client, checkpoint=tmp_path / "s", **SMALL,
                           callback=lambda event: isinstance(event, Iteration) and event.number == 3)
    assert len(read_store(tmp_path / "s").state.records) == 3

    result = dasksparc.resume(tmp_path / "s", client=client)

    assert_same(result, undisturbed(xc))
    assert len(result.scf_history) <= len(undisturbed(xc).scf_history) + 1


@pytest.mark.slow
@pytest.mark.parametrize(("xc", "iterations"), [("pbe0-d3bj", 3), ("r2scan0", 200)])
def test_lost_orbitals_are_made_anew(xc, iterations, client, undisturbed):
    problem, _ = prepare(hydride(), SMALL | {"xc": xc})
    solver = Solver(replace(problem, settings=problem.settings.replace(max_iterations=iterations)), client)
    solver.solve()
    subspace = solver.state.subspace
    lost = replace(subspace, orbitals=replace(subspace.orbitals, blocks=subspace.orbitals.blocks[1:]), settled=False)
    solver.problem, solver.state = problem, replace(solver.state, subspace=lost, forces=None)

    solver.solve()

    assert_same(result_of(solver), undisturbed(xc))


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"mixing_variable": "potential"}, {"tolerance": 1e-8}], ids=str)
def test_another_way_of_solving_gives_the_same(settings, client, undisturbed):
    assert_same(result_of(solved(hydride(), client, xc="pbe0-d3bj", **settings)), undisturbed("pbe0-d3bj"))


@pytest.mark.slow
def test_three_processes_give_the_same(undisturbed):
    with local_client(workers=3, threads=1) as client:
        result = dasksparc.ground_state(hydride(), xc="r2scan0", client=client, **SMALL)
    assert_same(result, undisturbed("r2scan0"))


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["cam-b3lyp", "r2scan"])
def test_a_hydrogen_molecule_is_pyscfs(xc, client):
    """Hydrogen has no core, so nearly all that differs is the potential's own small error."""
    from pyscf import dft, gto

    atoms = Atoms("H2", [(0, 0, 0), (0.4, 0.3, 0.55)])
    other = dft.RKS(gto.M(atom=list(zip("HH", atoms.positions / Bohr, strict=True)), unit="Bohr", basis="cc-pvtz",
                          verbose=0), xc=xc.replace("-", "")).run()

    result = dasksparc.ground_state(atoms, xc=xc, vacuum=6.0, client=client)

    assert result.free_energy == pytest.approx(other.e_tot, abs=3e-3)
    assert result.eigenvalues[0, 0] == pytest.approx(other.mo_energy[0], abs=2e-3)


@pytest.mark.slow
def test_a_hybrid_shortens_a_bond_between_cores_as_with_all_electrons(client):
    """Without the cores' share of the exchange, the force would be off by 0.008."""
    from pyscf import dft, gto

    atoms = Atoms("CO", [(0, 0, 1.13), (0, 0, 0)])
    system = gto.M(atom=list(zip("CO", atoms.positions, strict=True)), basis="def2-tzvp", verbose=0)
    expected = [-dft.RKS(system, xc=xc).run().nuc_grad_method().kernel()[0, 2] for xc in ("pbe", "pbe0")]

    found = [dasksparc.ground_state(atoms, xc=xc, vacuum=4.5, tolerance=1e-4, client=client).forces[0, 2]
             for xc in ("pbe", "pbe0")]

    assert np.diff(found) == pytest.approx(np.diff(expected), abs=3e-3)


def test_a_meta_gga_has_no_local_potential_to_export_or_to_mix():
    with pytest.raises(InputError, match="too rough to mix"):
        prepare(hydride(), SMALL | {"xc": "scan", "solver": "paper"})
    problem, _ = prepare(hydride(), SMALL | {"xc": "scan"})
    with pytest.raises(InputError, match="meta-GGA"):
        local_potential(problem, np.zeros((2, *problem.grid.shape)))
