"""Wherever a structure may come from: a file, a SMILES, an earlier calculation's store, or its result."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from dasksparc import inputs
from dasksparc.checkpoint.store import CHECKPOINTS, Store
from dasksparc.errors import CheckpointError, InputError
from dasksparc.events import Notice
from dasksparc.graphs.orbitals import Orbitals
from dasksparc.inputs import Job, read, smiles
from dasksparc.inputs.job import LEVEL, ORBITALS, Caution
from dasksparc.inputs.lines import choose_frame
from dasksparc.physics.grid.mesh import Grid, transform
from dasksparc.scf.eigensolver import Subspace
from dasksparc.scf.loop import State
from dasksparc.scf.solver import Solver

Name = str | os.PathLike[str]


def read_input(path: Name, frame: int | None = None, *, isolate: bool = False) -> Job:
    """Read a structure file, either half of a SPARC input, a checkpoint store, or `smiles:CCO`.

    `frame` counts from 0, or from the end if negative; the default is the last.
    `isolate` takes the atoms of a periodic input as they stand, as one isolated system.
    """
    if not _is_store(path):
        return inputs.read_input(path, frame, isolate=isolate)
    choose_frame(1, frame, str(path))
    return _stored_job(path)


def frame_reader(path: Name, isolate: bool) -> tuple[int, Callable[[int], Job]]:
    return (1, lambda frame: _stored_job(path)) if _is_store(path) else read.frame_reader(path, isolate)


def job_of(structure: Any) -> Job:
    """Of a Python function's argument."""
    if isinstance(structure, str | os.PathLike):
        return read_input(structure)
    return Job(getattr(structure, "atoms", structure))


def stem_of(path: Path) -> str:
    """For the names of the files that come of it."""
    return re.sub(r"[^\w=+()-]", "_", text)[:60] if (text := smiles.in_name(path)) else path.stem


def _is_store(path: Name) -> bool:
    return os.path.isdir(Store(path).path / CHECKPOINTS)


def _stored_job(path: Name) -> Job:
    """Its latest geometry."""
    from dasksparc.checkpoint.snapshot import read_store
    from dasksparc.physics.motion.constraints import Constraints

    found = read_store(path)
    problem, arrays, settings = found.problem, found.progress.arrays, found.problem.settings
    atoms = Atoms(problem.symbols, problem.positions * Bohr, info={LEVEL: settings.level, ORBITALS: str(found.path)})
    if "movable" in arrays:
        Constraints.from_arrays(arrays).apply(atoms)
        if not np.array_equal(arrays["masses"], atoms.get_masses()):
            atoms.set_masses(arrays["masses"])
    notes = [] if found.status == "converged" else [
        Caution(f"The calculation in {path} is {found.status}, so its geometry may not be its goal.")]
    return Job(inputs.with_state(atoms, settings.charge, settings.spin, problem.moments),
               inputs.stored_charge_and_spin(atoms), notes=tuple(notes))


def start_from_store(solver: Solver) -> None:
    """Gives a solver that has not begun the orbitals of the store that its structure came from, if they fit it."""
    if not (path := solver.progress.values.get(ORBITALS)) or solver.state.subspace.levels is not None:
        return
    from dasksparc.checkpoint.snapshot import read_store  # zarr is slow to import

    try:
        found, problem = read_store(path), solver.problem
        theirs, subspace, stored = found.problem, found.state.subspace, found.stored_orbitals
        same = [([p.checksum for p in each.potentials], each.electrons, each.spins, each.settings.spin)
                for each in (theirs, problem)]
        if (stored is None or found.orbitals_lag or found.state.density is None or same[0] != same[1]
                or abs(theirs.positions - problem.positions).max() > 1e-6 or stored.shape[1] < problem.states):
            return
        matrices, count = _interpolation(theirs.grid, problem.grid), stored.shape[1]
        orbitals = solver.on_workers(lambda engine: engine.load_orbitals(
            Orbitals(problem.spins, count, np.dtype(np.float32)), partial(_moved, matrices, stored.read), count))
    except (CheckpointError, InputError):  # it has gone, or the workers cannot see it
        return
    density = transform(matrices, found.state.density)
    density *= problem.electrons / (density.sum() * problem.grid.node_volume)
    solver.state = State(Subspace(orbitals, subspace.levels, subspace.filling, matrices=subspace.matrices), density)
    solver.tell(Notice("note", f"Starting from the orbitals in {path}."))


def _interpolation(old: Grid, new: Grid) -> list[np.ndarray]:
    """For each axis, by a windowed sinc."""
    places = zip(new.offsets(new.box, np.zeros(3)), old.offsets(old.box, np.zeros(3)), old.spacing, strict=True)
    distances = [(here[:, None] - there) / spacing for here, there, spacing in places]
    return [np.sinc(x) * np.exp(-((x / 4) ** 2)) for x in distances]


def _moved(matrices: list[np.ndarray], stored: Callable[[int], np.ndarray], state: int) -> np.ndarray:
    return transform(matrices, stored(state))
