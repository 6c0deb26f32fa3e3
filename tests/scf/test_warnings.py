"""Warnings about answers that may mislead, and refusals of questions that have none."""

import warnings

import pytest
from ase import Atoms

import dasksparc
from dasksparc import DaskSparcWarning, InputError
from dasksparc.physics.model.prepare import prepare
from dasksparc.scf.diagnosis import warnings_before

HYDROGEN = Atoms("H2", [(0, 0, 0), (0.3, 0.4, 0.55)])


@pytest.fixture
def warnings_of(client):
    def run(atoms, **settings):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = dasksparc.ground_state(atoms, client=client, spacing=0.5, **settings)
        assert [str(w.message) for w in caught if w.category is DaskSparcWarning] == result.warnings
        return result, " ".join(result.warnings)

    return run


def test_a_box_that_raises_the_energy_draws_a_warning_and_the_default_box_none(warnings_of):
    (tight, text), (roomy, _) = warnings_of(HYDROGEN, vacuum=4), warnings_of(HYDROGEN)
    assert tight.free_energy > roomy.free_energy + 1e-4
    assert "density reaches the box's edge" in text and not roomy.warnings


@pytest.mark.parametrize("element", ["Kr", "Xe"])
def test_the_default_box_holds_a_large_closed_shell(warnings_of, element):
    assert not warnings_of(Atoms(element))[0].warnings


def test_fractions_that_were_asked_for_draw_no_warning_about_occupations(warnings_of):
    assert "occupations" not in warnings_of(Atoms("H"), charge=0.5, spin=0.5)[1]
    assert not warnings_of(Atoms("H"))[0].warnings


def test_a_potential_made_for_another_functional_draws_a_warning(warnings_of):
    _, text = warnings_of(HYDROGEN, xc="lda", pseudo="spms")
    assert "made for pbe, but this run uses lda" in text


def test_an_unbound_highest_level_draws_a_warning(warnings_of):
    result, text = warnings_of(Atoms("H"), charge=-1, vacuum=6)
    assert result.occupations[0, 0] == pytest.approx(2) and result.eigenvalues[0, 0] > 0
    assert "highest occupied level is above zero" in text


@pytest.mark.parametrize(("settings", "message"), [
    ({"charge": 8}, "leaves no electrons"),
    ({"charge": -20}, "more electrons than 3 atoms can bind"),
    ({"spin": 10}, "more than the 8 there are"),
    ({"spin": 1}, "8 electrons cannot leave 1 unpaired"),
    ({"spin": 0, "charge": 1}, "7 electrons cannot leave 0 unpaired"),
    ({"spin": -2}, "spin = -2"),
    ({"spin": 2, "polarized": False}, "need spin polarisation"),
    ({"states": 3}, "3 states cannot hold 8 electrons"),
    ({"states": 4, "spin": 2}, "4 states cannot hold 8 electrons"),
    ({"spacng": 0.3}, "no setting 'spacng'. Did you mean spacing?"),
    ({"spacng": None}, "no setting 'spacng'"),
    ({"xc": "pbee"}, "xc = 'pbee'"),
    ({"order": 7}, "order = 7"),
    ({"charge": float("nan")}, "charge = nan"),
    ({"cell": (12, 12, 12)}, "outside the box"),
], ids=lambda value: ",".join(f"{k}={v}" for k, v in value.items()) if isinstance(value, dict) else "")
def test_an_impossible_request_is_refused_before_any_work(settings, message, water, client):
    events = []
    with pytest.raises(InputError) as refusal:
        dasksparc.ground_state(water, client=client, callback=events.append, **settings)
    assert message in str(refusal.value)
    assert not events


@pytest.mark.parametrize(("symbol", "settings", "warned"), [
    ("O", {}, True), ("Sm", {}, True), ("O", {"spin": 0}, False), ("O", {"spin": 2}, False), ("Ne", {}, False),
    ("Na", {"charge": 1}, False),
])
def test_an_open_shell_atom_whose_spin_is_left_off_draws_a_warning(symbol, settings, warned):
    problem, _ = prepare(Atoms(symbol), settings)
    assert any("unpaired electrons, but spin is off" in text for text in warnings_before(problem)) == warned
