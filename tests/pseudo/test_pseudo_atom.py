import numpy as np
import pytest
from scipy.integrate import simpson

from dasksparc.pseudo.all_electron import solve_atom
from dasksparc.pseudo.configuration import ground_configuration, spell, valence_configuration
from dasksparc.pseudo.lda import lda
from dasksparc.pseudo.library import read_potential
from dasksparc.pseudo.pseudo_atom import pseudo_atom


def test_every_default_element_gives_a_bound_neutral_atom(spms):
    assert len(spms) == 69
    for potential in map(read_potential, spms.values()):
        atom = pseudo_atom(potential)
        r = atom.radii
        assert r[-1] >= 12
        assert simpson(4 * np.pi * r**2 * atom.density, x=r) == pytest.approx(potential.valence, rel=1e-6)
        assert [simpson((r * shell.values) ** 2, x=r) for shell in atom.shells] == pytest.approx([1] * len(atom.shells))
        assert all(-5 < shell.level < 0 for shell in atom.shells)
        order = [(shell.occupation == 0, shell.level) for shell in atom.shells]
        assert order == sorted(order)


@pytest.mark.parametrize("element", ["H", "Si", "Na", "Fe"])
def test_levels_and_tails_are_the_all_electron_atoms(spms, element):
    atom = pseudo_atom(read_potential(spms[element]))
    full = solve_atom(element, ground_configuration(element), relativistic=True)
    shells = [shell for shell in atom.shells if shell.occupation]
    orbitals = sorted(full.orbitals.values(), key=lambda orbital: orbital.level)[-len(shells) :]
    # A PBE potential screened in the LDA misses the levels by a few percent.
    assert [shell.level for shell in shells] == pytest.approx([orbital.level for orbital in orbitals], rel=0.03)
    tail = np.interp(4, full.radii, abs(orbitals[-1].values))
    assert np.interp(4, atom.radii, shells[-1].values) == pytest.approx(tail, rel=0.03)


@pytest.mark.parametrize(
    ("element", "empty"),
    {"H": "", "C": "", "O": "", "Si": "", "Li": "p", "Mg": "p", "Fe": "p", "Au": "p", "Pd": "sp", "Ba": "dp"}.items(),
)
def test_empty_shells_are_those_that_bond(spms, element, empty):
    shells = pseudo_atom(read_potential(spms[element])).shells
    assert "".join("spdf"[shell.l] for shell in shells if not shell.occupation) == empty


@pytest.mark.parametrize(
    ("element", "valence", "binds_f", "expected"),
    [
        ("Au", 19, False, "5s2 5p6 5d10 6s1 6p0"),
        ("Au", 11, False, "5d10 6s1 6p0"),
        ("Hf", 26, True, "4f14 5s2 5p6 5d2 6s2 6p0"),
        ("Gd", 18, True, "4f7 5s2 5p6 5d1 6s2 6p0"),
        ("Gd", 11, False, "5s2 5p6 5d1 6s2 6p0"),
        ("Tb", 11, False, "5s2 5p6 5d1 6s2 6p0"),
        ("Eu", 10, False, "5s2 5p6 5d0 6s2 6p0"),
        ("C", 5, False, "2s2 2p3"),
        ("H", 0.75, False, "1s0.75"),
    ],
)
def test_the_valence_follows_from_its_charge(element, valence, binds_f, expected):
    assert spell(valence_configuration(element, valence, binds_f)) == expected


def test_the_same_file_is_solved_once(spms):
    assert pseudo_atom(read_potential(spms["C"])) is pseudo_atom(read_potential(spms["C"]))


def test_the_lda_is_libxcs():
    from pyscf.dft.libxc import eval_xc

    density = np.logspace(-8, 5, 27)
    energy, (potential, *_), *_ = eval_xc("LDA_X,LDA_C_PW", density)
    np.testing.assert_allclose(lda(density), [energy, potential], rtol=1e-10)
