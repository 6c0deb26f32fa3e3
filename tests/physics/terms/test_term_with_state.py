"""A term whose operator follows each spin's occupations, and one that starts from its last solve, are one file."""

import sys

import cloudpickle
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.cluster.connection import local_client
from dasksparc.events import Iteration
from dasksparc.physics.terms import catalogue
from dasksparc.physics.terms.interface import Contribution, DensityTerm, OnSiteTerm

POSITIONS = np.array([(4.5, 4.4, 3.5), (4.9, 4.7, 5.4)])
SETTINGS = {"cell": (9.0,) * 3, "spacing": 0.3, "pseudo": "spms", "tolerance": 1e-7, "spin": 2, "states": 6}

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")


class Hubbard(OnSiteTerm):
    """E = ½ U Σ Tr D (1 - D) over both spins, in the first atom's p orbitals."""

    name, strength = "hubbard", 0.15

    def channels(self, atom):
        return tuple((0.0, shell) for _, shell in self.ions.species[atom].orbitals if atom == 0 and shell.l == 1)

    def site(self, atom, matrices):
        energy = np.einsum("sii->", matrices - matrices @ matrices) * self.strength / 2
        return {"hubbard": energy}, self.strength * (np.eye(3) / 2 - matrices)


class Counter(DensityTerm):
    whole_grid = True

    def potential(self, slab):
        solves = slab.memory.get("solves", 0) + np.ones(1)
        return Contribution(slab.planes, 0 * slab.density, {}, memory={"solves": solves})

    def forces(self, slab):
        return np.zeros((2, 3))


@pytest.fixture(scope="module")
def client():
    """The workers cannot import this file, so its classes travel whole."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with local_client(workers=2, threads=1) as client:
        yield client
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


@pytest.fixture
def solve(client, monkeypatch):
    monkeypatch.setattr(catalogue, "TERMS", [*catalogue.TERMS, Hubbard, Counter])
    return lambda at=POSITIONS, **more: dasksparc.ground_state(Atoms("NH", at * Bohr), client=client, **SETTINGS | more)


def test_its_forces_are_the_slope_of_the_energy(solve):
    step, here = np.array([(0, 0, 0.01), (0, 0, 0)]), solve()
    before, after = (solve(POSITIONS + sign * step).free_energy for sign in (-1, 1))

    assert here.converged and here.energy_terms["hubbard"] > 0.01
    assert here.forces[0, 2] + here.net_force[2] / 2 == pytest.approx((before - after) / 0.02, abs=5e-5)


def test_its_matrices_and_memory_go_through_a_store(solve, client, tmp_path):
    whole, store = solve(), tmp_path / "run.zarr"
    solve(checkpoint=store, callback=lambda event: isinstance(event, Iteration) and event.number == 5)
    stopped = read_store(store).state
    resumed = dasksparc.resume(store, client=client)

    up, down = (np.linalg.eigvalsh(matrix.reshape(3, 3)) for matrix in stopped.subspace.matrices)
    assert up.min() > 0.5 and down[1] < 0.01  # the two π electrons have one spin
    assert stopped.memory["solves"] == [5]
    assert resumed.converged and 5 + resumed.scf_iterations <= whole.scf_iterations + 1
    assert read_store(store).state.memory["solves"] == [5 + resumed.scf_iterations]
    assert resumed.free_energy == pytest.approx(whole.free_energy, abs=1e-8)
