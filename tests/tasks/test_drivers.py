"""The optimisers, integrators and normal modes, on a Morse surface."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.constraints import FixCartesian
from ase.units import Bohr, Hartree, _amu, _c, _e
from ase.vibrations import Infrared, Vibrations

from dasksparc.errors import CheckpointError, InputError
from dasksparc.physics.motion.conjugate_gradients import ConjugateGradients
from dasksparc.physics.motion.normal_modes import hessian, intensities, normal_modes

OPTIMIZERS = ["internal", "bfgs", "lbfgs", "fire", "cg"]
THERMOSTATS = ["none", "langevin", "nose-hoover"]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_each_optimiser_finds_the_regular_tetrahedron(drive, tetramer, optimizer):
    surface = drive("relax", tetramer, optimizer=optimizer, fmax=1e-5)
    assert not surface.halted
    assert surface.last_frame().get_all_distances()[np.triu_indices(4, 1)] == pytest.approx(1.0, abs=1e-4)


def test_conjugate_gradients_end_a_quadratic_in_as_many_lines_as_it_has_stiffnesses():
    class Bowl(BaseCalculator):
        implemented_properties = ["energy", "forces"]

        def calculate(self, atoms, properties, system_changes):
            forces = -np.array([1.0, 10.0, 400.0]) * atoms.positions
            self.results = {"energy": -np.vdot(forces, atoms.positions) / 2, "forces": forces}

    atoms = Atoms("H", [(0.05, 0.04, 0.01)], calculator=Bowl())
    assert ConjugateGradients(atoms, logfile=None).run(fmax=1e-9, steps=6)  # a trial and a secant step for each


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:2])
def test_fixed_coordinates_stay_and_bear_the_net_force(drive, tetramer, optimizer):
    tetramer.set_constraint(FixCartesian(2, mask=(False, False, True)))
    surface = drive("relax", tetramer, fix=[0], pull=0.01, fmax=1e-5, optimizer=optimizer)
    end = surface.last_frame()
    assert end.positions[0] == pytest.approx(tetramer.positions[0], abs=1e-12)
    assert end.positions[2, 2] == pytest.approx(tetramer.positions[2, 2], abs=1e-12)
    assert end.get_all_distances()[np.triu_indices(4, 1)] == pytest.approx(1.0, abs=1e-4)  # no share of the pull
    assert surface.forces[0] == pytest.approx([0.01, 0, 0], abs=5e-5)


def test_a_net_force_neither_moves_the_centre_of_mass_nor_does_work(drive, tetramer):
    surface = drive("md", tetramer, steps=300, timestep=0.025, pull=0.02)
    assert np.ptp([step.total_energy for step in surface.steps]) < 2e-6
    assert np.ptp([step.free_energy for step in surface.steps]) > 2e-3
    assert surface.last_frame().get_center_of_mass() == pytest.approx(tetramer.get_center_of_mass(), abs=1e-10)


@pytest.mark.parametrize("thermostat", THERMOSTATS[1:])
def test_a_thermostat_takes_a_cold_start_to_its_temperature(drive, tetramer, thermostat):
    tetramer = drive("relax", tetramer).last_frame()
    tetramer.set_momenta(np.random.default_rng(0).normal(scale=0.01, size=(4, 3)))
    surface = drive("md", tetramer, steps=600, timestep=1, thermostat=thermostat, temperature=500, damping=5)
    temperatures = [step.temperature for step in surface.steps]
    assert temperatures[0] < 5
    assert np.mean(temperatures[100:]) == pytest.approx(500, rel=0.12)


@pytest.mark.parametrize("fix, freedoms", [((), 9), ((0, 1), 6)])
def test_the_first_velocities_have_the_temperature_asked_for(drive, tetramer, fix, freedoms):
    frame = drive("md", tetramer, steps=0, temperature=450, fix=fix).last_frame()
    assert frame.get_kinetic_energy() == pytest.approx(freedoms / 2 * 8.617333e-5 * 450, rel=1e-5)


@pytest.mark.parametrize("task, choices", [
    *[("relax", {"optimizer": name}) for name in OPTIMIZERS[1:]],
    ("relax", {"fmax": 1e-8}),
    *[("md", {"thermostat": name, "steps": 12, "damping": 5}) for name in THERMOSTATS],
    ("vibrations", {}),
])
def test_a_driver_resumed_after_every_third_geometry_repeats_none_and_ends_the_same(drive, tetramer, task, choices):
    whole, part, solved = drive(task, tetramer, **choices), None, 0
    while part is None or part.halted:
        part = drive(task, tetramer, after=part, budget=3, **choices)
        solved += part.solver.solved
    assert solved == whole.solver.solved > 6
    assert np.array_equal(part.record["positions"], whole.record["positions"])
    assert np.array_equal(part.last_frame().get_momenta(), whole.last_frame().get_momenta())


def test_a_record_that_the_driver_does_not_follow_is_refused(drive, tetramer):
    part = drive("relax", tetramer, budget=3, optimizer="fire")
    with pytest.raises(CheckpointError, match="Step 1 no longer leads"):
        drive("relax", tetramer, after=part, optimizer="bfgs")


def test_atoms_that_fly_apart_end_the_run_at_the_box(drive, tetramer):
    surface = drive("md", tetramer, temperature=5e5, steps=500)
    assert surface.halted and 5 < len(surface.steps) < 500


def modes_of(surface, masses):
    stiffness = hessian(surface.record["forces"][1:-1], surface.constraints, 0.002)
    return normal_modes(stiffness, surface.record["positions"][0], masses, surface.constraints)


def test_a_dimer_has_one_mode_with_the_morse_frequency(drive):
    dimer = Atoms("H2", [(0, 0, 0), (0.6, 0.64, 0.48)], masses=[1, 3])
    [frequency], [mode] = modes_of(drive("vibrations", dimer, displacement=0.002), dimer.get_masses())
    stiffness = 2 * 3.0 * 2.0**2 * _e / 1e-20  # N/m
    assert frequency == pytest.approx(np.sqrt(stiffness / (0.75 * _amu)) / (2 * np.pi * _c * 100), rel=1e-4)
    assert abs(mode) == pytest.approx(np.outer([3, 1], dimer.positions[1]) / np.sqrt(10), abs=1e-6)


def test_intensities_equal_those_of_ase(drive, tetramer, morse, tmp_path):
    tetramer = drive("relax", tetramer, fmax=1e-7).last_frame()
    surface, masses = drive("vibrations", tetramer, displacement=0.002), tetramer.get_masses()
    modes = modes_of(surface, masses)[1]
    ours = intensities(surface.record["dipole"][1:-1], 0.002, modes, masses, surface.constraints)
    tetramer.calc = morse()
    tetramer.calc.get_dipole_moment = lambda atoms: [0.5, -0.5, 0.2, -0.2] @ atoms.positions
    theirs = Infrared(tetramer, name=tmp_path / "cache", delta=0.002 * Bohr)
    theirs.run()
    theirs.read()
    assert ours == pytest.approx(42.255 * theirs.intensities[6:], rel=1e-3, abs=1e-3) and ours.max() > 50


@pytest.mark.parametrize("fix", [(), (0, 1, 2)])
def test_frequencies_equal_those_of_ase(drive, tetramer, morse, fix, tmp_path):
    tetramer = drive("relax", tetramer, fmax=1e-7).last_frame()
    ours, _ = modes_of(drive("vibrations", tetramer, displacement=0.002, fix=fix), tetramer.get_masses())
    tetramer.calc = morse()
    theirs = Vibrations(tetramer, indices=[3] if fix else None, name=tmp_path / "cache", delta=0.002 * Bohr)
    theirs.run()
    assert ours == pytest.approx(theirs.get_frequencies().real[0 if fix else 6 :], abs=0.05)


def test_the_sum_rule_takes_a_spring_to_the_grid_out_of_the_hessian(drive, tetramer):
    surface = drive("vibrations", tetramer, displacement=0.002)
    forces, moves = surface.record["forces"][1:-1], surface.record["positions"][1:-1] - surface.record["positions"][0]
    tied = forces - np.array([0.05, 0, -0.02, 0.01])[:, None] * moves
    clean = hessian(forces, surface.constraints, 0.002)
    assert abs(hessian(tied, surface.constraints, 0.002) - clean).max() > 0.04
    assert hessian(tied, surface.constraints, 0.002, sum_rule=True) == pytest.approx(clean, abs=1e-9)


def test_a_saddle_point_has_negative_frequencies(drive):
    chain = drive("relax", Atoms("H3", [(0, 0, 0), (0, 0, 0.9), (0, 0, 1.8)]), fmax=1e-6,
                  optimizer="bfgs").last_frame()
    frequencies, _ = modes_of(drive("vibrations", chain, displacement=0.002), chain.get_masses())
    assert np.sign(frequencies).tolist() == [-1, -1, 1, 1]


@pytest.mark.parametrize("name", ["path.extxyz", "path.traj"])
def test_a_resume_mends_a_trajectory_that_a_kill_cut_short(drive, tetramer, morse, tmp_path, name):
    part = drive("md", tetramer, steps=6, budget=4, fix=[1], file=tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    whole = drive("md", tetramer, after=part, steps=6)
    frames = ase.io.read(tmp_path / name, ":")
    assert [frame.info["step"] for frame in frames] == list(range(7))
    assert frames[-1].constraints[0].index.tolist() == [1]
    assert frames[-1].get_total_energy() / Hartree == pytest.approx(whole.steps[-1].total_energy, abs=1e-8)
    assert frames[-1].get_forces() == pytest.approx(Atoms(frames[-1], calculator=morse()).get_forces(), abs=1e-6)


def test_only_a_calculations_own_trajectory_is_overwritten(drive, tetramer, tmp_path):
    file = tmp_path / "path.extxyz"
    part = drive("md", tetramer, steps=2, file=file)
    drive("md", tetramer, steps=3, file=file)
    assert len(ase.io.read(file, ":")) == 4
    with pytest.raises(InputError, match="not this calculation's trajectory"):
        drive("md", tetramer, steps=3, seed=1, file=file)

    file.write_text("notes")
    resumed = drive("md", tetramer, after=part, steps=4)
    assert file.read_text() == "notes"
    assert len(ase.io.read(tmp_path / "path.2.extxyz", ":")) == 5
    assert "path.2.extxyz" in resumed.solver.warnings[0]


def test_a_store_that_moved_away_from_its_trajectory_writes_it_here(drive, tetramer, tmp_path, monkeypatch):
    part = drive("md", tetramer, steps=2)
    part.solver.progress = replace(part.solver.progress, values={"trajectory": str(tmp_path / "gone" / "path.extxyz")})
    monkeypatch.chdir(tmp_path)
    drive("md", tetramer, after=part, steps=3)
    assert len(ase.io.read("path.extxyz", ":")) == 4
