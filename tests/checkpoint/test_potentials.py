"""A call that names no potentials goes on with those that its store began with."""

import pytest
from ase import Atoms

import dasksparc

SMALL = {"spacing": 0.5, "vacuum": 4.0}


@pytest.mark.parametrize("pseudo", [None, "norm-conserving"])
def test_a_store_goes_on_with_its_kind_of_potentials(pseudo, run, tmp_path):
    first = run(checkpoint=tmp_path / "s", pseudo=pseudo, max_iterations=3)
    again = run(checkpoint=tmp_path / "s", max_iterations=50)
    assert again.converged and again.scf_history[:3] == first.scf_history and again.potentials == first.potentials
    assert all(bool(potential.augmentation) == (pseudo is None) for potential in again.problem.potentials)


def test_a_lists_store_goes_on_with_paw(client, tmp_path):
    molecules = [Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]), Atoms("He")]
    expected = [dasksparc.ground_state(atoms, client=client, pseudo="paw", **SMALL).free_energy for atoms in molecules]
    first = dasksparc.run_many(molecules, client=client, checkpoint=tmp_path / "s", max_iterations=2, **SMALL)
    assert not any(row.converged for row in first)
    for table in (dasksparc.run_many(molecules, client=client, checkpoint=tmp_path / "s", max_iterations=50, **SMALL),
                  dasksparc.resume(tmp_path / "s", client=client)):
        assert [row.free_energy for row in table] == pytest.approx(expected, abs=3e-6)
