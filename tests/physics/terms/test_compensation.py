"""PAW's compensation charges: against the multipoles of the partial waves, and in the kernels of a hybrid's pairs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import lebedev_rule

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.exchange.solver import PairSolver
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.harmonics import polynomial_at, solid_harmonics
from dasksparc.physics.grid.mesh import Grid, transform
from dasksparc.physics.ions.compensation import Compensation, Multipoles
from dasksparc.physics.orbitals.projectors import outer_blocks
from dasksparc.pseudo.library import find_potentials

SPACING = 0.31, 0.27, 0.33


def augmentation(element):
    return find_potentials([element], "paw", "pbe")[0].augmentation


def three_atoms(shape):
    """A large sphere, an atom without one, and a small sphere whose charge a face cuts."""
    grid = Grid((-1.0, 0.5, 2.0), SPACING, shape)
    positions = grid.origin + grid.lengths * [(0.45, 0.52, 0.41), (0.6, 0.3, 0.7), (0.85, 0.15, 0.63)]
    silicon, oxygen = (Multipoles.of(augmentation(element), max(SPACING)) for element in ("Si", "O"))
    return Compensation(grid, positions, (silicon, None, oxygen))


def charges_of(compensation, matrices):
    field = np.zeros((len(matrices), *compensation.grid.shape))
    compensation.add_density(field, matrices, compensation.grid.box)
    return field


@pytest.mark.parametrize(("element", "degree"), [("H", 2), ("O", 2), ("Si", 4), ("Fe", 4)])
def test_the_charge_has_the_multipoles_that_the_smooth_orbital_lacks(element, degree, nodes_of, complex_harmonics):
    own, grid = augmentation(element), Grid((-4.0,) * 3, (0.21, 0.2, 0.22), (40, 42, 38))
    kind, position = Multipoles.of(own, max(grid.spacing)), np.array([0.03, 0.11, -0.07])
    projections = np.random.default_rng(0).standard_normal(kind.size)
    directions, weights = lebedev_rule(17)
    angular = np.vstack([polynomial_at(directions.T, solid_harmonics(l)) for l in own.momenta])
    true, smooth = np.repeat(own.waves[:, 0], 2 * own.momenta + 1, axis=1).swapaxes(1, 2) * projections @ angular
    lacking = (true**2 - smooth**2) * weights

    charges = charges_of(Compensation(grid, position[None], (kind,)), np.outer(projections, projections).reshape(1, -1))

    offsets = (nodes_of(grid) - position).reshape(-1, 3)
    assert len(kind.moments) == degree + 1
    for l in range(degree + 1):
        expected = complex_harmonics(l, directions.T) @ (own.mesh.weights * own.mesh.radii ** (l + 2) @ lacking)
        found = complex_harmonics(l, offsets) @ (charges.ravel() * np.linalg.norm(offsets, axis=1) ** l)
        assert abs(found * grid.node_volume - expected).max() < 1e-4 * abs(expected).max()


def test_slopes_and_forces_are_those_of_the_energy_in_a_potential_and_add_up_over_slabs():
    compensation, random = three_atoms((23, 26, 21)), np.random.default_rng(1)
    grid, potential = compensation.grid, random.standard_normal((2, 23, 26, 21))
    matrices, change = random.standard_normal((2, 2, compensation.starts[-1]))

    def energy(matrices, move=0.0):
        moved = replace(compensation, positions=compensation.positions + move)
        return np.vdot(potential, charges_of(moved, matrices)) * grid.node_volume

    slabs = [(potential[:, planes], grid.slab(planes)) for planes in (range(9), range(9, 23))]
    slopes = sum(compensation.by_matrices(*slab) for slab in slabs)
    forces = sum(compensation.forces(matrices, *slab) for slab in slabs)

    assert np.vdot(slopes, change) == pytest.approx(energy(change), rel=1e-10)
    moves = 1e-5 * np.eye(9).reshape(9, 3, 3)
    differences = [(energy(matrices, -move) - energy(matrices, move)) / 2e-5 for move in moves]
    np.testing.assert_allclose(forces.ravel(), differences, rtol=0, atol=1e-7 * abs(forces).max())
    assert forces[[0, 2]].all()


@pytest.mark.parametrize(("dtype", "accuracy"), [("f4", 5e-6), ("f8", 1e-10)])
@pytest.mark.parametrize("shape", [(21, 30, 53), (26, 17, 24), (9, 10, 7)])
def test_the_kernels_give_a_pair_the_same_charges_slopes_and_forces(shape, dtype, accuracy):
    compensation = three_atoms(shape)
    grid, sizes = compensation.grid, np.array([kind.size if kind else 0 for kind in compensation.kinds])
    domain, interaction = Domain(grid), Interaction(grid, (0.65, -0.46, 0.33), compensation)
    ends = domain.size, domain.size + sizes.sum()
    rows = np.random.default_rng(2).standard_normal((2, ends[1] + 9)).astype(dtype)
    rows[:, : ends[0]] *= 0.03  # so that the smooth charges do not drown the others
    sums, weights = np.zeros_like(rows), (0.5, -1.0)

    solver = PairSolver(interaction, domain, np.dtype(dtype))
    solver.solve(*rows, (0, 0, 0), shape)
    solver.add(weights, *sums, forces=True)

    (x, y), (p, q), _ = np.split(rows.astype(float), ends, axis=1)
    matrices = outer_blocks(sizes, p[None], q[None])[None]
    charges = domain.unpack(x * y) + charges_of(compensation, matrices)[0] * grid.node_volume
    potential = sum(transform([basis.T for basis in part.bases], part.symbol * transform(part.bases, charges))
                    for part in interaction.parts(shape))
    slopes = np.split(compensation.by_matrices(potential[None], grid.box)[0], compensation.starts[1:-1])
    forces = compensation.forces(matrices, potential[None], grid.box).ravel()
    for found, weight, values, projections in zip(sums, weights, (y, x), (q, p), strict=True):
        by_atom = zip(slopes, np.split(projections, sizes.cumsum()[:-1]), strict=True)
        actions = np.concatenate([slope.reshape(len(own), len(own)) @ own for slope, own in by_atom])
        parts = values * domain.pack(potential), actions, forces
        scales = abs(parts[0]).max(), abs(actions).max(), abs(actions) @ abs(p + q - projections)  # a force's terms
        for part, expected, scale in zip(np.split(found, ends), parts, scales, strict=True):
            assert abs(part - weight * expected).max() < accuracy * scale
