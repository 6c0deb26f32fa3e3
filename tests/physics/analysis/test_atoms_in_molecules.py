"""Hirshfeld's charges, the density of states and the electrostatic potential, on one water cation."""

import numpy as np
import pytest
from ase.build import molecule
from ase.io.cube import read_cube_data

import dasksparc
from dasksparc.cli import execute
from dasksparc.physics.analysis.hirshfeld import hirshfeld
from dasksparc.pseudo.pseudo_atom import pseudo_atom


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("cation") / "cation.zarr"


@pytest.fixture(scope="module")
def cation(client, store):
    """In the plane x = 0, so its hole is in the oxygen's p orbital along x."""
    return dasksparc.ground_state(molecule("H2O"), client=client, charge=1, xc="lda", spacing=0.35, vacuum=5.0,
                                  tolerance=1e-4, checkpoint=store)


def test_charges_and_moments_add_up_and_the_hole_is_on_oxygen(cation):
    assert cation.hirshfeld_charges.sum() == pytest.approx(1, abs=1e-5)
    assert cation.hirshfeld_moments.sum() == pytest.approx(1, abs=1e-4)
    assert cation.hirshfeld_charges[1] == pytest.approx(cation.hirshfeld_charges[2], abs=1e-3)
    assert cation.hirshfeld_moments[0] > 0.85
    assert cation.to_dict()["hirshfeld_charges_e"] == cation.hirshfeld_charges.tolist()


def test_shares_equal_those_of_whole_free_atoms(cation, nodes_of):
    problem, nodes = cation.problem, nodes_of(cation.grid)

    def neutral(potential, kind, position):
        """A Gaussian has the electrons that the smooth atom lacks."""
        atom, r, width = pseudo_atom(potential), np.linalg.norm(nodes - position, axis=-1), kind.multipoles.widths[0]
        lacking = potential.valence - np.trapezoid(4 * np.pi * atom.radii**2 * atom.density, atom.radii)
        gaussian = np.exp(-((r / width) ** 2)) / (np.sqrt(np.pi) * width) ** 3
        return np.interp(r, atom.radii, atom.density) + lacking * gaussian

    free = np.array(list(map(neutral, problem.potentials, problem.ions.species, problem.positions)))
    density = cation.density.compute()
    electrons = (free / free.sum(axis=0) * density).sum(axis=(1, 2, 3)) * cation.grid.node_volume
    assert hirshfeld(problem, density, 0 * density)[0] == pytest.approx([6, 1, 1] - electrons, abs=5e-4)


def test_the_density_of_states_counts_the_states_and_knows_the_lone_pair(cation):
    found = cation.density_of_states(width=0.005)
    assert np.trapezoid(found.total, found.energies) == pytest.approx([cation.eigenvalues.shape[1]] * 2, rel=1e-5)
    up = {f"{element} {l}": shares[0] for element, row in found.weights.items() for l, shares in row.items()}
    lone_pair = up["O p"][:4].argmax()
    assert up["O p"][lone_pair] > 0.95 and up["H s"][lone_pair] < 1e-4 and up["O s"][lone_pair] < 1e-4
    assert up["O s"][0] > 0.55
    assert (sum(up.values())[:4] > 0.95).all() and (sum(up.values()) < 1.0001).all()
    assert np.trapezoid(found.projected["H"]["s"][0], found.energies) == pytest.approx(up["H s"].sum(), rel=1e-5)


def test_a_store_gives_the_same_projections(cation, store):
    stored = dasksparc.resume(store).density_of_states().weights["O"]["p"]
    assert stored == pytest.approx(cation.density_of_states().weights["O"]["p"], abs=1e-5)


def test_the_exported_electrostatic_potential_is_coulombs_outside_the_cores(cation, store, nodes_of, tmp_path):
    assert execute(["export", str(store), "--electrostatic-potential", "-o", str(tmp_path)]) == 0
    values, _ = read_cube_data(tmp_path / "cation-electrostatic-potential.cube")
    nodes, electrons = nodes_of(cation.grid), cation.density.compute() * cation.grid.node_volume
    for node in (0, 0, 0), (2, 17, 14), (14, 30, 3):
        apart = np.linalg.norm(nodes - nodes[node], axis=-1)
        apart[node] = np.inf
        ions = [6, 1, 1] @ (1 / np.linalg.norm(cation.positions - nodes[node], axis=1))
        assert values[node] == pytest.approx(ions - (electrons / apart).sum(), abs=1e-4)
