"""The trajectory file. Its frames carry a mark of their calculation, and only a file with that mark is overwritten."""

import os
from dataclasses import replace
from itertools import count
from pathlib import Path

import ase.io
from ase import Atoms

from dasksparc.errors import InputError
from dasksparc.outputs import write_fault
from dasksparc.scf.solver import Solver

FORMATS = {".extxyz": "extxyz", ".xyz": "extxyz", ".traj": "traj"}
MARK = "calculation"


def checked(name: str | os.PathLike[str], mark: str) -> Path:
    """The absolute path of a trajectory that the user named."""
    path = Path(name).expanduser()
    if path.suffix not in FORMATS:
        raise InputError(f"The trajectory {path} has no format that is written. End its name in .extxyz or .traj.")
    if not _is_free(path, mark):
        raise InputError(f"{path} exists, and is not this calculation's trajectory. Remove it, or give another name.")
    if fault := write_fault(path):
        raise InputError(f"Cannot write {path}: {fault}. Name a trajectory in a folder that you can write.")
    return path.absolute()


def first_free(path: Path, mark: str) -> Path:
    """The path, or the first of NAME.2.SUFFIX, NAME.3.SUFFIX, ... that holds nothing of another calculation."""
    names = (path.with_suffix(f".{n}{path.suffix}") if n > 1 else path for n in count(1))
    return next(name for name in names if _is_free(name, mark))


def _is_free(path: Path, mark: str) -> bool:
    if not os.path.lexists(path):
        return True
    try:
        if not path.is_file() or not path.stat().st_size:
            return path.is_file()
        if FORMATS[path.suffix] == "traj":
            with ase.io.Trajectory(path) as frames:
                return bool(frames[0].info.get(MARK) == mark)
        with path.open(errors="replace") as file:  # a kill may have cut the last frame short, which ASE refuses
            return f"{MARK}={mark}" in file.readline(100) + file.readline(10_000)
    except Exception:  # ASE's readers raise all kinds on a file that is not theirs
        return False


class Trajectory:
    """Always written from step 0: a resumed task passes through its earlier steps again. A run outlives this file."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.mark, self.frames = solver, solver.progress.options["mark"], 0
        name = solver.progress.values["trajectory"]
        self.path = Path(name) if name else None

    def write(self, frame: Atoms) -> None:
        if self.path is None:
            return
        if not self.frames:
            self.path = self._claim(self.path)
        frame.info = {MARK: self.mark} | frame.info
        try:
            if FORMATS[self.path.suffix] == "traj":
                with ase.io.Trajectory(self.path, "a" if self.frames else "w") as file:
                    file.write(frame)
            else:
                with self.path.open("a" if self.frames else "w") as text:
                    ase.io.write(text, frame, format="extxyz")
            self.frames += 1
        except OSError as error:
            self.solver.warn([f"Cannot write {self.path}: {error.strerror}. It ends before step {self.frames}, and the "
                              "run goes on. Resuming from a checkpoint writes it anew."])
            self.path = None

    def _claim(self, wanted: Path) -> Path:
        """Since the task was planned, the file may have been taken, or the store moved to where its folder is not."""
        path = first_free(Path.cwd() / wanted.name if write_fault(wanted) else wanted, self.mark)
        if path != wanted:
            self.solver.warn([f"{wanted} holds something else or cannot be written, so the trajectory goes to {path}."])
            progress = self.solver.progress
            self.solver.progress = replace(progress, values=progress.values | {"trajectory": str(path)})
        return path
