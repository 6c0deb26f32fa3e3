"""The package's PAW data sets: their files, and their smooth atoms against those with all electrons."""

import gzip
import json
from dataclasses import replace

import numpy as np
import pytest

from dasksparc.errors import InputError
from dasksparc.pseudo.all_electron import solve_atom
from dasksparc.pseudo.configuration import ground_configuration
from dasksparc.pseudo.library import find_potentials, parse_potential
from dasksparc.pseudo.paw.files import FOLDER
from dasksparc.pseudo.paw.recipes import ELEMENTS, recipe_of
from dasksparc.pseudo.paw.selection import examine


def data_set(element):
    return find_potentials([element], "paw", "pbe")[0]


def true_atom(element):
    return solve_atom(element, ground_configuration(element), recipe_of(element).relativistic, "pbe")


def test_every_data_set_parses_and_its_true_waves_hold_no_more_than_its_valence():
    elements = sorted(path.stem for path in FOLDER.glob("*.json"))
    assert elements == sorted(ELEMENTS)
    for element in elements:
        potential = data_set(element)
        own, r = potential.augmentation, potential.radii
        assert (potential.element, potential.valence) == (element, sum(recipe_of(element).valence.values()))
        assert potential.local[-1] * r[-1] == pytest.approx(-potential.valence, abs=1e-4), element
        assert np.linalg.eigvalsh(own.overlaps).min() > -1, element
        true = own.waves[0, 0, :, : own.mesh.inner]
        inside = true * (own.mesh.weights * own.mesh.radii**2)[: own.mesh.inner] @ true.T
        assert 0 < np.vdot(own.occupations, inside) < potential.valence, element


@pytest.mark.parametrize("element", ["H", "O", "Si", "Fe"])
def test_a_data_set_has_the_levels_and_the_scattering_of_its_atom(element):
    potential, atom = data_set(element), true_atom(element)
    assert all(examine(potential, atom, l).sound for l in range(4))


def test_a_wrong_level_a_ghost_and_a_singular_overlap_are_each_found():
    potential, atom = data_set("O"), true_atom("O")
    own = potential.augmentation

    def findings(l, **changes):
        return examine(replace(potential, augmentation=replace(own, **changes)), atom, l)

    raised = findings(1, screened=own.screened + 2e-3 * (np.arange(len(own.screened)) < 100))
    assert not raised.sound and 1e-3 < raised.level < 3e-3 and raised.phase < 0.1
    haunted = findings(2, screened_matrix=own.screened_matrix - 200 * np.diag(own.momenta == 2))
    assert not haunted.sound and haunted.level == 0 and haunted.phase > 2
    assert not findings(0, waves=own.waves * np.reshape([0, 1], (2, 1, 1, 1))).sound


@pytest.mark.parametrize("spoil", [
    lambda text: text[: len(text) // 2],
    lambda text: text.replace('"one_body"', '"one_bod"'),
    lambda text: json.dumps(json.loads(text) | {"projectors": [1, 2]}),
    lambda text: json.dumps(json.loads(text) | {"momenta": [0]}),
    lambda text: json.dumps(json.loads(text) | {"one_body": [[1.0]]}),
    lambda text: json.dumps(json.loads(text) | {"width": "wide"}),
    lambda text: json.dumps(json.loads(text) | {"core_energy": float("nan")}),
], ids=["cut", "key", "projectors", "momenta", "shape", "word", "nan"])
def test_a_damaged_file_is_refused_by_name(spoil):
    with pytest.raises(InputError, match="mine.json.*no whole PAW data set"):
        parse_potential(spoil((FOLDER / "N.json").read_text()).encode(), "mine.json")


def test_a_copy_serves_as_a_file_and_in_a_folder(tmp_path):
    (tmp_path / "N.json.gz").write_bytes(gzip.compress((FOLDER / "N.json").read_bytes()))
    for choice in str(tmp_path / "N.json.gz"), str(tmp_path):
        assert find_potentials(["N"], choice, "pbe")[0].augmentation.energy == data_set("N").augmentation.energy


def test_an_element_beyond_the_table_is_told_what_to_give():
    with pytest.raises(InputError, match="no PAW data set for U.*--pseudo U=FILE"):
        data_set("U")
