import numpy as np
from ase import Atoms
from ase.collections import g2

from dasksparc.physics.model.prepare import prepare


def radii(atoms, **settings):
    return prepare(atoms, {"domain": "spheres", "vacuum": 4} | settings)[0].radii


def test_bonds_on_all_sides_shrink_an_atoms_sphere_but_bonds_in_a_plane_do_not():
    flat = g2["SiH4"]
    flat.positions[1:] = [(1.48, 0, 0), (-1.48, 0, 0), (0, 1.48, 0), (0, -1.48, 0)]
    buried, exposed = radii(g2["SiH4"]), radii(flat)
    assert buried[0] < exposed[0] - 1 and np.array_equal(buried[1:], exposed[1:])


def test_spheres_grow_with_the_vacuum_the_accuracy_and_a_negative_charge():
    usual = radii(g2["H2O"])
    for settings in {"vacuum": 14}, {"accuracy": "high"}, {"charge": -1}:
        assert (radii(g2["H2O"], **settings) > usual + 1).all()


def test_a_slanted_chain_keeps_a_small_share_of_its_box():
    chain = Atoms("H40", [np.full(3, 1.5 * (n // 2) + 0.43 * (n % 2)) for n in range(40)])
    problem, _ = prepare(chain, {"spacing": 0.6})
    assert problem.settings.domain == "spheres" and problem.domain.nodes < 0.12 * problem.grid.size
