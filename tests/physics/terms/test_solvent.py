from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import dasksparc
from dasksparc.physics.solvation.cavity import Cavity

SMALL = {"spacing": 0.4, "vacuum": 6.0}

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")


@pytest.mark.parametrize("permittivity", [2.0, 78.0])
def test_a_sphere_has_borns_energy_for_a_charge_and_onsagers_for_a_dipole(permittivity):
    cavity = Cavity(np.zeros((1, 3)), np.array([3.0]), permittivity)
    for potentials, exact in [(np.full(len(cavity.points), 1 / 3), -(1 - 1 / permittivity) / 6),
                              (cavity.points[:, 2] / 27, -(permittivity - 1) / (2 * permittivity + 1) / 27)]:
        assert cavity.charges(potentials) @ potentials / 2 == pytest.approx(exact, rel=0.01)


def test_threads_can_share_a_cavity():
    cavity = Cavity(np.array([[0, 0, 0], [0, 1, 2.0]]), np.array([3.0, 2.5]), 1.8)
    alone = cavity.charges(cavity.points[:, 2])
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(cavity.charges, [cavity.points[:, 2]] * 200))
    np.testing.assert_allclose(together, [alone] * 200, atol=1e-12)


@pytest.mark.parametrize("choices", [
    {"solvent": "water"}, pytest.param({"solvent": "thf", "charge": 1}, marks=pytest.mark.slow)])
def test_forces_are_the_energys_slope(client, water, choices):
    direction = np.random.default_rng(0).standard_normal((3, 3))
    direction -= direction.mean(axis=0)

    def solve(step):
        atoms = Atoms(water.numbers, water.positions + (7.2 + step * direction) * Bohr)
        return dasksparc.ground_state(atoms, client=client, cell=(14.4,) * 3, spacing=0.4, precision="double",
                                      **choices)

    slope = (solve(0.004).free_energy - solve(-0.004).free_energy) / 0.008
    assert -np.vdot(solve(0).forces, direction) == pytest.approx(slope, abs=3e-5)


def test_waters_hydration_is_that_of_pyscfs_smd(client, water):
    from pyscf import dft, gto, lib

    wet, dry = (dasksparc.ground_state(water, client=client, solvent=name, **SMALL) for name in ("H2O", "none"))
    system = gto.M(atom=list(zip(water.symbols, water.positions, strict=True)), basis="def2-svpd", verbose=0)
    with lib.with_omp_threads(1):
        expected = dft.RKS(system, xc="pbe").SMD("water").kernel() - dft.RKS(system, xc="pbe").kernel()
    assert wet.free_energy - dry.free_energy == pytest.approx(expected, abs=0.4 / 627.5)
    assert {"solvent_polarisation", "solvent_first_shell"} <= set(wet.energy_terms)


@pytest.mark.parametrize(("choices", "message"), [
    ({"solvent": "watr"}, "Did you mean water"), ({"solvent": 0.5}, "impossible"),
    ({"solvent": "water", "vacuum": 4}, "Enlarge the cell or the vacuum"),
])
def test_mistakes_are_refused(water, choices, message):
    with pytest.raises(dasksparc.InputError, match=message):
        dasksparc.ground_state(water, **choices)


@pytest.mark.slow
def test_workers_and_a_resume_give_the_same_for_a_radical(client, tmp_path):
    from dasksparc.cluster.connection import local_client

    atoms, choices = Atoms("NH2", [(0, 0, 0), (0.8, 0.6, 0.1), (-0.8, 0.6, 0)]), SMALL | {"solvent": 20.0}
    whole = dasksparc.ground_state(atoms, client=client, **choices)
    with local_client(workers=2, threads=1) as two:
        dasksparc.ground_state(atoms, client=two, checkpoint=tmp_path / "s", max_iterations=3, **choices)
        resumed = dasksparc.resume(tmp_path / "s", client=two, max_iterations=50)
    assert resumed.free_energy == pytest.approx(whole.free_energy, abs=2e-6)
    np.testing.assert_allclose(resumed.forces, whole.forces, atol=3e-5)
