from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase.data import atomic_numbers

from dasksparc.errors import InputError
from dasksparc.pseudo.all_electron import bound_state, logarithmic_mesh, solve_atom
from dasksparc.pseudo.configuration import ground_configuration, parse_configuration
from dasksparc.pseudo.generator import PAPER_RADII, generate
from dasksparc.pseudo.library import TM_ELEMENTS, parse_potential
from dasksparc.pseudo.pseudo_atom import pseudo_atom


@cache
def all_electron(element, relativistic):
    return solve_atom(element, ground_configuration(element), relativistic)


@cache
def paper(element):
    return parse_potential(generate(element), element)


@pytest.mark.parametrize(("n", "l"), [(1, 0), (2, 0), (3, 2), (5, 1), (4, 3)])
def test_a_bare_nucleus_has_bohrs_levels(n, l):
    r = logarithmic_mesh(30)
    assert bound_state(r, -30 / r, n, l, relativistic=False).level == pytest.approx(-450 / n**2, rel=1e-8)


@pytest.mark.parametrize("n", [1, 2])
def test_relativistic_s_levels_are_diracs(n):
    r, c, charge = logarithmic_mesh(79), 137.035999, 79
    dirac = c**2 / np.sqrt(1 + (charge / c / (n - 1 + np.sqrt(1 - (charge / c) ** 2))) ** 2) - c**2
    assert bound_state(r, -charge / r, n, 0, relativistic=True).level == pytest.approx(dirac, rel=1e-7)


@pytest.mark.parametrize(
    ("element", "relativistic", "energy"),
    [
        ("H", False, -0.445667),
        ("N", False, -54.023169),
        ("O", False, -74.470692),
        ("Si", False, -288.193736),
        ("Au", True, -19001.364634),
    ],
)
def test_all_electron_energies_are_those_of_ld1(element, relativistic, energy):
    assert all_electron(element, relativistic).energy == pytest.approx(energy, abs=2e-6, rel=1e-8)


@pytest.mark.parametrize(("element", "energy"), [("H", -0.445310), ("N", -9.614670), ("O", -15.684640)])
def test_pseudo_atom_energies_are_those_of_ld1(element, energy):
    # ld1.x moves each radius to a point of its mesh, and oxygen's energy changes by 0.25 Ha per Bohr of radius.
    mesh = np.exp(-7 + 0.0125 * np.arange(1000)) / atomic_numbers[element]
    radii = [mesh[np.argmin(abs(mesh - radius))] for radius in PAPER_RADII[element]]
    assert pseudo_atom(parse_potential(generate(element, radii), "x")).energy == pytest.approx(energy, abs=1e-4)


@pytest.mark.parametrize("element", TM_ELEMENTS)
def test_the_papers_potentials_keep_the_valence_levels_and_tails(element):
    atom, full = pseudo_atom(paper(element)), all_electron(element, element in ("Pt", "Au"))
    outside = (atom.radii > max(PAPER_RADII[element])) & (atom.radii < 8)
    for shell in (shell for shell in atom.shells if shell.occupation):
        orbital = full.orbitals[max(key for key in full.orbitals if key[1] == shell.l)]
        assert shell.level == pytest.approx(orbital.level, abs=1e-4)
        tail = np.interp(atom.radii[outside], full.radii, abs(orbital.values))
        np.testing.assert_allclose(shell.values[outside], tail, atol=1e-4)  # equal tails mean a conserved norm


@pytest.mark.parametrize("element", TM_ELEMENTS)
def test_the_papers_potentials_end_within_their_tables(element):
    potential = paper(element)
    np.testing.assert_allclose((potential.local * potential.radii)[-5:], -potential.valence, atol=2e-7)
    assert [projector.l for projector in potential.projectors] == list(range(1, len(PAPER_RADII[element])))
    for projector in potential.projectors:
        assert projector.radius == pytest.approx(max(PAPER_RADII[element]), abs=0.011)
        assert potential.step * np.sum((potential.radii * projector.values) ** 2) == pytest.approx(1, abs=1e-10)


def test_a_potential_made_from_an_ion_describes_the_neutral_atom():
    source = generate("al", radii=[2.0, 2.0, 2.2], configuration="[Ne] 3s2 3p0.25 3d0", local=2)
    levels = [all_electron("Al", False).orbitals[3, l].level for l in (0, 1)]
    assert [shell.level for shell in pseudo_atom(parse_potential(source, "x")).shells] == pytest.approx(
        levels, abs=2e-3
    )


def test_default_radii_serve_an_element_outside_the_paper():
    potential = parse_potential(generate("Cl"), "x")
    levels = [all_electron("Cl", False).orbitals[3, l].level for l in (0, 1)]
    assert [shell.level for shell in pseudo_atom(potential).shells] == pytest.approx(levels, abs=3e-4)


def test_a_very_hard_potential_still_gives_the_right_atom():
    potential = parse_potential(generate("O", [0.6, 0.6]), "x")
    levels = [all_electron("O", False).orbitals[2, l].level for l in (0, 1)]
    assert [shell.level for shell in pseudo_atom(potential).shells] == pytest.approx(levels, abs=3e-4)
    assert potential.spacing < paper("O").spacing / 2


def test_copper_with_a_local_d_channel_has_its_well_known_ghost():
    with pytest.raises(InputError, match="ghost s state.*Make l = 0"):
        generate("Cu", local=2)


def test_the_same_arguments_give_the_same_bytes():
    assert generate("C", [1.5, 1.54], "[He] 2s2 2p2", 0, False) == paper("C").source


def test_a_configuration_may_name_a_noble_core():
    assert parse_configuration("[he]2S2, 2p1.5") == {(1, 0): 2, (2, 0): 2, (2, 1): 1.5}


@pytest.mark.parametrize(
    ("element", "choices", "cause"),
    [
        ("Sii", {}, "Did you mean Si"),
        ("O", {"radii": [1.4, float("nan")]}, "from 0.3 to 6"),
        ("O", {"radii": []}, "one to four"),
        ("O", {"radii": [1.4]}, "2p4 shell of O would be frozen"),
        ("O", {"local": 2}, "has no radius"),
        ("O", {"configuration": "2s2 2p7"}, "overfull"),
        ("O", {"configuration": "2s2 2d4"}, "no 2d shell"),
        ("O", {"configuration": "2s2 2p5"}, "charge of -1"),
        ("O", {"configuration": "[He] 1s2"}, "twice"),
        ("O", {"configuration": "sp3"}, "not a shell"),
        ("Li", {"configuration": "1s2"}, "no valence electrons"),
        ("Si", {"radii": [0.6, 1.8]}, "inside the node"),
    ],
)
def test_bad_arguments_are_explained(element, choices, cause):
    with pytest.raises(InputError, match=cause):
        generate(element, **choices)


def test_a_potential_is_the_same_after_rounding_and_not_after_a_change_of_radius():
    source = generate("H", radii=[1.2])
    ours, wider = (parse_potential(text, "H.psp8") for text in (source, generate("H", radii=[1.21])))
    rounded = replace(ours, local=ours.local * (1 + 1e-12))
    assert ours.remade_as(rounded) and not ours.remade_as(wider)
    assert not ours.remade_as(replace(rounded, source=b"a file from elsewhere"))
