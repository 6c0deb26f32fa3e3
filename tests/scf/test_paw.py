"""The projector augmented-wave method against all electrons and finite differences, and what a result promises."""

from functools import cache

import numpy as np
import pytest
from ase import Atoms, units
from ase.units import Bohr

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.errors import InputError
from dasksparc.pseudo.all_electron import solve_atom
from dasksparc.pseudo.configuration import ground_configuration
from dasksparc.pseudo.paw.recipes import recipe_of

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
slow = pytest.mark.slow
KCAL_MOL = units.Hartree / (units.kcal / units.mol)
BOX = {"cell": (8.8,) * 3, "spacing": 0.4}
AMINO = 4.4 + np.array([(0.05, -0.03, 0.3), (0.3, 1.6, -0.9), (-0.2, -1.45, -0.75)])  # Bohr; bent out of shape


def amino(move=0.0):
    return Atoms("NH2", (AMINO + move) * Bohr, magmoms=[1, 0, 0])


@pytest.fixture(scope="module")
def free_atom(client):
    return cache(lambda element, accuracy: dasksparc.ground_state(Atoms(element), accuracy=accuracy, client=client))


ZINC = [slow, pytest.mark.xdist_group("zinc")]
TOO_HIGH = pytest.mark.xfail(strict=True, reason="It lies 5.3e-4 Ha above the radial atom, as docs/limits.md says.")


@pytest.mark.parametrize(("element", "accuracy"), [("Ne", "normal"), pytest.param("Zn", "high", marks=ZINC)])
def test_a_spherical_atom_has_the_levels_of_all_electrons(element, accuracy, free_atom):
    recipe, result = recipe_of(element), free_atom(element, accuracy)
    atom = solve_atom(element, ground_configuration(element), recipe.relativistic, "pbe")
    levels = sorted(atom.orbitals[n, l].level for n, l in recipe.valence for _ in range(2 * l + 1))

    assert result.converged
    np.testing.assert_allclose(result.eigenvalues[0, : len(levels)], levels, rtol=0, atol=5e-4)


@pytest.mark.parametrize("case", [("Ne", "normal"), pytest.param(("Zn", "high"), marks=[*ZINC, TOO_HIGH])], ids=str)
def test_a_spherical_atom_has_the_energy_of_all_electrons(case, free_atom):
    result = free_atom(*case)
    assert result.free_energy == pytest.approx(result.problem.potentials[0].augmentation.energy, abs=5e-4)


@pytest.mark.parametrize(("xc", "expected"), [("pbe", 243.6), pytest.param("pbe0", 225.3, marks=slow)])
def test_nitrogen_takes_the_energy_to_atomise_that_it_does_with_all_electrons(xc, expected, solve):
    """Norm-conserving potentials fall short by 10 kcal/mol and more."""
    molecule, atom = solve(Atoms("N2", [(0, 0, 0), (0, 0, 1.0977)]), xc=xc), solve(Atoms("N", magmoms=[3]), xc=xc)
    assert molecule.converged and atom.converged and atom.magnetic_moment == pytest.approx(3)
    assert (2 * atom.free_energy - molecule.free_energy) * KCAL_MOL == pytest.approx(expected, abs=0.7)


@pytest.mark.parametrize("settings", [
    {"field": (0.01, -0.02, 0.015)},
    pytest.param({"xc": "r2scan", "spacing": 0.3}, marks=slow),  # at 0.4 they differ by 1.5e-5
    pytest.param({"xc": "m06-l", "spacing": 0.3}, marks=slow),
    pytest.param({"xc": "pbe0"}, marks=slow),
    pytest.param({"xc": "pbe0", "pseudo": {"default": "paw", "1": "spms"}}, marks=slow),
    pytest.param({"xc": "hse06", "pseudo": {"N": "spms", "H": "paw"}}, marks=slow),
], ids=["GGA in a field", "meta-GGA", "meta-GGA with poles", "hybrid", "hybrid, one H with SPMS",
        "screened hybrid, N with SPMS"])
def test_forces_with_spin_equal_finite_differences(settings, solve):
    direction, step = np.array([(0.4, -0.3, 0.5), (0.1, 0.5, -0.2), (-0.3, 0.2, 0.3)]), 0.002
    before, after = (solve(amino(sign * step * direction), **BOX | settings, tolerance=1e-7) for sign in (-1, 1))
    assert before.converged and after.converged and after.magnetic_moment == pytest.approx(1, abs=1e-4)
    along = np.mean([np.vdot(result.forces + result.net_force / 3, direction) for result in (before, after)])
    assert abs(along) > 1e-2
    assert along == pytest.approx((before.free_energy - after.free_energy) / (2 * step), abs=1e-5)


def test_orbitals_are_orthonormal_and_the_density_has_the_electrons_and_the_dipole(solve, nodes_of):
    field = np.array([0.0006, -0.0003, 0.001])
    here, along, against = (solve(amino(), **BOX, field=sign * field, tolerance=1e-7) for sign in (0, 1, -1))
    volume, density = here.grid.node_volume, here.density.compute()

    for orbitals in here.orbitals.compute():
        rows = orbitals.reshape(len(orbitals), -1)
        np.testing.assert_allclose(rows @ rows.T * volume, np.eye(len(rows)), rtol=0, atol=1e-6)
    assert density.sum() * volume == pytest.approx(7, abs=1e-5)
    assert here.spin_density.sum().compute() * volume == pytest.approx(1, abs=1e-5)
    dipole = [5, 1, 1] @ here.positions - np.tensordot(density, nodes_of(here.grid), 3) * volume
    np.testing.assert_allclose(here.dipole, dipole, rtol=0, atol=1e-6)
    assert (against.free_energy - along.free_energy) / 2 == pytest.approx(field @ dipole, rel=1e-3)
    assert sum(here.energy_terms.values()) == pytest.approx(here.free_energy, abs=1e-10)


@slow
def test_a_hybrid_begun_on_threads_goes_on_in_two_processes(solve, tmp_path):
    whole = solve(amino(), **BOX, xc="pbe0")
    assert not solve(amino(), **BOX, xc="pbe0", max_iterations=5, checkpoint=tmp_path / "s").converged
    with local_client(workers=2, threads=1) as processes:
        fresh = solve(amino(), **BOX, xc="pbe0", client=processes)
        resumed = dasksparc.resume(tmp_path / "s", client=processes, max_iterations=50)
    assert resumed.scf_iterations <= whole.scf_iterations - 2
    for result in fresh, resumed:
        assert result.converged and result.free_energy == pytest.approx(whole.free_energy, abs=3e-6)
        np.testing.assert_allclose(result.forces, whole.forces, rtol=0, atol=1e-5)


def test_a_compact_d_shell_is_counted_whole_in_the_density_of_states(solve):
    """The smooth atomic orbitals would find only two thirds of it."""
    weights = solve(Atoms("Zn"), vacuum=6.0, tolerance=1e-3).density_of_states().weights["Zn"]
    semicore = [weights["s"][0, 0], *weights["p"][0, 1:4], *weights["d"][0, 4:9]]
    assert semicore == pytest.approx([1] * 9, abs=1e-3) and weights["s"][0, 9] > 0.99


def test_the_papers_discretisation_takes_no_paw(solve):
    with pytest.raises(InputError, match="PAW data sets need the smooth discretisation.*--pseudo spms"):
        solve(amino(), discretisation="paper", pseudo={"N": "paw"})
