"""The energy surface as ASE's optimisers and integrators see it, and the record by which they resume.

Each driver is a deterministic function of its start and of the forces it has been given. So the record of those forces
is its whole state: run again over the record, it rebuilds its Hessian, velocities, thermostat and random numbers, and
then asks for the geometry at which it was interrupted.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree, kB

from dasksparc.errors import CheckpointError, InputError
from dasksparc.events import Step
from dasksparc.inputs.motion import hold_fixed
from dasksparc.model.problem import check_inside
from dasksparc.motion.trajectory import Trajectory
from dasksparc.result import largest_force
from dasksparc.scf.outcome import dipole
from dasksparc.scf.solver import Solver

SAME_PLACE = 1e-5  # Bohr; another machine's rounding moves a replayed geometry by far less


class Halt(Exception):
    """There are no forces for the next geometry. The message says why, and what to do."""


class Record:
    """Named columns that grow by a row at a time. A view that was handed out never changes."""

    def __init__(self, columns: dict[str, np.ndarray]) -> None:
        self._buffers, self.length = dict(columns), len(columns["free_energy"])

    @classmethod
    def empty(cls, atoms: int) -> "Record":
        shapes = {"positions": (atoms, 3), "forces": (atoms, 3), "dipole": (3,), "free_energy": (), "iterations": ()}
        return cls({name: np.zeros((0, *shape)) for name, shape in shapes.items()})

    def __getitem__(self, name: str) -> np.ndarray:
        return self._buffers[name][: self.length]

    def columns(self) -> dict[str, np.ndarray]:
        return {name: self[name] for name in self._buffers}

    def append(self, **row: Any) -> None:
        for name, buffer in self._buffers.items():
            if len(buffer) == self.length:
                spare = np.zeros((self.length + 16, *buffer.shape[1:]))
                self._buffers[name] = buffer = np.concatenate([buffer, spare])
            buffer[self.length] = row[name]
        self.length += 1


class Surface(BaseCalculator):
    """Answers from the record while that lasts, and then from the solver."""

    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, solver: Solver, trajectory: Trajectory) -> None:
        super().__init__()
        self.solver, self.trajectory = solver, trajectory
        arrays = solver.progress.arrays
        self.movable = arrays["movable"].astype(bool)
        self.record = Record.empty(len(self.movable))
        if "free_energy" in arrays:
            self.record = Record({name: arrays[name] for name in self.record.columns()})
        self.replayed = self.record.length
        self.number = -1  # of the present geometry
        self.steps: list[Step] = []
        self._frame: Atoms | None = None
        self._solved = False  # anything, in this process

    def start(self) -> Atoms:
        """The atoms as the task found them."""
        arrays = self.solver.progress.arrays
        atoms = Atoms(self.solver.problem.symbols, arrays["start"] * Bohr, masses=arrays["masses"], calculator=self)
        hold_fixed(atoms, self.movable)
        atoms.set_momenta(arrays["momenta"])
        return atoms

    @property
    def behind(self) -> bool:
        """Whether the record has later geometries. A driver cannot end before it has caught up with the solver."""
        return self.number + 1 < self.record.length

    @property
    def forces(self) -> np.ndarray:
        """At the present geometry, in Ha/Bohr."""
        return self.shown(self.record["forces"][self.number])

    @property
    def largest_force(self) -> float:
        return largest_force(self.forces * self.movable)

    def shown(self, forces: np.ndarray) -> np.ndarray:
        """On free atoms the net force is the grid's doing, and is removed. Fixed ones may bear it, so then it stays."""
        return forces - forces.mean(axis=-2, keepdims=True) if self.movable.all() else forces

    def calculate(self, atoms: Atoms, properties: list[str], system_changes: list[str]) -> None:
        positions = atoms.positions / Bohr
        if not self.behind:
            self._solve(positions)
        elif abs(positions - self.record["positions"][self.number + 1]).max() > SAME_PLACE:
            raise CheckpointError(
                f"Step {self.number + 1} no longer leads where it did when the store was written, most likely with "
                "another version of ASE or NumPy. Install that version, or start anew from the trajectory's last frame."
            )
        self.number += 1
        energy = self.record["free_energy"][self.number] * Hartree
        # Dynamics holds the centre of mass by a constraint, which does no work; an even share of the net force would.
        forces = self.record["forces"][self.number] if self.solver.progress.task == "md" else self.forces
        self.results = {"energy": energy, "free_energy": energy, "forces": forces * (Hartree / Bohr)}

    def _solve(self, positions: np.ndarray) -> None:
        solver, number = self.solver, self.number + 1
        if solver.stop_requested and solver.state.records:
            raise Halt(f"It was stopped before step {number}.")
        if abs(positions - solver.problem.positions).max() > 1e-9:
            try:
                check_inside(solver.problem.symbols, positions, solver.problem.grid)
            except InputError:
                raise Halt(f"Step {number} would take an atom to the edge of the box. Start again with a larger "
                           "vacuum, or with a shorter time step if the atoms flew apart.") from None
            solver.move(positions)
        solver.solve()
        self._solved = True
        problem, state = solver.problem, solver.state
        if not solver.converged and solver.stop_requested:
            raise Halt(f"It was stopped in step {number}.")
        if not solver.converged:
            raise Halt(f"The SCF of step {number} has a residual of {state.residual:.1e} after {len(state.records)} "
                       "iterations. Raise --max-iterations or --smearing, or lower --mixing-weight.")
        assert state.density is not None
        self.record.append(
            positions=problem.positions, forces=state.forces, dipole=dipole(problem, state.density.sum(axis=0)),
            free_energy=state.records[-1].free_energy, iterations=len(state.records),
        )
        solver.progress = replace(solver.progress, arrays=solver.progress.arrays | self.record.columns())

    def report(self, atoms: Atoms, **info: Any) -> None:
        """Writes the present geometry to the trajectory, and tells the listeners unless an earlier process did."""
        record, number, task = self.record, self.number, self.solver.progress.task
        energy, positions = float(record["free_energy"][number]), record["positions"][number]
        frame = Atoms(atoms.numbers, positions * Bohr, info={"step": number, **info})
        if not np.array_equal(frame.get_masses(), atoms.get_masses()):
            frame.set_masses(atoms.get_masses())
        hold_fixed(frame, self.movable)
        temperature = total = None
        if task == "md":
            frame.set_momenta(atoms.get_momenta())
            temperature = 2 * atoms.get_kinetic_energy() / (degrees_of_freedom(self.movable) * kB)
            total = energy + atoms.get_kinetic_energy() / Hartree
        frame.calc = SinglePointCalculator(
            frame, energy=energy * Hartree, free_energy=energy * Hartree, forces=self.forces * (Hartree / Bohr),
            dipole=record["dipole"][number] * Bohr,
        )
        self.trajectory.write(frame)
        self._frame = frame
        step = Step(task, number, energy, self.largest_force, positions,  # type: ignore[arg-type]
                    int(record["iterations"][number]), temperature, total)
        self.steps.append(step)
        if number >= self.replayed:
            self.solver.tell(step)

    def settle(self) -> None:
        """A resume that takes no new step may find the solver one geometry ahead of the record. It goes back."""
        solver = self.solver
        if not self._solved:
            if not np.array_equal(solver.problem.positions, self.record["positions"][-1]):
                solver.move(self.record["positions"][-1])
            solver.solve()

    def last_frame(self) -> Atoms:
        """The last step with its energy and forces, or the start if no SCF converged."""
        return self._frame or self.start().copy()


def degrees_of_freedom(movable: np.ndarray) -> int:
    """In dynamics, where the centre of mass is held if no atom is."""
    return int(movable.sum()) - (3 if movable.all() else 0)
