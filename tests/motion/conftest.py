from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.morse import MorsePotential
from ase.units import Bohr, Hartree

from dasksparc.many import geometries
from dasksparc.motion import survey
from dasksparc.motion.options import options_of
from dasksparc.motion.record import Halt
from dasksparc.motion.surface import Surface
from dasksparc.motion.tasks import DRIVERS, plan_task
from dasksparc.motion.trajectory import Trajectory
from dasksparc.physics.model.prepare import prepare

CHARGES = np.array([0.5, -0.5, 0.2, -0.2, 0, 0, 0])  # on the atoms of the Morse surface, for its dipole


@pytest.fixture
def hydrogen():
    """Stretched by a tenth, and along no axis."""
    return Atoms("H2", [(0, 0, 0), (0.56, 0.48, 0.38)])


@pytest.fixture
def aligned():
    """Along an axis, where a coarse grid exerts no torque. Else the molecule tumbles, and any two relaxations part."""
    return Atoms("H2", [(0, 0, 0), (1.05, 0, 0)])


@pytest.fixture
def soft():
    """A potential soft enough for a grid of 25³ nodes."""
    return {"xc": "lda", "spacing": 0.4, "vacuum": 4.5}


@pytest.fixture
def tetramer():
    return Atoms("H4", [(0, 0, 0), (1.1, 0.1, 0), (0.4, 0.9, 0.1), (0.5, 0.2, 0.9)], masses=[1, 2, 3, 12])


@pytest.fixture
def morse():
    return lambda: MorsePotential(epsilon=3.0, r0=1.0, rho0=2.0, rcut1=8, rcut2=9)


class MorseSolver:
    """Stands in for the SCF, so that the drivers can take hundreds of steps on a surface whose answers are known."""

    converged, checkpointer, iterations = True, None, 0

    def __init__(self, problem, progress, calculator, pull, budget):
        self.problem, self.progress, self.calculator = problem, progress, calculator
        self.pull, self.budget, self.solved, self.warnings = pull, budget, 0, []
        self.state = SimpleNamespace(records=())
        self.pool, self.seconds = self, Counter()

    @property
    def stop_requested(self):
        return self.solved >= self.budget

    def move(self, positions):
        self.problem = self.problem.moved(positions)

    def solve(self):
        atoms = Atoms(self.problem.symbols, self.problem.positions * Bohr, calculator=self.calculator)
        energy, forces = atoms.get_potential_energy() / Hartree, atoms.get_forces() * Bohr / Hartree
        energy -= self.pull * self.problem.positions[0, 0]
        forces[0, 0] += self.pull
        self.state = SimpleNamespace(records=[SimpleNamespace(free_energy=energy)], forces=forces, density=np.zeros(1))
        self.solved += 1

    def tell(self, event):
        pass

    def warn(self, texts):
        self.warnings += texts


def last_first(solver, calculations, before_waiting):
    """Stands in for the workers, and ends their calculations in the most awkward order."""
    for index, calculation in reversed(list(enumerate(calculations))):
        rows, own = [], solver.problem
        for solver.problem in calculation.arguments[0]:
            solver.solve()
            rows.append(geometries.row_of(solver))
        solver.problem = own
        yield index, geometries.Solved(rows, 0.0, len(rows), [], None)


@pytest.fixture
def drive(morse, soft, monkeypatch):
    """Runs a driver on the Morse surface, for at most `budget` geometries, from the start or `after` an earlier run.

    `pull` is a force on the first atom, like the grid's.
    """
    monkeypatch.setattr(geometries, "dipole", lambda problem, _: CHARGES[: len(problem.moments)] @ problem.positions)
    monkeypatch.setattr(survey, "side_by_side", last_first)
    monkeypatch.setattr(Surface, "seed", lambda surface: None)

    def run(task, atoms, after=None, budget=np.inf, pull=0.0, fix=(), file=None, end=None, **choices):
        problem = prepare(atoms, soft | {"vacuum": 12})[0]
        problem, progress = plan_task(task, atoms, problem, choices, fix, file, end=end)
        if after:
            problem, progress = after.solver.problem, after.solver.progress
        solver = MorseSolver(problem, progress, morse(), pull, budget)
        surface = Surface(solver, Trajectory(solver))
        surface.halted = False
        try:
            DRIVERS[task](surface, options_of(task, choices))
        except Halt:
            surface.halted = True
        return surface

    return run
