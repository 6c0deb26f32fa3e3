import numpy as np
import pytest
from ase.units import Bohr

from dasksparc.physics.solvation.first_shell import first_shell
from dasksparc.solvents import solvent


def test_its_forces_are_the_energys_slopes_where_the_librarys_gradient_is_not():
    numbers = np.array([6, 7, 1, 1, 1, 1, 1, 1])
    positions = np.array([
        [0.4157, 0.0455, -0.0613], [1.8997, -0.0448, 0.0593], [0.1664, 1.0153, -0.5031], [0.0666, -0.7659, -0.7044],
        [-0.0202, -0.0334, 0.938], [2.1847, -0.9452, 0.4658], [2.344, 0.0381, -0.8636], [2.2673, 0.7039, 0.6601],
    ]) / Bohr
    energies = [[first_shell(numbers, positions + step * move, solvent("water"))[0] for step in (-1e-3, 1e-3)]
                for move in np.eye(24).reshape(24, 8, 3)]
    forces = first_shell(numbers, positions, solvent("water"))[1]
    assert forces.ravel() == pytest.approx(-np.diff(energies).ravel() / 2e-3, abs=1e-6)
