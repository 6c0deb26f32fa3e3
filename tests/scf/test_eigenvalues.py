import numpy as np
import pytest
from pyscf.dft import libxc
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh

from dasksparc.physics.grid.poisson import electrostatic_potential
from dasksparc.pseudo.library import find_potentials


def spline(potential, table, r, beyond):
    radii = potential.step * np.arange(len(table))
    return np.where(r < radii[-1], CubicSpline(radii, table)(r), beyond)


@pytest.fixture
def dense_hamiltonian(sparse_laplacian, nodes_of, complex_harmonics):
    """A result's LDA Hamiltonian, from its density and the potentials' tables. It shares only Poisson's solver."""

    def build(result):
        grid, density = result.grid, result.density.compute().ravel()
        nodes, inside = nodes_of(grid, grid.halo).reshape(-1, 3), np.pad(np.ones(grid.shape, bool), grid.halo)
        laplacian = sparse_laplacian(inside.shape, grid.spacing, grid.order)[inside.ravel()]
        inside = inside.ravel()
        matrix, ionic, core = -0.5 * laplacian[:, inside].toarray(), 0, 0
        for potential, position in zip(find_potentials(result.symbols, "spms", "pbe"), result.positions, strict=True):
            r = np.linalg.norm(nodes - position, axis=1)
            ionic += spline(potential, potential.local, r, -potential.valence / r)
            r = r[inside]
            if potential.core_density is not None:
                core += spline(potential, potential.core_density, r, 0)
            for projector in potential.projectors:
                angular = complex_harmonics(projector.l, nodes[inside] - position)
                chi = spline(potential, projector.values, r, 0) * angular
                matrix += projector.energy * grid.node_volume * (chi.T @ chi.conj()).real
        charge = density - laplacian @ ionic / (4 * np.pi)
        hartree = electrostatic_potential(grid, charge.reshape(grid.shape), result.settings["boundary"])
        return matrix + np.diag(hartree.ravel() + libxc.eval_xc("LDA_X,LDA_C_PW", density + core)[1][0])

    return build


def test_levels_density_and_orbitals_are_those_of_a_dense_solver(solve, water, dense_hamiltonian):
    result = solve(water, xc="lda", pseudo="spms", spacing=0.6, vacuum=2.4, tolerance=1e-8, discretisation="paper")
    matrix, occupied = dense_hamiltonian(result), 4
    levels, vectors = eigh(matrix, subset_by_index=(0, result.eigenvalues.shape[1] - 1))

    assert result.converged
    np.testing.assert_allclose(result.eigenvalues[0, :occupied], levels[:occupied], rtol=0, atol=1e-6)
    assert (result.eigenvalues[0] > levels - 1e-6).all(), "Ritz values lie above the true ones"
    density = 2 * (vectors[:, :occupied] ** 2).sum(axis=1) / result.grid.node_volume
    np.testing.assert_allclose(result.density.compute().ravel(), density, rtol=0, atol=1e-5)
    orbitals = result.orbitals[0, :occupied].compute().reshape(occupied, -1) * np.sqrt(result.grid.node_volume)
    np.testing.assert_allclose(abs(orbitals @ vectors[:, :occupied]), np.eye(occupied), rtol=0, atol=1e-5)
