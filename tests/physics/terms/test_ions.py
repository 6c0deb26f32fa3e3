from itertools import combinations

import numpy as np
import pytest

from dasksparc.physics.grid.poisson import electrostatic_potential
from dasksparc.physics.model.defaults import resolve
from dasksparc.physics.terms.electrostatic import PseudochargeElectrostatics
from dasksparc.physics.terms.ions import PseudochargeRepulsion
from dasksparc.settings import Settings

PAPER = {"discretisation": "paper"}


def placed(symbols, positions, **settings):
    problem = resolve(symbols, np.array(positions, float), np.zeros(len(symbols)), Settings.of(**PAPER | settings))
    planes = problem.grid.box[0]
    energies, _ = PseudochargeRepulsion.of(problem).evaluate(planes)
    return problem, PseudochargeElectrostatics.of(problem).place(planes), energies


@pytest.mark.parametrize(("element", "valence"), [("H", 1), ("O", 6), ("Si", 4), ("Fe", 16), ("Au", 19)])
@pytest.mark.parametrize("intervals", [(40, 44, 47), (70, 64, 61)], ids=["coarse", "fine"])
def test_a_pseudocharge_integrates_to_minus_the_valence(element, valence, intervals, nodes_of):
    position = 9.13, 8.94, 9.21
    problem, fields, _ = placed([element], [position], cell=(18, 18, 18), intervals=intervals)
    charges = fields[0] * problem.grid.node_volume
    assert charges.sum() == pytest.approx(-valence, rel=problem.settings.charge_tolerance)
    np.testing.assert_allclose(np.tensordot(charges, nodes_of(problem.grid), 3) / -valence, position, rtol=0, atol=1e-6)


def test_overlapping_pseudocharges_repel_as_point_charges_once_corrected():
    symbols, positions = ["Si", "O", "H"], np.array([(0.0, 0.1, -0.9), (0.3, -0.2, 1.0), (1.4, 0.9, 0.3)])
    problem, fields, energies = placed(symbols, positions, spacing=0.18, vacuum=5.0, reference_radius=0.8)
    charge = fields[0]
    smooth = np.vdot(charge, electrostatic_potential(problem.grid, charge)) * problem.grid.node_volume / 2
    pairs = combinations(zip(problem.valences, positions, strict=True), 2)
    points = sum(z1 * z2 / np.linalg.norm(a - b) for (z1, a), (z2, b) in pairs)

    assert abs(energies["overlap_correction"]) > 1e-2
    assert smooth + energies["self"] + energies["overlap_correction"] == pytest.approx(points, abs=1e-5 * len(symbols))
