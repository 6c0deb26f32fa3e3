import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import dft, lib

from dasksparc.errors import InputError
from dasksparc.functionals import libxc
from dasksparc.functionals.dispersion import Dispersion
from dasksparc.functionals.names import functional
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.terms.functionals import FAINT_TAU, integrand
from dasksparc.physics.terms.scarce_spin import ENOUGH
from dasksparc.scf.diagnosis import warnings_before
from dasksparc.settings import Settings

IN_PYSCF = {
    "rpbe": "RPBE,PBE", "revpbe": "REVPBE", "pbesol": "PBESOL", "blyp": "BLYP", "bp86": "BP86", "B88+pbe": "B88,PBE",
    "lda_x+lda_c_vwn": "SVWN", "gga_x_pbe(kappa=1.245)+gga_c_pbe": "REVPBE", "hcth-407": "GGA_XC_HCTH_407",
    "pbe0": "PBE0", "b3lyp": "B3LYPG", "b3lyp5": "B3LYP5", "hse06": "HSE06", "cam-b3lyp": "CAMB3LYP", "wb97x": "WB97X",
    "pbe0(beta=0.4)": "0.4*HF+0.6*PBE,PBE", "hf+lyp": "HF,LYP", "scan": "SCAN", "rscan": "RSCAN", "r2scan": "R2SCAN",
    "m06-2x": "M062X", "PBE1PBE": "PBE0", "BHLYP": "BHANDHLYP", "SVWN": "SLATER,VWN3", "svwn5": "SVWN",
    "lda,vwn": "LDA,VWN", "SCAN0": "SCAN0", "ωB97X-D3": "HYB_GGA_XC_WB97X_D3", "wb97x-d3bj": "WB97X_V",
}


@pytest.fixture(autouse=True)
def one_thread():
    """PySCF's threads wait for each other at every small call, which takes long on a busy machine."""
    with lib.with_omp_threads(1):
        yield


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("xc", IN_PYSCF)
def test_a_name_means_what_it_does_in_pyscf(xc, spins):
    random, chosen = np.random.default_rng(0), functional(xc)
    n = 10 ** random.uniform(-3, 1, (spins, 50))
    changed = xc == "m06-2x"  # on purpose, where one spin is scarce or τ is low: see test_meta_gga_poles.py
    n = np.maximum(n, changed * ENOUGH * n.max(axis=0))
    rows = np.concatenate([n[None], 2 * n ** (4 / 3) * random.standard_normal((3, spins, 50))])
    tau = (rows[1:] ** 2).sum(axis=0) / (8 * n) + n ** (5 / 3) * random.uniform(1.4 if changed else 0.2, 6, n.shape)
    rows = np.concatenate([rows, tau[None]])[: [1, 4, 5][chosen.rung]]
    per_electron, expected, *_ = dft.numint.NumInt().eval_xc_eff(IN_PYSCF[xc], rows.swapaxes(0, 1).squeeze(), deriv=1)
    expected = expected.reshape(spins, len(rows), -1).swapaxes(0, 1)

    derivatives = rows.copy()
    derivatives[4:] -= FAINT_TAU
    e, _ = integrand(xc, derivatives[:4], *derivatives[4:])

    np.testing.assert_allclose(e, per_electron * n.sum(axis=0), rtol=1e-10)
    np.testing.assert_allclose(derivatives, expected, rtol=1e-7, atol=1e-9)
    omega, long_range, short_range = dft.numint.NumInt().rsh_and_hybrid_coeff(IN_PYSCF[xc])
    alpha, beta, _ = chosen.exact_exchange
    assert (alpha + beta, chosen.exact_exchange[2]) == pytest.approx((short_range, omega))
    assert not omega or alpha == pytest.approx(long_range)


@pytest.mark.parametrize("xc", ["m06-2x", "tpss", "r2scan"])
def test_a_tau_that_mixing_took_too_low_leaves_the_potential_modest(xc):
    rows = np.array([*[[1e-3, 2e-3, 0, 0]] * 3, [1e-10, 0, 0, 0]]).T[:, None].copy()
    tau = np.array([[4e-4, 0, -1e-5, -1e-9]])  # orbitals would have 5e-4 or more, but at the last, thin point
    e, derivatives = integrand(xc, rows, tau)
    assert np.all(e < 0) and abs(derivatives).max() < 10 and abs(tau).max() < 10


