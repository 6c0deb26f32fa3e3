"""Held coordinates, saddle points and scans, on a Morse surface whose answers are known."""

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixInternals
from ase.units import Hartree

from dasksparc.errors import InputError

BOND = 3.0 / Hartree  # of the Morse surface, at 1 Å
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]


def last_energy(surface):
    return surface.steps[-1].free_energy


def test_a_flat_start_does_not_end_at_its_saddle_point(drive):
    surface = drive("relax", Atoms("H4", SQUARE), fmax=1e-5)
    assert not surface.halted and last_energy(surface) == pytest.approx(-6 * BOND, abs=1e-7)
    assert [step.number for step in surface.steps] == list(range(len(surface.steps)))


def test_a_resume_and_a_tighter_fmax_replay_the_probes(drive):
    whole = drive("relax", Atoms("H4", SQUARE), fmax=1e-3)
    for budget in range(1, whole.record.length, 3):
        resumed = drive("relax", Atoms("H4", SQUARE), drive("relax", Atoms("H4", SQUARE), budget=budget, fmax=1e-3),
                        fmax=1e-3)
        assert np.array_equal(resumed.record["positions"], whole.record["positions"])
    assert drive("relax", Atoms("H4", SQUARE), whole, fmax=1e-7).largest_force < 1e-7


def test_an_end_without_symmetry_is_not_probed(drive, tetramer):
    tetramer.symbols = "HHeLiBe"
    surface = drive("relax", tetramer, fmax=1e-4)
    assert surface.record.length == len(surface.steps)


def test_bonds_angles_and_dihedrals_are_held(drive, tetramer):
    tetramer.set_constraint(FixInternals(bonds=[(1.3, [0, 1])], angles_deg=[(None, [0, 2, 3])]))
    tetramer.info["hold"] = "0,1,2,3=50"
    surface = drive("relax", tetramer, fmax=1e-5)
    end = surface.last_frame()
    assert not surface.halted
    assert (end.get_distance(0, 1), end.get_angle(0, 2, 3), end.get_dihedral(0, 1, 2, 3)) == pytest.approx(
        (1.3, tetramer.get_angle(0, 2, 3), 50), abs=1e-4)


@pytest.mark.parametrize(("hold", "message"), [
    ("0,1=1 1,2=1 0,2=3", "cannot all be held"), ("0,9", "from 0 to 3"), ("0,1,2=200", "impossible"), ("0", "no bond"),
])
def test_what_cannot_be_held_is_refused(drive, tetramer, hold, message):
    tetramer.info["hold"] = hold
    with pytest.raises(InputError, match=message):
        drive("relax", tetramer)


def test_a_saddle_point_is_found_and_followed_to_both_minima(drive):
    """The flat rhombus lies between a tetrahedron and its mirror image."""
    guess = Atoms("H4", [(0, 0, 0), (1, 0, 0), (0.5, 0.8, 0.1), (0.5, -0.8, 0.2)])
    surface = drive("saddle", guess, follow=True, fmax=1e-5)
    top, *minima = surface.images
    assert not surface.halted and surface.found["gradients"] < 25
    assert np.linalg.det(top.positions[1:] - top.positions[0]) == pytest.approx(0, abs=2e-3)
    assert [atoms.get_potential_energy() for atoms in minima] == pytest.approx([-18, -18], abs=1e-4)
    assert np.prod([np.linalg.det(atoms.positions[1:] - atoms.positions[0]) for atoms in minima]) < 0
    stopped = drive("saddle", guess, budget=surface.record.length - 3, follow=True, fmax=1e-5)
    assert np.array_equal(drive("saddle", guess, stopped, follow=True, fmax=1e-5).record["positions"],
                          surface.record["positions"])


def test_a_scan_relaxes_all_else_at_each_value_and_resumes(drive, morse):
    trimer = Atoms("H3", [(0, 0, 0), (1.1, 0, 0), (0.4, 0.9, 0)])
    choices = {"coordinate": "0,1", "to": 1.4, "points": 3}
    surface = drive("scan", trimer, from_=0.8, fmax=1e-6, **choices)
    for length, image in zip((0.8, 1.1, 1.4), surface.images, strict=True):
        pair = Atoms("H2", [(0, 0, 0), (length, 0, 0)], calculator=morse())
        assert image.get_potential_energy() == pytest.approx(pair.get_potential_energy() - 6, abs=1e-6)
    rough = drive("scan", trimer, from_=0.8, fmax=1e-2, **choices)
    resumed = drive("scan", trimer, rough, from_=0.8, fmax=1e-6, **choices)
    assert last_energy(resumed) == pytest.approx(last_energy(surface), abs=1e-8)
