import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.cluster import Icosahedron
from ase.collections import g2
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.inputs import check_atoms, stored_charge_and_spin

BOND = [[0, 0, 0], [0, 0, 0.74]]


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        ("water.xyz", "ase.Atoms object, not a str"),
        (Atoms(), "no atoms"),
        (Atoms("H20001"), "limit is 20,000"),
        (Atoms("H2", BOND, cell=[5, 5, 5], pbc=[0, 0, 1]), "periodic"),
        (Atoms("HX", BOND), "Atom 1 .* dummy"),
        (Atoms("H2", [[0, 0, 0], [0, np.nan, 1]]), "Atom 1 .* NaN"),
        (Atoms("H2", [[0, 0, 0], [0, 1e300, 1]]), "Atom 1 .* beyond"),
        (Atoms("H2", BOND, magmoms=[[0, 0, 1], [1, 0, 0]]), "Atom 1 .* non-collinear"),
        (Atoms("H2", BOND, magmoms=[np.inf, 0]), "Atom 0 .* moment"),
        (Atoms("H2", BOND, masses=[1, 0]), "Atom 1 .* mass"),
        (Atoms("H20000"), "coincide"),
    ],
)
def test_an_impossible_structure_is_refused(atoms, message):
    with pytest.raises(InputError, match=message):
        check_atoms(atoms)


def test_a_coincident_pair_is_found_wherever_it_lies():
    rng = np.random.default_rng(0)
    lattice = 1.1 * np.indices((4, 4, 4)).reshape(3, -1).T
    for twin in range(len(lattice)):
        positions = lattice + rng.uniform(-0.2, 0.2, lattice.shape)
        step = rng.normal(size=3)
        atoms = Atoms("H65", [*positions, positions[twin] + 0.099 * step / np.linalg.norm(step)])
        with pytest.raises(InputError, match=rf"Atoms {twin} \(H\) and 64 \(H\)"):
            check_atoms(atoms)


def test_real_structures_raise_no_alarm():
    far = molecule("H2O")
    far.translate([500, 0, 0])
    lattices = {"Au": 4.08, "Al": 4.05, "Fe": 3.5, "Na": 5.3, "Cs": 7.4, "Hg": 4.9, "He": 4.2, "Ar": 5.3, "Xe": 6.2}
    clusters = [Icosahedron(symbol, 2, latticeconstant=a) for symbol, a in lattices.items()]
    others = [molecule("H2O") + far, Atoms("H2", [[0, 0, 0], [0, 0, 6]]), Atoms("H2", BOND, magmoms=[[0, 0, 1]] * 2)]
    others.append(Atoms("H2", [[0, 0, 0], [0, 0, 1.06]]))  # H₂⁺
    assert [atoms.symbols for atoms in [*g2, *clusters, *others] if check_atoms(atoms)] == []


@pytest.mark.parametrize(("scale", "message"), [(1 / Bohr, "are in Bohr"), (Bohr, "given as Bohr")])
def test_a_wrong_unit_is_noticed_in_nearly_all_of_g2(scale, message):
    molecules = [Atoms(atoms.numbers, atoms.positions * scale) for atoms in g2 if len(atoms) > 1]
    missed = {str(atoms.symbols) for atoms in molecules if message not in "".join(check_atoms(atoms))}
    assert missed <= {"CN", "C2H"}  # a triple bond in Bohr is as long as a stretched single bond in Å


@pytest.mark.parametrize(("formula", "bond"), [
    ("Cr2", 1.68), ("Mo2", 1.94), ("V2", 1.77), ("W2", 2.05), ("Nb2", 2.08), ("Ti2", 1.94), ("U2", 2.43),
    ("CeO", 1.82), ("ThO", 1.84), ("UN", 1.76), ("BaO", 1.94), ("RuC", 1.61),
])
def test_a_multiple_bond_to_a_metal_is_short_only_in_the_wrong_unit(formula, bond):
    assert check_atoms(Atoms(formula, [(0, 0, 0), (0, 0, bond)])) == []
    assert "too short" in check_atoms(Atoms(formula, [(0, 0, 0), (0, 0, bond * Bohr)]))[0]


def test_an_organic_molecule_without_hydrogens_gets_a_warning_in_any_format():
    ethanol = molecule("CH3CH2OH")
    assert "no hydrogen" in check_atoms(ethanol[ethanol.numbers > 1])[0]


def test_one_misplaced_atom_gets_a_warning():
    atoms = molecule("C6H6")
    atoms.positions[6] = atoms.positions[0] + [0, 0.3, 0]
    assert "0.30 Å apart" in check_atoms(atoms)[0]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ({}, {}),
        ({"charges": [0, 0]}, {}),
        ({"charges": [0.504, 0.503]}, {"charge": 1}),
        ({"charges": [0.25, 0.25], "info": {"charge": 0.5}}, {"charge": 0.5}),
        ({"info": {"Charge": np.int64(-1), "multiplicity": "2"}}, {"charge": -1, "spin": 1}),
        ({"info": {"spin": 0}}, {"spin": 0}),
        ({"info": {"spin": 3, "unpaired": 2}}, {"spin": 2}),
    ],
)
def test_stored_charge_and_spin_become_settings(stored, expected):
    assert stored_charge_and_spin(Atoms("H2", BOND, **stored)) == expected


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        ({"charges": [0.3, 0.3]}, "not a whole number"),
        ({"charges": [np.nan, 0]}, "NaN"),
        ({"charges": [1, 0], "info": {"charge": 0}}, "disagree"),
        ({"info": {"charge": "plus"}}, "not a number"),
        ({"info": {"multiplicity": 0}}, "impossible"),
        ({"info": {"multiplicity": 3, "unpaired": 3}}, "disagree"),
        ({"info": {"multiplicity": 1, "spin": 2}}, "disagrees"),
        ({"info": {"spin": 1}}, "may mean"),
    ],
)
def test_an_ambiguous_charge_or_spin_is_refused(stored, message):
    with pytest.raises(InputError, match=message):
        stored_charge_and_spin(Atoms("H2", BOND, **stored))
