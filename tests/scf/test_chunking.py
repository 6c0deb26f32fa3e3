"""Results depend on neither the chunks nor the workers, beyond the SCF's tolerance."""

import os
from dataclasses import replace

import numpy as np
import pytest

from dasksparc.cluster.connection import local_client
from dasksparc.physics.model.prepare import prepare
from dasksparc.result.from_scf import result_of
from dasksparc.scf.solver import Solver

# PBE for the deepest halos, with spin and charge.
SETTINGS = {"spacing": 0.45, "vacuum": 4.0, "charge": 1, "states": 8, "tolerance": 1e-8}


class Chunked(Solver):
    def __init__(self, atoms, client, slabs=None, blocks=None, **settings):
        super().__init__(prepare(atoms, SETTINGS | settings)[0], client)
        self.counts = {"slab_count": slabs, "block_count": blocks}

    def layout(self, problem, threads):
        return replace(super().layout(problem, threads), **self.counts)

    def result(self):
        with self:
            self.solve()
            return result_of(self)


@pytest.fixture(scope="module")
def solved():
    return {}


@pytest.fixture
def unchunked(solved, water, client):
    if not solved:
        solved["result"] = Chunked(water, client, 1, 1).result()
    return solved["result"]


def squares(result):
    return (result.occupations[..., None, None, None] * result.orbitals**2).sum(axis=(0, 1))


def assert_same(result, expected):
    assert result.converged and expected.converged
    assert result.free_energy == pytest.approx(expected.free_energy, abs=1e-9)
    assert result.energy_terms == pytest.approx(expected.energy_terms, abs=1e-6)
    occupied = expected.occupations > 0.5
    np.testing.assert_allclose(result.eigenvalues[occupied], expected.eigenvalues[occupied], rtol=0, atol=1e-7)
    for name in "forces", "net_force", "dipole", "density", "spin_density":
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=0, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(("slabs", "blocks"), [(4, 5), (8, 3)])
def test_chunks_do_not_change_the_result(slabs, blocks, unchunked, water, client):
    """Neither count divides the planes, and eight slabs are each thinner than a halo."""
    solver = Chunked(water, client, slabs, blocks)
    result = solver.result()

    planes = [len(slab.items) for slab in solver.engine_with_orbitals().layout.slabs]
    assert len(planes) == slabs and min(planes) < max(planes)
    assert result.orbitals.numblocks[1] == blocks
    assert_same(result, unchunked)


def test_nor_do_thin_slabs_in_the_papers_discretisation(water, client):
    assert_same(*(Chunked(water, client, slabs, 1, discretisation="paper").result() for slabs in (8, 1)))


@pytest.mark.slow
def test_two_processes_share_the_orbitals_and_give_the_same_result(unchunked, water):
    with local_client(workers=2, threads=1) as cluster:
        assert len({os.getpid(), *cluster.run(os.getpid).values()}) == 3
        solver = Chunked(water, cluster, 5, 3)
        result = solver.result()
        holders = cluster.who_has([block for _, block in solver.state.subspace.orbitals.blocks])
        assert {worker for workers in holders.values() for worker in workers} == set(cluster.nthreads())
        density = cluster.compute(squares(result)).result()

    assert_same(result, unchunked)
    np.testing.assert_allclose(density, squares(unchunked), rtol=0, atol=1e-7)


def test_tapered_blocks_and_stripes_do_not_change_the_result(unchunked, water, client, monkeypatch):
    monkeypatch.setattr("dasksparc.graphs.layout.WORTH_TAPERING", 0)
    monkeypatch.setattr("dasksparc.graphs.layout.STRIPES_WORTH_TAPERING", 0)
    solver = Chunked(water, client)
    result = solver.result()
    orbitals = solver.state.subspace.orbitals
    assert len(solver.engine_with_orbitals().tiling(orbitals, orbitals.dtype).stripes) == 6
    assert_same(result, unchunked)
