"""The smooth discretisation's terms against radial integrals, which use no grid."""

from itertools import combinations

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from scipy.integrate import simpson
from scipy.special import erf, spherical_in

from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.terms.electrostatic import GaussianElectrostatics
from dasksparc.physics.terms.interface import Slab
from dasksparc.physics.terms.ions import GaussianRepulsion
from dasksparc.physics.terms.short_range import ShortRange

POSITIONS = np.array([(0.0, 0.1, -0.9), (0.3, -0.2, 1.0), (1.4, 0.9, 0.3)])


def problem_of(symbols, positions, **settings):
    return prepare(Atoms(symbols, np.array(positions) * Bohr), settings)[0]


def energy_of(problem, density, *kinds):
    planes = problem.grid.box[0]
    terms = [kind.of(problem) for kind in kinds]
    shares = [term.potential(Slab(planes, planes, density, term.place(planes))).energies for term in terms]
    return sum(sum(share.values()) for share in [*shares, GaussianRepulsion.of(problem).evaluate(planes)[0]])


def test_overlapping_gaussians_repel_as_point_charges():
    problem = problem_of(["Si", "O", "H"], POSITIONS, spacing=0.35, vacuum=6.0, boundary="direct")
    pairs = combinations(zip(problem.valences, POSITIONS, strict=True), 2)
    points = sum(z1 * z2 / np.linalg.norm(a - b) for (z1, a), (z2, b) in pairs)
    nothing = np.zeros((1, *problem.grid.shape))
    assert energy_of(problem, nothing, GaussianElectrostatics) == pytest.approx(points, abs=1e-5)


@pytest.mark.parametrize(("element", "settings"), [("C", {}), ("Si", {}), ("N", {"xc": "lda"})])
def test_a_cloud_beside_an_ion_has_the_energy_of_a_radial_integral(element, settings, nodes_of):
    width, distance = 1.3, 0.7
    problem = problem_of(element, [(6.07, 5.9, 6.11)], cell=(12, 12, 12), spacing=0.24, **settings)
    [potential], [position] = problem.potentials, problem.positions
    z, r = potential.valence, potential.radii[1:]
    arms = nodes_of(problem.grid) - position - distance * np.array([0.36, 0.48, 0.8])
    density = z * np.exp(-(arms**2).sum(axis=-1) / width**2)[None] / (np.sqrt(np.pi) * width) ** 3

    averaged = z * np.exp(-(r**2 + distance**2) / width**2) * spherical_in(0, 2 * r * distance / width**2)
    short = simpson(4 * np.pi * r**2 * averaged * (potential.local[1:] + z / r), x=r) / (np.sqrt(np.pi) * width) ** 3
    short += z * 2 * np.pi * r[0] ** 2 * averaged[0] / (np.sqrt(np.pi) * width) ** 3  # within the first radius
    expected = short - z**2 * erf(distance / width) / distance + z**2 / (np.sqrt(2 * np.pi) * width)
    assert energy_of(problem, density, GaussianElectrostatics, ShortRange) == pytest.approx(expected, abs=3e-5)


@pytest.mark.parametrize("element", ["O", "Cu"])
def test_a_band_limited_projector_has_its_overlap_wherever_the_nodes_lie(element):
    problem = problem_of(element, [(0, 0, 0)], vacuum=4.0)
    [potential], [kind], grid = problem.potentials, problem.ions.species, problem.grid
    r, own = potential.radii, sorted(potential.projectors, key=lambda projector: projector.l)
    for shift in np.random.default_rng(0).uniform(0, 0.3, (3, 3)):
        offsets = grid.offsets(grid.box, shift)
        values = np.exp(-1.5 * sum(arm**2 for arm in np.ix_(*offsets)))
        for projector, (_, multiplet) in zip(own, kind.projectors, strict=True):
            harmonic = multiplet.on(offsets)[0] / np.where((f := multiplet.reduced.on(offsets)) == 0, 1, f)
            on_grid = np.vdot(multiplet.on(offsets)[0], harmonic * values) * grid.node_volume
            exact = simpson(projector.values * r ** (projector.l + 2) * np.exp(-1.5 * r**2), x=r)
            assert on_grid == pytest.approx(exact, abs=1e-5)
