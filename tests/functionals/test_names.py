import subprocess
import sys

import numpy as np
import pytest
from pyscf.dft import libxc

from dasksparc.errors import InputError
from dasksparc.functionals.names import functional
from dasksparc.settings import Settings
from dasksparc.terms.functionals import integrand

IN_PYSCF = {
    "rpbe": "RPBE,PBE", "revpbe": "REVPBE", "pbesol": "PBESOL", "blyp": "BLYP", "bp86": "BP86", "B88+pbe": "B88,PBE",
    "lda_x+lda_c_vwn": "SVWN", "gga_x_pbe(kappa=1.245)+gga_c_pbe": "REVPBE", "hcth-407": "GGA_XC_HCTH_407",
}


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("xc", IN_PYSCF)
def test_a_name_means_what_it_does_in_pyscf(xc, spins):
    random, chosen = np.random.default_rng(0), functional(xc)
    n = 10 ** random.uniform(-3, 1, (spins, 50))
    rows = np.concatenate([n[None], 2 * n ** (4 / 3) * random.standard_normal((3, spins, 50))])
    rows = rows[: [1, 4][chosen.rung]]
    per_electron, expected = libxc.eval_xc1(IN_PYSCF[xc], rows.swapaxes(0, 1).squeeze(), spins - 1, 0)[0], rows.copy()
    for index in np.ndindex(rows.shape[:2]):
        step = np.zeros_like(rows)
        step[index] = 1e-5 * n[index[1]]
        up, down = (libxc.eval_xc1(IN_PYSCF[xc], r.swapaxes(0, 1).squeeze(), spins - 1, 0)[0] * r[0].sum(axis=0)
                    for r in (rows + step, rows - step))
        expected[index] = (up - down) / (2 * step[index])

    e, derivatives = integrand(xc, rows.copy())

    np.testing.assert_allclose(e, per_electron * n.sum(axis=0), rtol=1e-10)
    np.testing.assert_allclose(derivatives, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("xc", "reason"), [
    ("wb97x-v", "non-local correlation"),
    ("gga_xc_beefvdw", "non-local correlation"),
    ("b2plyp-d3bj", "double hybrid"),
    ("r2scan-3c", "composite method"),
    ("b97-d", "dispersion correction of its own"),
    ("hcth-407-d3", "no dispersion parameters for hcth-407"),
    ("r2scan0-d3", "no parameters|exact exchange"),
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
    ("pbe0-d3bj", "exact exchange"),
    ("r2scan", "meta-GGA"),
])
def test_what_cannot_be_done_whole_is_refused_by_name(xc, reason):
    with pytest.raises(InputError, match=reason):
        Settings.of(xc=xc)


def test_pbe_loads_no_library():
    code = ("import sys; from dasksparc.settings import Settings; from dasksparc.functionals import libxc;"
            "Settings.of(xc='pbe'); assert not libxc._library.cache_info().currsize;"
            "Settings.of(xc='blyp'); assert not {'pyscf', 'dftd3', 'dftd4'} & set(sys.modules)")
    subprocess.run([sys.executable, "-c", code], check=True)
