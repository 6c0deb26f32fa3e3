"""Meta-GGAs where one orbital makes a spin's density, or a spin is all but empty."""

import numpy as np
import pytest
from ase import Atoms
from pyscf.dft import libxc

import dasksparc
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.terms.functionals import integrand
from dasksparc.physics.terms.one_orbital import UNIFORM
from dasksparc.scf.diagnosis import warnings_before

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
WITH_POLES = ["m06-2x", "m06", "m06-l", "tpss", "pw6b95"]


def points(spins, excess, steepest=1.0, count=400):
    """n with ∇n, and τ. Gradients reach down to nothing, and the second spin down to a thousandth of the first."""
    random = np.random.default_rng(1)
    n = 10 ** random.uniform(-2, 0, count) * 10 ** random.uniform([[0], [-3]], 0, (2, count))[:spins]
    slopes = random.normal(size=(3, spins, count)) * n ** (4 / 3) * steepest * 10 ** random.uniform(-2, 0.7, count)
    uniform = UNIFORM * spins ** (2 / 3) * n ** (5 / 3)
    return np.concatenate([n[None], slopes]), (slopes**2).sum(0) / (8 * n) + uniform * random.uniform(*excess, n.shape)


def evaluated(xc, density, tau):
    tau = tau.copy()
    return *integrand(xc, density.copy(), tau), tau


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("xc", WITH_POLES)
def test_the_derivatives_are_the_energys_on_both_sides_of_one_orbital(xc, spins):
    density, tau = points(spins, (-0.2, 0.4))
    random = np.random.default_rng(2)
    step, tau_step = (1e-6 * random.normal(size=values.shape) * values for values in (density, tau))
    _, by_density, by_tau = evaluated(xc, density, tau)
    ahead, behind = (evaluated(xc, density + sign * step, tau + sign * tau_step)[0] for sign in (1, -1))
    predicted = (by_density * step).sum(axis=(0, 1)) + (by_tau * tau_step).sum(axis=0)
    assert (ahead - behind) / 2 == pytest.approx(predicted, rel=1e-5, abs=1e-13)


@pytest.mark.parametrize("xc", WITH_POLES)
def test_the_kinetic_energy_stays_positive_where_one_orbital_is_flat(xc):
    density, tau = points(1, (0, 1e-6), steepest=0.01)
    dense = density[0, 0] > 0.05
    assert evaluated(xc, density, tau)[2][0, dense].min() > -1


@pytest.mark.parametrize("xc", WITH_POLES)
def test_noise_in_an_empty_spin_meets_a_bounded_potential(xc):
    density, tau = points(2, (0, 1))
    random = np.random.default_rng(3)
    density[:, 1], tau[1] = (1e-5 * random.normal(size=shape) for shape in (density[:, 1].shape, tau[1].shape))
    _, by_density, by_tau = evaluated(xc, density, tau)
    assert abs(by_density[:, 1]).max() < 1
    assert not by_tau[1].any()


@pytest.mark.parametrize(("xc", "name"), [("m06-l", "m06l"), ("tpss", "tpss")])
def test_elsewhere_the_functional_is_libxcs(xc, name):
    density, tau = points(2, (0.3, 2))
    kept = density[0, 1] > 0.04 * density[0, 0]
    density, tau = density[..., kept], tau[:, kept]
    per_electron = libxc.eval_xc(name, [np.vstack([density[:, s], tau[s] + 1e-8]) for s in (0, 1)], spin=1)[0]
    assert evaluated(xc, density, tau)[0] == pytest.approx(per_electron * density[0].sum(axis=0), rel=1e-9)


@pytest.mark.parametrize(("formula", "pseudo", "energy"), [("H2", "paw", -1.16953), ("H", "spms", -0.49883)])
def test_hydrogen_converges_to_pyscfs_energy_with_m06_2x(client, formula, pseudo, energy):
    """PySCF's are in def2-QZVP. The small box costs up to 2 mHa."""
    atoms = Atoms(formula, [(0, 0, 0), (0, 0, 0.737)][: len(formula)])
    result = dasksparc.ground_state(atoms, client=client, xc="m06-2x", pseudo=pseudo, vacuum=5, max_iterations=20)
    assert result.converged
    assert result.free_energy == pytest.approx(energy, abs=2e-3)


@pytest.mark.slow
def test_the_oxygen_atom_settles_with_m06_2x_and_paw(client):
    """If the smooth density in the sphere had M06-2X too, the residual would stay above 2e-4."""
    assert dasksparc.ground_state(Atoms("O"), client=client, xc="m06-2x", spin=2, vacuum=5, tolerance=1e-5,
                                  max_iterations=10).converged


def test_an_empty_spin_does_not_hold_back_a_meta_gga(client):
    assert dasksparc.ground_state(Atoms("H"), client=client, xc="r2scan", vacuum=6, max_iterations=10).converged


@pytest.mark.parametrize(("xc", "pseudo", "warned"), [
    ("m06", "paw", True), ("m06-l", "paw", True), ("m06", "spms", False), ("m06-2x", "paw", False),
])
def test_a_functional_that_misplaces_hydrogen_with_paw_says_so(xc, pseudo, warned):
    problem, _ = prepare(Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]), {"xc": xc, "pseudo": pseudo})
    assert any("too low" in text for text in warnings_before(problem)) == warned
