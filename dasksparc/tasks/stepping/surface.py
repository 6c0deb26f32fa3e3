"""The energy surface as ASE's optimisers and integrators see it, and the record by which they resume.

Each driver is a deterministic function of its start and of the forces it has been given. So the record of those forces
is its whole state: run again over the record, it rebuilds its Hessian, velocities, thermostat and random numbers, and
then asks for the geometry at which it was interrupted.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.calculators.singlepoint import SinglePointCalculator
from ase.symbols import symbols2numbers
from ase.units import Bohr, Hartree, kB

from dasksparc.errors import CheckpointError, InputError
from dasksparc.events import Finding, Step
from dasksparc.inputs import with_state
from dasksparc.inputs.job import LEVEL
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.quasi_newton import Visit
from dasksparc.result import largest_force
from dasksparc.scf.loop import with_orbitals
from dasksparc.scf.solver import Solver
from dasksparc.tasks.side_by_side.geometries import WarmStart, row_of
from dasksparc.tasks.stepping.prefetch import Chain, Prefetcher
from dasksparc.tasks.stepping.record import Halt, Record, unconverged
from dasksparc.tasks.stepping.trajectory import Trajectory
from dasksparc.views.forecast import Pace

SAME_PLACE = 1e-5  # Bohr; another machine's rounding moves a replayed geometry by far less
RELAXED = 2e-3  # Ha/Bohr; a bond under this force has its frequency off by about half a percent


class Surface(BaseCalculator):
    """Answers from the record while that lasts, and then from the solver."""

    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, solver: Solver, trajectory: Trajectory) -> None:
        super().__init__()
        self.solver, self.trajectory = solver, trajectory
        arrays = solver.progress.arrays
        self.constraints = Constraints.from_arrays(arrays)
        self.numbers = np.array(symbols2numbers(solver.problem.symbols))
        self.record = Record(len(self.numbers), arrays)
        self.replayed = self.record.length
        self.number = -1  # of the present geometry, in the record
        self.row = -1  # of the one that the driver stands at, which is an earlier one after a probe
        self.dynamic = False  # whether the atoms have momenta
        self.internal = False  # whether the steps are in internal coordinates
        self.steps: list[Step] = []
        self.last: int | None = None  # the number of the last step, if the driver knows it
        self.fmax: float | None = None  # else the force at which it will end
        self._pace = Pace()
        self.images: list[Atoms] = []  # of a band's latest path, a scan's points, or a saddle point and its minima
        self.found: dict[str, Any] = {}  # whatever else the driver has for the result
        self.home: np.ndarray | None = None  # the geometry of the final ground state, if that is not the last solved
        self.home_start: WarmStart | None = None
        self._prefetcher: Prefetcher | None = None
        self._freed_orbitals = False
        self._frame: Atoms | None = None
        self._solved = False  # anything, in this process

    def start(self) -> Atoms:
        """The atoms as the task found them."""
        arrays = self.solver.progress.arrays
        atoms = Atoms(self.solver.problem.symbols, arrays["start"] * Bohr, masses=arrays["masses"], calculator=self)
        self.constraints.apply(atoms)
        atoms.set_momenta(arrays["momenta"])
        return atoms

    @property
    def behind(self) -> bool:
        """Whether the record has later geometries. A driver cannot end before it has caught up with the solver."""
        return self.number + 1 < self.record.length

    @property
    def turning(self) -> bool:
        """Whether a rotation of the whole costs nothing."""
        return not self.solver.problem.settings.field

    @property
    def forces(self) -> np.ndarray:
        """At the present geometry, in Ha/Bohr."""
        return self.shown(self.record["forces"][self.row], self.record["positions"][self.row])

    @property
    def largest_force(self) -> float:
        return largest_force(self.constraints.project(self.forces))

    def shown(self, forces: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """On free atoms the net force is the grid's doing, and is removed. Fixed ones may bear it, so then it stays.

        Steps in internal coordinates never turn the whole, so for them the grid's torque is removed too.
        """
        if self.internal:
            return self.constraints.without_idle(forces, positions, self.numbers, self.turning)
        return forces if self.constraints else forces - forces.mean(axis=-2, keepdims=True)

    def calculate(self, atoms: Atoms, properties: list[str], system_changes: list[str]) -> None:
        self.advance(atoms.positions / Bohr)
        energy = self.record["free_energy"][self.number] * Hartree
        # Dynamics holds the centre of mass by a constraint, which does no work; an even share of the net force would.
        forces = self.record["forces"][self.number] if self.dynamic else self.forces
        self.results = {"energy": energy, "free_energy": energy, "forces": forces * (Hartree / Bohr)}

    def advance(self, positions: np.ndarray) -> None:
        """Makes these the present geometry."""
        solver, number = self.solver, self.number + 1
        if self.row != self.number:  # the probes are over
            self.home = None
        if not self.behind:
            self.record.append(**self._prefetcher.row(number) if self._prefetcher else self._solve(positions))
            solver.progress = replace(solver.progress, arrays=solver.progress.arrays | self.record.columns())
        if abs(positions - self.record["positions"][number]).max() > SAME_PLACE:
            raise CheckpointError(
                f"Step {number} no longer leads where it did when the store was written, most likely with "
                "another version of ASE or NumPy. Install that version, or start anew from the trajectory's last frame."
            )
        self.number = self.row = number

    def arrive(self, positions: np.ndarray) -> Visit:
        """Advances, and gives what an optimiser in internal coordinates needs."""
        self.advance(positions)
        return Visit(positions, float(self.record["free_energy"][self.row]), -self.forces.flat[self.constraints.free])

    def probe(self, positions: np.ndarray) -> Visit:
        """The same for a geometry that is no step: it is not reported, and the driver stays where it is."""
        row = self.row
        try:
            return self.arrive(positions)
        finally:
            self.row, self.home = row, self.record["positions"][row]

    def noted(self, name: str, value: Any) -> None:
        """Adds to a list in the task's progress: of decisions that a replay under other limits must repeat."""
        progress = self.solver.progress
        self.solver.progress = replace(progress, values=progress.values | {name: [*self.notes(name), value]})

    def notes(self, name: str) -> list[Any]:
        return list(self.solver.progress.values.get(name, ()))

    def visit(self, positions: np.ndarray, atoms: Atoms) -> None:
        """Takes a step to these positions, and reports it."""
        self.advance(positions)
        self.report(atoms)

    @contextmanager
    def side_by_side(self, chains: list[Chain]) -> Iterator[None]:
        """Inside, these geometries come from teams of workers, which solve them before the driver asks for them."""
        self._prefetcher = Prefetcher(self.solver, chains)
        try:
            yield
        finally:
            self._prefetcher.close()
            self._freed_orbitals |= self._prefetcher.freed_orbitals
            self._prefetcher = None

    def orbitals_may_be_lost(self) -> None:
        """After other work on the workers: `settle` then makes sure of the ground state's."""
        self._freed_orbitals = True

    def problem_at(self, positions: np.ndarray) -> Problem:
        try:
            return self.solver.problem.moved(positions)
        except InputError:
            raise Halt(f"Step {self.number + 1} would take an atom to the edge of the box. Start again with a larger "
                       "vacuum, or with a shorter time step if the atoms flew apart.") from None

    def warm_start(self) -> WarmStart:
        """Of the task's home, or else of its first geometry."""
        self._solve(self.record["positions"][0] if self.home is None else self.home)
        return WarmStart.of(self.solver, earlier=0)

    def _solve(self, positions: np.ndarray) -> dict[str, Any]:
        solver, number = self.solver, self.number + 1
        if solver.stop_requested and solver.state.records:
            raise Halt(f"It was stopped before step {number}.")
        if abs(positions - solver.problem.positions).max() > 1e-9:
            solver.move(self.problem_at(positions).positions)
        solver.solve()
        self._solved = True
        if not solver.converged and solver.stop_requested:
            raise Halt(f"It was stopped in step {number}.")
        if not solver.converged:
            raise unconverged(number, solver.state.residual, len(solver.state.records))
        return row_of(solver)

    def report(self, atoms: Atoms, **info: Any) -> None:
        """Writes the present geometry to the trajectory, as the next step."""
        record, row, number, task = self.record, self.row, len(self.steps), self.solver.progress.task
        energy, positions = float(record["free_energy"][row]), record["positions"][row]
        frame = self.stated(Atoms(atoms.numbers, positions * Bohr, info={"step": number, **info}))
        if not np.array_equal(frame.get_masses(), atoms.get_masses()):
            frame.set_masses(atoms.get_masses())
        self.constraints.apply(frame)
        temperature = total = None
        if self.dynamic:
            frame.set_momenta(atoms.get_momenta())
            temperature = 2 * atoms.get_kinetic_energy() / (self.constraints.degrees_of_freedom * kB)
            total = energy + atoms.get_kinetic_energy() / Hartree
        frame.calc = SinglePointCalculator(
            frame, energy=energy * Hartree, free_energy=energy * Hartree, forces=self.forces * (Hartree / Bohr),
            dipole=record["dipole"][row] * Bohr,
        )
        self.trajectory.write(frame)
        self._frame = frame
        self.add_step(Step(task, number, energy, self.largest_force, positions, int(record["iterations"][row]),
                           temperature, total))

    def add_step(self, step: Step, finding: Finding | None = None) -> None:
        """The listeners are told of it, and of the time left, unless an earlier process did that."""
        if self.number >= self.replayed:
            to_go = None if self.last is None else max(self.last - step.number, 0)
            step = replace(step, last=self.last, fmax=self.fmax if to_go is None else None,
                           seconds_left=self._pace.seconds_left(step.largest_force, self.fmax, to_go))
            if finding:
                self.solver.tell(finding)
            self.solver.tell(step)
        self.steps.append(step)

    def stated(self, atoms: Atoms) -> Atoms:
        """With the charge, the spin and the level, so that they serve as the next calculation's input."""
        problem = self.solver.problem
        atoms.info[LEVEL] = problem.settings.level
        return with_state(atoms, problem.settings.charge, problem.settings.spin, problem.moments)

    def settle(self) -> None:
        """Takes the solver to where the task ends. After a resume with no new step, it may be one geometry ahead."""
        solver = self.solver
        if self.home is not None or not self._solved:
            positions = self.record["positions"][-1] if self.home is None else self.home
            if not np.array_equal(solver.problem.positions, positions):
                if self.home_start:
                    self.home_start.apply(solver, solver.problem.moved(positions))
                else:
                    solver.move(positions)
            solver.solve()
        if self._freed_orbitals:
            solver.state = solver.on_workers(lambda engine: with_orbitals(engine, solver.state))

    def last_frame(self) -> Atoms:
        """The last step with its energy and forces, or the start if no SCF converged."""
        return self._frame or self.stated(self.start().copy())
