"""⟨S²⟩, each spin's frontier levels, and the warnings about fractions of electrons."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.cluster.connection import local_client
from dasksparc.physics.analysis.spin import paired_electrons, spin_squared
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.orbitals.occupations import frontier
from dasksparc.scf.diagnosis import warnings_after, warnings_before
from dasksparc.tasks.run import scf_summary

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
SMALL = {"spacing": 0.5, "vacuum": 4.0, "tolerance": 1e-3}
AMIDOGEN = Atoms("NH2", [(0, 0, 0.14), (0, 0.8, -0.5), (0.1, -0.8, -0.5)])


@pytest.mark.parametrize(("up", "down", "overlaps", "expected"), [
    ([1, 1], [1, 0], np.eye(2), 0.75),
    ([1, 1], [0.5, 0.5], [[0.6, 0.8], [-0.8, 0.6]], 0.75),  # a hole in either of two orbitals
    ([0.5, 0.5], [0.5, 0.5], [[0.6, 0.8], [-0.8, 0.6]], 0),
    ([1, 0], [1, 0], [[0, 1], [1, 0]], 1),  # two far atoms with opposite spins
    ([0, 0], [1, 1], np.eye(2), 2),
])
def test_spin_squared_of_known_states(up, down, overlaps, expected):
    occupations = np.array([up, down], float)
    assert spin_squared(occupations, paired_electrons(*occupations, np.array(overlaps))) == pytest.approx(expected)


def from_gathered_orbitals(result, client):
    up, down = result.orbitals.compute(scheduler=client).reshape(*result.occupations.shape, -1).astype(float)
    overlaps = (up[:4] @ down[:3].T) * result.grid.node_volume
    return 0.75 + 3 - np.sum(overlaps**2)


@pytest.mark.parametrize("pseudo", ["paw", "spms"])
def test_a_radicals_spin_squared_is_that_of_its_orbitals_and_is_stored(client, tmp_path, pseudo):
    result = dasksparc.ground_state(AMIDOGEN, client=client, pseudo=pseudo, checkpoint=tmp_path / "s", **SMALL)
    assert 0.7505 < result.spin_squared < 0.76
    assert result.spin_squared == pytest.approx(from_gathered_orbitals(result, client), abs=2e-5)
    assert read_store(tmp_path / "s").result().to_dict()["spin_squared"] == result.spin_squared
    assert result.homo == [result.eigenvalues[0, 3], result.eigenvalues[1, 2]]
    assert result.lumo == [result.eigenvalues[0, 4], result.eigenvalues[1, 3]]
    summary = scf_summary(result)
    assert "HOMO-LUMO gap" not in summary
    assert f"Gap, down         {result.gaps[1]:16.6f}" in summary
    assert f"{result.spin_squared:.4f}" in summary


@pytest.mark.slow
def test_spin_squared_on_two_workers():
    with local_client(2, 1) as client:
        result = dasksparc.ground_state(AMIDOGEN, client=client, **SMALL)
        assert result.spin_squared == pytest.approx(from_gathered_orbitals(result, client), abs=2e-5)


def test_a_spin_without_electrons_has_no_homo_and_no_gap():
    levels, occupations = np.array([[-0.25, 0.25], [-0.1, 0.3]]), np.array([[1.0, 0], [0, 0]])
    assert frontier(levels, occupations) == [(-0.25, 0.25, 0.5), (None, -0.1, None)]


def test_a_spin_written_as_s_draws_a_warning_with_the_remedy():
    def said(**settings):
        return " ".join(warnings_before(prepare(Atoms("N"), settings)[0]))

    assert "give --spin 3 or --multiplicity 4" in said(spin=1.5)
    assert not said(spin=3)
    assert not said(spin=2.5, charge=0.5)


def test_fractional_occupations_in_a_small_molecule_draw_a_warning(client, tmp_path):
    dasksparc.ground_state(AMIDOGEN, client=client, checkpoint=tmp_path / "s", **SMALL)
    found = read_store(tmp_path / "s")
    filling = found.state.subspace.filling
    shared = filling.occupations.copy()
    shared[1, 2:4] = 0.7, 0.3
    state = replace(found.state, subspace=replace(found.state.subspace, filling=replace(filling, occupations=shared)))
    hot = replace(found.problem, settings=found.problem.settings.replace(smearing=0.01))
    assert "occupations of 0.70, 0.30" in " ".join(warnings_after(found.problem, state))
    assert "occupations" not in " ".join([*warnings_after(found.problem, found.state), *warnings_after(hot, state)])
