from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.morse import MorsePotential
from ase.units import Bohr, Hartree

from dasksparc.physics.model.prepare import prepare
from dasksparc.scf.solver import Progress
from dasksparc.tasks.catalogue import task_named
from dasksparc.tasks.interface import Plan, Request, given
from dasksparc.tasks.side_by_side import geometries
from dasksparc.tasks.stepping import prefetch
from dasksparc.tasks.stepping.record import Halt
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.trajectory import Trajectory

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

    show_underway = tell

    def warn(self, texts):
        self.warnings += texts


def last_first(solver, calculations, before_waiting, meanwhile):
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
    monkeypatch.setattr(prefetch, "side_by_side", last_first)
    monkeypatch.setattr(Surface, "warm_start", lambda surface: None)

    def run(name, atoms, after=None, budget=np.inf, pull=0.0, fix=(), file=None, end=None, **choices):
        task, request = task_named(name), Request("", atoms, name, choices=choices, fix=fix, others=(end,))
        options = task.options.of(**given(choices))
        plan = task.complete(Plan(*prepare(atoms, soft | {"vacuum": 12}), Progress(name)), request, options, file)
        start = after.solver if after else plan
        solver = MorseSolver(start.problem, start.progress, morse(), pull, budget)
        surface = Surface(solver, Trajectory(solver))
        surface.halted = False
        try:
            task.drive(surface, options)
        except Halt:
            surface.halted = True
        return surface

    return run
