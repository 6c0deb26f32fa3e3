"""Each thermostat's temperature, held or ramped, on a Morse surface."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.units import fs
from scipy.integrate import solve_ivp

from dasksparc.errors import InputError
from dasksparc.tasks.md import DynamicsOptions

THERMOSTATS = ["langevin", "nose-hoover", "isokinetic"]


def temperatures(surface):
    return np.array([step.temperature for step in surface.steps])


class Morse(BaseCalculator):
    """ASE's own spends its time on a neighbour list."""

    implemented_properties = ["energy", "forces"]

    def check_state(self, atoms):
        return ["positions"]

    def calculate(self, atoms, properties, system_changes):
        apart = atoms.positions[:, None] - atoms.positions
        distance = np.linalg.norm(apart, axis=2) + np.eye(len(atoms))
        decay = np.exp(2 * (1 - distance))
        push = 12 * decay * (decay - 1) / distance
        self.results = {"energy": 1.5 * np.sum((1 - decay) ** 2), "forces": np.einsum("ij,ijk->ik", push, apart)}


@pytest.fixture
def morse():
    return Morse


@pytest.fixture
def dimer():
    return Atoms("H2", [(0, 0, 0), (0.6, 0.64, 0.48)], masses=[4, 12])


@pytest.mark.parametrize("thermostat", THERMOSTATS)
@pytest.mark.parametrize("fix", [(), (0,)])
def test_a_dimer_runs_at_the_temperature_asked_for(drive, dimer, thermostat, fix):
    """Three degrees of freedom; a thermostat that counted six would give 600 K."""
    surface = drive("md", dimer, steps=500, timestep=1.5, thermostat=thermostat, temperature=300, damping=3, fix=fix)
    assert temperatures(surface).mean() == pytest.approx(300, rel=0.15)


def test_isokinetic_steps_follow_gauss_equation_of_motion(drive, tetramer, morse):
    choices = {"thermostat": "isokinetic", "temperature": 2000, "timestep": 0.02, "pull": 0.02}
    start = drive("md", tetramer, steps=0, **choices).last_frame()
    masses = start.get_masses()[:, None]

    def rates(_, state):
        positions, momenta = state.reshape(2, 4, 3)
        forces = Atoms("H4", positions, calculator=morse()).get_forces()
        forces[0, 0] += 0.02 * 51.422067
        forces -= masses * forces.sum(axis=0) / masses.sum()
        friction = np.sum(forces * momenta / masses) / np.sum(momenta**2 / masses)
        return np.ravel([momenta / masses, forces - friction * momenta])

    exact = solve_ivp(rates, (0, 2 * fs), np.ravel([start.positions, start.get_momenta()]), rtol=1e-8, atol=1e-10)
    surface = drive("md", tetramer, steps=100, **choices)
    end = surface.last_frame()
    assert np.ravel([end.positions, end.get_momenta()]) == pytest.approx(exact.y[:, -1], abs=5e-5)
    assert temperatures(surface) == pytest.approx(2000, rel=1e-12)


@pytest.mark.parametrize("velocities", [[(0, 0, 0.1), (0, 0.1, 0)], [(0, 0, 0.1), (0, 0, 0.1)]])
def test_isokinetic_dynamics_brings_the_inputs_momenta_to_its_temperature(drive, dimer, velocities):
    dimer.set_velocities(velocities)
    assert temperatures(drive("md", dimer, steps=2, thermostat="isokinetic", temperature=77)) == pytest.approx(77)


@pytest.mark.parametrize("thermostat", THERMOSTATS[:2])
def test_a_thermostat_follows_a_ramp(drive, tetramer, thermostat):
    tetramer = drive("relax", tetramer).last_frame()
    found = temperatures(drive("md", tetramer, steps=600, timestep=1, thermostat=thermostat, damping=3,
                               temperature=100, end_temperature=1000))
    assert [found[:200].mean(), found[400:].mean()] == pytest.approx([250, 850], rel=0.15)


def test_a_ramp_keeps_its_length_when_the_run_is_extended(drive, dimer):
    part = drive("md", dimer, steps=4, thermostat="isokinetic", temperature=500, end_temperature=100, budget=3)
    part.solver.progress = replace(part.solver.progress, options=part.solver.progress.options | {"steps": 6})
    whole = drive("md", dimer, after=part, **part.solver.progress.options | {"mark": None})
    assert temperatures(whole) == pytest.approx([500, 400, 300, 200, 100, 100, 100])
    assert whole.solver.solved == 4


def test_a_run_without_a_ramp_has_the_options_of_older_stores():
    names = ["steps", "timestep", "temperature", "thermostat", "damping", "seed"]
    assert list(DynamicsOptions.of().model_dump()) == names


@pytest.mark.parametrize("choices, cause", [
    ({"end_temperature": 500}, "needs a thermostat"),
    ({"thermostat": "langevin", "ramp_steps": 5}, "give end_temperature"),
    ({"thermostat": "isokinetic", "end_temperature": 0}, "cannot hold 0 K"),
])
def test_an_impossible_ramp_is_refused(choices, cause):
    with pytest.raises(InputError, match=cause):
        DynamicsOptions.of(**choices)
