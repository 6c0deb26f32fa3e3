import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

from dasksparc.errors import InputError
from dasksparc.physics.model.accuracy import CALIBRATIONS, estimated_spacing, normal_spacing
from dasksparc.physics.model.prepare import prepare
from dasksparc.pseudo.library import find_potentials


def resolved(name="CH3OH", **settings):
    return prepare(molecule(name), settings)[0].settings


def test_each_level_is_finer_wider_and_tighter_than_the_one_below():
    low, normal, high = (resolved(accuracy=level) for level in ("low", "Normal", "high"))
    assert low.spacing > normal.spacing > high.spacing
    assert low.vacuum < normal.vacuum < high.vacuum
    assert low.tolerance > normal.tolerance > high.tolerance
    assert normal == resolved()


def test_what_is_given_overrides_the_level():
    given = {"spacing": 0.31, "vacuum": 6.0, "tolerance": 1e-6, "order": 12}
    assert resolved(accuracy="high", **given).model_dump(include=set(given)) == pytest.approx(given)


def test_an_unknown_level_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match="accuracy = 'tight'.*'low', 'normal' or 'high'"):
        resolved(accuracy="tight")


@pytest.mark.parametrize(("settings", "expected"), [
    ({}, "smooth"), ({"spacing": 0.3}, "smooth"), ({"solver": "paper"}, "paper"),
    ({"solver": "paper", "discretisation": "smooth"}, "smooth"), ({"discretisation": "paper"}, "paper"),
])
def test_only_the_papers_solver_or_the_setting_chooses_the_papers_discretisation(settings, expected):
    assert resolved(**settings).discretisation == expected


@pytest.mark.parametrize(("name", "spacing", "vacuum"), [("H2O", 0.25, 8), ("CH3OH", 0.25, 9), ("SiH4", 0.28, 10)])
def test_the_papers_discretisation_has_the_first_releases_defaults(name, spacing, vacuum):
    settings = resolved(name, discretisation="paper")
    assert (settings.spacing, settings.vacuum, settings.tolerance, settings.order) == pytest.approx(
        (spacing, vacuum, 1e-6, 12))


def test_a_soft_atom_needs_less_vacuum_the_deeper_it_lies():
    bare, capped = (prepare(atoms, {})[0].settings.vacuum for atoms in (Atoms("Si"), molecule("SiH4")))
    assert bare - 1.75 <= capped < bare - 1


def test_every_default_potential_is_calibrated_within_half_the_normal_limits():
    table = json.loads(CALIBRATIONS["spms"].read_text())
    assert len(table) == 69
    for potential, entry in zip(find_potentials(list(table), "spms", "pbe"), table.values(), strict=True):
        assert potential.checksum.startswith(entry["sha256"])
        assert (np.array(entry["errors"]) <= [2.5e-5, 1.5e-4]).all(), potential.element


def test_the_paw_spacings_were_calibrated_on_todays_data_sets():
    table = json.loads(CALIBRATIONS["paw"].read_text())
    assert [potential.checksum[:12] for potential in find_potentials(list(table), "paw", "pbe")] == [
        entry["sha256"] for entry in table.values()]


def test_another_file_gets_an_estimate_from_its_own_atom():
    [carbon], [harder] = find_potentials(["C"], "spms", "pbe"), find_potentials(["O"], "tm", "lda")
    copy = replace(carbon, source=carbon.source + b"\n")
    assert 0.8 * normal_spacing(carbon) < normal_spacing(copy) < estimated_spacing(carbon) < normal_spacing(carbon)
    assert normal_spacing(harder) < normal_spacing(copy)
