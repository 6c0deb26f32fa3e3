import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr

from dasksparc.physics.analysis.symmetry import symmetry_number
from dasksparc.physics.motion.thermochemistry import Conditions, thermochemistry

R = 8.314462


@pytest.mark.parametrize("name, number", [
    ("H2O", 2), ("NH3", 3), ("CH4", 12), ("C6H6", 12), ("C2H4", 4), ("C2H6", 6), ("CH3OH", 1), ("BF3", 6), ("H2O2", 2),
    ("C3H4_D2d", 4), ("C60", 60), ("CO2", 2), ("HCN", 1), ("N2", 2), ("CO", 1),
])
def test_symmetry_numbers_are_the_textbooks_in_any_orientation_and_with_noise(name, number):
    atoms = molecule(name)
    atoms.euler_rotate(20, 50, 70)
    atoms.rattle(0.003, seed=1)
    linear = name in ("CO2", "HCN", "N2", "CO")
    assert symmetry_number(atoms.positions / Bohr + 3, atoms.numbers, atoms.get_masses(), linear) == number


def test_an_isotope_lowers_the_symmetry():
    atoms = molecule("CH4")
    assert symmetry_number(atoms.positions / Bohr, atoms.numbers, np.array([12, 1, 1, 1, 2.0]), False) == 3


def test_triplet_oxygen_has_its_tabulated_entropy_and_enthalpy():
    oxygen, frequencies = Atoms("O2", [(0, 0, 0), (0, 0, 1.2075)]), np.array([1556.0])
    found = thermochemistry(oxygen, frequencies, 0.0, 2, Conditions())
    assert found.molar_entropy == pytest.approx(205.15, abs=0.15)
    assert (found.enthalpy - 778 / 219474.6) * 2625.5 == pytest.approx(8.68, abs=0.02)  # kJ/mol above 0 K
    thin = thermochemistry(oxygen, frequencies, 0.0, 2, Conditions(pressure=0.1, symmetry_number=1))
    assert thin.molar_entropy - found.molar_entropy == pytest.approx(R * np.log(20), abs=1e-3)


def test_a_held_atom_is_classical_when_hot_and_imaginary_modes_are_left_out():
    atoms, movable = Atoms("H4", [(0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 0, 0)]), np.repeat([[0], [0], [0], [1]], 3, 1)
    found = thermochemistry(atoms, np.array([-300.0, 20, 20]), -1.0, 0, Conditions(temperature=2000), movable > 0)
    assert found.enthalpy + 1 == pytest.approx(2 * 2000 * 3.166812e-6, rel=1e-4)
    assert found.molar_entropy == pytest.approx(2 * R * (1 + np.log(0.695035 * 2000 / 20)), rel=1e-4)


def test_fixed_atoms_with_only_imaginary_modes_have_the_electronic_energy():
    atoms, movable = Atoms("H2", [(0, 0, 0), (0, 0, 1)]), np.array([[0, 0, 0], [0, 0, 1]], bool)
    found = thermochemistry(atoms, np.array([-300.0]), -1.0, 0, Conditions(), movable)
    assert (found.enthalpy, found.entropy) == pytest.approx((-1.0, 0.0))


def test_argon_has_its_measured_entropy_and_a_solute_the_usual_shift():
    gas, solute = (thermochemistry(Atoms("Ar"), np.zeros(0), 0.0, 0, Conditions(concentration=c)) for c in (None, 1))
    assert gas.molar_entropy == pytest.approx(154.85, abs=0.01)
    assert (solute.gibbs_correction - gas.gibbs_correction) * 627.5095 == pytest.approx(1.902, abs=0.002)


def test_a_fixed_atom_leaves_a_rotor_that_has_no_preferred_direction():
    movable, entropies = np.array([[False] * 3, [True] * 3]), []
    for end in (0, 0, 0.75), (0.45, 0.36, 0.48):
        entropies.append(thermochemistry(Atoms("H2", [(0, 0, 0), end]), np.zeros(0), 0, 0, Conditions(), movable))
    rotational_temperature = 24.254 / (1.008 * 0.75**2)  # K
    for found in entropies:
        assert found.molar_entropy == pytest.approx(R * (1 + np.log(298.15 / rotational_temperature)), abs=0.01)


def test_a_quasi_harmonic_mode_has_a_bounded_entropy_and_a_stiff_one_its_own():
    def entropy(wavenumber, quasi):
        return thermochemistry(molecule("N2"), np.array([wavenumber]), 0, 0, Conditions(quasi_harmonic=quasi)).entropy

    assert entropy(1500, True) == pytest.approx(entropy(1500, False), rel=1e-5)
    assert entropy(1e-3, True) == pytest.approx(entropy(1e-6, True), rel=0.02) and entropy(5, True) < entropy(5, False)
