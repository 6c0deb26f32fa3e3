import math

import numpy as np
import pytest

from dasksparc.physics.grid.harmonics import polynomial_on, solid_harmonics
from dasksparc.physics.grid.mesh import Grid, grown
from dasksparc.physics.grid.radial import Multiplet
from dasksparc.physics.grid.stencils import stencil


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize("order", [2, 4, 6, 8, 12, 16])
def test_a_stencil_is_exact_for_polynomials_up_to_its_order_and_no_further(order, times):
    ahead = stencil(order, times)
    weights = np.concatenate([(-1) ** times * ahead[:0:-1], ahead])
    nodes = np.arange(-order // 2, order // 2 + 1.0)

    def error(degree):
        terms = weights * nodes**degree
        return abs(terms.sum() - math.factorial(times) * (degree == times)) / abs(terms).sum()

    assert max(error(degree) for degree in range(order + times)) < 1e-14
    assert error(order + times) > 1e-4


@pytest.mark.parametrize("order", [2, 4, 8, 12])
def test_halving_the_spacing_divides_the_errors_by_two_to_the_order(order, nodes_of):
    wave = np.array([1.0, -0.8, 0.9])

    def errors(scale):
        grid = Grid((0.1, 0.2, 0.3), (0.5 * scale, 0.6 * scale, 0.55 * scale), (25, 24, 23), order)
        haloed = tuple(grown(line, grid.halo) for line in grid.box)
        field, phase = np.sin(nodes_of(grid, grid.halo) @ wave), nodes_of(grid) @ wave
        gradient = np.stack(grid.gradient(field, haloed, grid.box), axis=-1) - np.cos(phase)[..., None] * wave
        laplacian = grid.laplacian(field, haloed, grid.box) + wave @ wave * np.sin(phase)
        return np.array([abs(gradient).max(), abs(laplacian).max()])

    np.testing.assert_allclose(np.log2(errors(1) / errors(0.5)), order, rtol=0.02)


@pytest.mark.parametrize("l", range(7))
def test_solid_harmonics_are_a_rotation_of_scipys(l, nodes_of, complex_harmonics):
    """Σ_m Y_lm(a) Y_lm(b)* is the same for any orthonormal basis of a channel, and only for those."""
    grid = Grid((-0.9, -0.7, -1.1), (0.5, 0.4, 0.6), (5, 4, 5))
    nodes = nodes_of(grid).reshape(-1, 3)
    expected = complex_harmonics(l, nodes)
    actual = polynomial_on(grid.offsets(grid.box, np.zeros(3)), solid_harmonics(l)).reshape(2 * l + 1, -1)
    actual /= np.linalg.norm(nodes, axis=1) ** l
    np.testing.assert_allclose(actual.T @ actual, expected.T @ expected.conj(), rtol=0, atol=1e-12)


def test_s_to_f_functions_from_tables_are_orthonormal_on_a_grid_with_a_node_at_the_nucleus():
    grid = Grid((-6.0, -6.0, -6.0), (0.3, 0.25, 0.4), (41, 49, 31))
    r, step = np.linspace(0, 6, 601, retstep=True)
    offsets = grid.offsets(grid.box, np.zeros(3))
    tables = [r**l * np.exp(-r * r) * math.sqrt(2 ** (l + 2.5) / math.gamma(l + 1.5)) for l in range(4)]
    functions = np.concatenate([Multiplet.through(l, table, step).on(offsets) for l, table in enumerate(tables)])
    functions = functions.reshape(16, -1)
    np.testing.assert_allclose(functions @ functions.T * grid.node_volume, np.eye(16), rtol=0, atol=1e-7)
