"""What large systems do to save time and memory, tried on a small one."""

import numpy as np
import pytest
from ase.collections import g2
from ase.units import Bohr

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.physics.kernels import recycling

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
SETTINGS = {"spacing": 0.55, "vacuum": 4.5, "xc": "lda", "pseudo": "spms"}


def propane():
    atoms = g2["C3H8"]
    atoms.rotate(50, (1, 2, 3))
    return atoms


@pytest.fixture(scope="module")
def known():
    return {}


@pytest.fixture
def plain(known, client):
    """On the whole box, from guesses on the grid, with a filter of the true Hamiltonian."""
    if not known:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("dasksparc.physics.model.problem.FEWEST_FOR_BASIS", 100)
            known["result"] = dasksparc.ground_state(propane(), client=client, domain="box", degree=16, **SETTINGS)
    return known["result"]


@pytest.fixture
def frugal(monkeypatch):
    monkeypatch.setattr("dasksparc.graphs.layout.LARGE", 0)
    monkeypatch.setattr("dasksparc.graphs.layout.PARCEL", 2**17)


def assert_same(result, expected, energy=1e-6):
    assert result.converged and expected.converged
    assert result.free_energy == pytest.approx(expected.free_energy, abs=energy * len(result.symbols))
    np.testing.assert_allclose(result.forces, expected.forces, rtol=0, atol=2e-5)


def test_a_pass_in_rounds_holds_little_more_than_one_copy(plain, frugal, client, monkeypatch):
    """States as few as these are a coarse grain, so the bound is looser than a large system's."""
    peaks, close = [], recycling._Pages.close
    monkeypatch.setattr(recycling, "SMALLEST", 1)
    monkeypatch.setattr(recycling, "_pages", recycling._Pages())
    monkeypatch.setattr(recycling._Pages, "close", lambda pages: (peaks.append(pages.peak), close(pages)))
    result = dasksparc.ground_state(propane(), client=client, domain="box", states=20, **SETTINGS)
    assert_same(result, plain)
    assert result.orbitals.nbytes < max(peaks) < 2 * result.orbitals.nbytes


def test_orbitals_near_atoms_give_the_boxs_answer_and_fill_the_box_with_zeros(plain, client, nodes_of):
    result = dasksparc.ground_state(propane(), client=client, domain="spheres", **SETTINGS)
    assert_same(result, plain, energy=3e-6)
    distances = np.linalg.norm(nodes_of(result.grid)[..., None, :] - propane().positions / Bohr, axis=-1).min(axis=-1)
    orbital, density = np.asarray(result.orbitals[0, 3]), np.asarray(result.density)
    assert (distances > 11).any() and not orbital[distances > 11].any() and density[distances < 7].all()
    assert np.square(orbital).sum() * result.grid.node_volume == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_a_radical_on_two_processes_that_give_up_their_old_orbitals_resumes(frugal, client, monkeypatch, tmp_path):
    radical, settings = g2["C3H7"], SETTINGS | {"domain": "spheres"}
    whole = dasksparc.ground_state(radical, client=client, **settings)
    monkeypatch.setattr("dasksparc.graphs.engine.keeps_old_orbitals", lambda *_: False)
    with local_client(workers=2, threads=1) as cluster:
        store = tmp_path / "store.zarr"
        begun = dasksparc.ground_state(radical, client=cluster, checkpoint=store, max_iterations=4, **settings)
        result = dasksparc.ground_state(radical, client=cluster, checkpoint=store, **settings)
    assert_same(result, whole)
    assert not begun.converged and result.scf_iterations <= whole.scf_iterations


def test_spheres_that_squeeze_the_density_draw_a_warning(client, monkeypatch):
    monkeypatch.setattr("dasksparc.physics.model.problem.sphere_radii", lambda *_: np.full(2, 4.5))
    box, spheres = (dasksparc.ground_state(g2["H2"], client=client, domain=domain, spacing=0.6, vacuum=8)
                    for domain in ("box", "spheres"))
    assert spheres.free_energy > box.free_energy + 1e-3
    assert not box.warnings and "larger vacuum" in spheres.warnings[0]