def test_a_spin_that_mixing_took_nearly_through_zero_digs_no_well():
    rows = np.array([[4e-4, 3e-11], [1e-3, 1e-5], [0, 0], [0, 0]])[..., None]
    assert abs(integrand("blyp", rows)[1]).max() < 1


@pytest.mark.parametrize(("xc", "reason"), [
    ("wb97x-v", "non-local correlation"),
    ("gga_xc_beefvdw", "non-local correlation"),
    ("b2plyp-d3bj", "double hybrid"),
    ("r2scan-3c", "composite method"),
    ("b97-d", "dispersion correction of its own"),
    ("hcth-407-d3", "no dispersion parameters for hcth-407"),
    ("r2scan0-d3", "no D3 parameters"),
    ("lda-d4", "no dispersion parameters"),
    ("mgga_x_br89+lyp", "Laplacian"),
    ("camy-b3lyp", "Yukawa"),
    ("gga_x_lb", "no energy"),
    ("lda_x_2d", "three dimensions"),
    ("gga_k_tfvw", "orbital-free"),
    ("gga_c_lyp+gga_x_b88", "not an exchange functional"),
    ("b88+lyp+pbe", "one name"),
    ("b88", "no functional 'b88'"),
    ("pbe(kappa=1)", "two parts"),
    ("gga_x_pbe(kapa=1)", "It has kappa, mu"),
    ("gga_x_pbe(kappa=nan)", "not the name"),
    ("", "not the name"),
    ("wb97m-d3", "Give wb97m-d3bj or wb97m-d4"),
    ("pbe0(beta=-0.2)", "negative share"),
])
def test_what_cannot_be_done_whole_is_refused_by_name(xc, reason):
    with pytest.raises(InputError, match=reason):
        Settings.of(xc=xc)


@pytest.mark.parametrize(("typed", "ours"), [
    ("B3LYP-GD3BJ", "b3lyp-d3bj"), ("PBE1PBE-GD3", "pbe0-d3"), ("pbe-D3(0)", "pbe-d3"), ("M052X-D3zero", "m05-2x-d3"),
    ("ωB97M-D3(BJ)", "wb97m-d3bj"), ("MN15", "hyb_mgga_x_mn15+mgga_c_mn15"), ("M11-L", "mgga_x_m11_l+mgga_c_m11_l"),
])
def test_names_are_taken_as_chemists_type_them(typed, ours):
    assert replace(functional(typed), name="") == replace(functional(ours), name="")


@pytest.mark.parametrize(("xc", "warning"), [
    ("mgga_x_mn15_l", "no correlation"), ("gga_c_lyp", "no exchange"), ("pbe0(beta=0.4)-d3bj", "keeps the damping"),
    ("mn15-l", None), ("hf", None), ("hf+lyp", None), ("pbe0-d3bj", None),
])
def test_half_a_functional_and_a_damping_that_no_longer_fits_draw_warnings(water, xc, warning):
    texts = list(warnings_before(prepare(water, {"xc": xc})[0]))
    assert [warning in text for text in texts] == [True] * bool(warning)


@pytest.mark.parametrize("model", ["d3", "d4"])
def test_a_missing_dispersion_package_is_named(monkeypatch, model):
    monkeypatch.setitem(sys.modules, f"dft{model}.interface", None)
    with pytest.raises(InputError, match=f"pip install dft{model}`"):
        Dispersion(model, "pbe").damping()


def test_libxc_is_found_where_the_wheel_for_windows_has_it(tmp_path, monkeypatch):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "libxc.dll").symlink_to(libxc._library()._name)
    monkeypatch.setattr(libxc, "find_spec", lambda name: SimpleNamespace(submodule_search_locations=[tmp_path]))
    assert libxc._library.__wrapped__().xc_number_of_functionals() > 500


def test_pbe_loads_no_library():
    code = ("import sys; from dasksparc.settings import Settings; from dasksparc.functionals import libxc;"
            "Settings.of(xc='pbe'); assert not libxc._library.cache_info().currsize;"
            "Settings.of(xc='blyp'); assert not {'pyscf', 'dftd3', 'dftd4'} & set(sys.modules)")
    subprocess.run([sys.executable, "-c", code], check=True)
