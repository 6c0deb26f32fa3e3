"""The default optimiser and the band, on surfaces that cost nothing."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.optimize import BFGS
from ase.units import Bohr, Hartree
from scipy.spatial.distance import pdist

from dasksparc.errors import InputError
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.elastic_band import first_path
from dasksparc.physics.motion.internal_coordinates import InternalCoordinates
from dasksparc.physics.motion.quasi_newton import InternalQuasiNewton


@pytest.mark.parametrize("name", ["CH3CONH2", "2-butyne", "CO2"])
def test_the_slopes_of_the_coordinates_are_their_finite_differences(name):
    atoms = molecule(name)
    atoms.rattle(0.02, seed=2)
    positions, move = atoms.positions / Bohr, np.random.default_rng(0).normal(size=(len(atoms), 3)) * 1e-5
    coordinates = InternalCoordinates(atoms.numbers, positions)
    change = coordinates.difference(coordinates.at(positions + move)[0], coordinates.at(positions - move)[0])
    assert change / 2 == pytest.approx(coordinates.at(positions)[1] @ move.ravel(), abs=1e-10)


@pytest.mark.slow
def test_a_metal_cluster_reaches_the_minimum_of_bfgs_in_fewer_steps():
    found = []
    for optimizer in InternalQuasiNewton, BFGS:
        atoms = Icosahedron("Au", 2)
        atoms.rattle(0.1, seed=3)
        atoms.calc = EMT()
        steps = optimizer(atoms, logfile=None)
        assert steps.run(fmax=1e-3, steps=100)
        found.append((steps.nsteps, atoms.get_potential_energy()))
    assert found[0][0] < 0.6 * found[1][0] and found[0][1] == pytest.approx(found[1][1], abs=1e-5)


def test_a_torque_from_the_grid_is_not_chased(drive, tetramer):
    surface = drive("relax", tetramer, pull=1e-4, fmax=1e-6)
    assert not surface.halted and len(surface.steps) < 15


def test_the_first_path_between_linear_isomers_goes_round():
    start, end = (np.outer(z, [0.6, 0.0, 0.8]) for z in ([-2.0, 0, 2.2], [4.1, 0, 2.2]))
    path = first_path(np.array([1, 6, 7]), start, end, 5, Constraints.of(Atoms("HCN")), floating=True)
    assert min(pdist(image).min() for image in path) > 1.7
    assert pdist(path[-1]) == pytest.approx(pdist(end))


@pytest.fixture
def mirrored(drive, tetramer):
    """A tetrahedron and its mirror image, between which it must pass through a plane."""
    start = drive("relax", tetramer, fmax=1e-7).last_frame()
    return start, Atoms(start.symbols, start.positions * [1, 1, -1])


@pytest.mark.slow
def test_a_band_climbs_to_a_planar_stationary_point(drive, mirrored, morse):
    start, end = mirrored
    surface = drive("neb", start, end=end, images=4, fmax=1e-5)
    top = Atoms(max(surface.images, key=Atoms.get_potential_energy), calculator=morse())
    assert not surface.halted and top.get_potential_energy() > start.get_potential_energy() + 0.5
    assert abs(top.get_forces()).max() < 2e-5 * Hartree / Bohr
    assert np.linalg.det(top.positions[1:] - top.positions[0]) == pytest.approx(0, abs=1e-3)


def test_a_band_that_is_stopped_within_each_path_repeats_no_image_and_ends_the_same(drive, mirrored):
    start, end = mirrored
    whole, part, solved = drive("neb", start, end=end, images=3, steps=2), None, 0
    while part is None or len(part.steps) < 3:
        part = drive("neb", start, end=end, images=3, steps=2, after=part, budget=2)
        solved += part.solver.solved
    assert solved == whole.solver.solved > 8
    assert np.array_equal(part.record["positions"], whole.record["positions"])


def test_a_band_leaves_fixed_atoms_where_they_are(drive, mirrored):
    start = mirrored[0]
    end, middle = start.copy(), start.positions[:3].mean(axis=0)
    end.positions[3] = 2 * middle - start.positions[3]
    surface = drive("neb", start, end=end, images=3, fix=[0, 1, 2])
    assert not surface.halted
    assert all(image.positions[:3] == pytest.approx(start.positions[:3]) for image in surface.images)


def test_ends_that_make_no_path_are_refused(drive, mirrored):
    start, end = mirrored
    turned = start.copy()
    turned.rotate(70, "x")
    for other, fix, message in (turned, (), "same structure"), (end[:3], (), "same atoms"), (end, [3], "fixed atom"):
        with pytest.raises(InputError, match=message):
            drive("neb", start, end=other, fix=fix)
