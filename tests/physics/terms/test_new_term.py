"""A new term is one class and one entry in the list."""

import sys

import cloudpickle
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.physics.terms import catalogue
from dasksparc.physics.terms.interface import Contribution, DensityTerm, PositionTerm
from dasksparc.physics.terms.non_local import BandLimitedNonLocal

STIFFNESS, CENTRE = 0.05, np.array([4.3, 4.6, 4.4])
POSITIONS = np.array([(3.9, 4.2, 4.4), (5.1, 4.9, 4.6)])
SETTINGS = {"cell": (9.0,) * 3, "spacing": 0.3, "xc": "lda", "tolerance": 1e-7}

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")


class HarmonicWell(PositionTerm):
    def evaluate(self, planes):
        arms = self.ions.positions - CENTRE
        return {"well": STIFFNESS / 2 * np.sum(arms**2)}, -STIFFNESS * arms


class ElectronWell(DensityTerm):
    """Holds the electrons near the first atom."""

    def place(self, planes):
        x, y, z = self.grid.offsets(self.grid.slab(planes), self.ions.positions[0])
        return STIFFNESS / 2 * (x[:, None, None] ** 2 + y[:, None] ** 2 + z**2)[None]

    def potential(self, slab):
        energy = np.sum(slab.fields * slab.density) * self.grid.node_volume
        return Contribution(slab.planes, slab.fields, {"well": energy})

    def forces(self, slab):
        forces, arms = np.zeros((2, 3)), self.grid.offsets(self.grid.slab(slab.planes), self.ions.positions[0])
        forces[0] = [np.einsum(f"sxyz,{axis}->", slab.density, arm) for axis, arm in zip("xyz", arms, strict=True)]
        return STIFFNESS * self.grid.node_volume * forces


@pytest.fixture(scope="module")
def solve():
    """The workers cannot import this file, so its classes travel whole."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with local_client(workers=2, threads=1) as client:
        yield lambda at=POSITIONS, **more: dasksparc.ground_state(Atoms("H2", at * Bohr), client=client, **SETTINGS,
                                                                  **more)
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def raw_forces(result):
    return result.forces + result.net_force / 2


def test_a_harmonic_well_adds_its_energy_and_forces_on_two_processes(solve, monkeypatch):
    free = solve()
    monkeypatch.setattr(catalogue, "TERMS", [*catalogue.TERMS, HarmonicWell])
    held = solve()

    well = STIFFNESS / 2 * np.sum((POSITIONS - CENTRE) ** 2)
    assert held.energy_terms["well"] == pytest.approx(well)
    assert held.free_energy - free.free_energy == pytest.approx(well, abs=1e-8)
    np.testing.assert_allclose(raw_forces(held) - raw_forces(free), -STIFFNESS * (POSITIONS - CENTRE), atol=1e-6)


def test_a_term_of_the_density_gets_forces_that_are_the_slope_of_the_energy(solve, monkeypatch):
    monkeypatch.setattr(catalogue, "TERMS", [*catalogue.TERMS, ElectronWell])
    step = np.array([(0.01, 0, 0), (0, 0, 0)])
    before, here, after = (solve(POSITIONS + sign * step) for sign in (-1, 0, 1))

    assert here.energy_terms["well"] > 0.05
    assert raw_forces(here)[0, 0] == pytest.approx((before.free_energy - after.free_energy) / 0.02, abs=2e-5)


def test_the_operators_of_two_terms_add_up(solve, monkeypatch):
    class Half(BandLimitedNonLocal):
        def operator(self):
            whole = super().operator()
            whole.matrices[:] /= 2
            return whole

    others = [kind for kind in catalogue.TERMS if kind is not BandLimitedNonLocal]
    once = solve(pseudo="spms")
    monkeypatch.setattr(catalogue, "TERMS", [*others, Half, Half])
    twice = solve(pseudo="spms")

    assert twice.free_energy == pytest.approx(once.free_energy, abs=1e-8)
    np.testing.assert_allclose(twice.forces, once.forces, atol=1e-6)
