"""From a command's input files and flags to what it asks of each structure, alone or in a list."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dasksparc.api.spins import for_each_spin
from dasksparc.cli.atoms import starting_moments
from dasksparc.cli.options import Moving, Physics, Reading
from dasksparc.cli.terminal import Terminal
from dasksparc.errors import InputError
from dasksparc.inputs import Job, read_frames, read_input
from dasksparc.tasks.catalogue import TASKS, task_named
from dasksparc.tasks.interface import Request, Task


@dataclass(frozen=True)
class Flags:
    """They override the input's choices."""

    task: Task
    own: dict[str, Any]  # those of the task's options and conditions that were given
    moving: Moving
    reading: Reading
    physics: Physics
    terminal: Terminal

    def lone_request(self, paths: Sequence[Path]) -> Request:
        job, *others = (self._read(path) for path in paths)
        job = replace(job, notes=(*job.notes, *(note for other in others for note in other.notes)))
        request = self._request(job, str(paths[0]), paths[0].stem)
        return replace(request, name=paths[0].stem, others=tuple(other.atoms for other in others))

    def list_requests(self, paths: Sequence[Path]) -> list[Request]:
        from dasksparc.api.lists import check_shared

        if self.moving.trajectory:
            raise InputError(f"--trajectory names one file, but each input gets its own, NAME.{self.task.name}.extxyz. "
                             "Drop it.")
        check_shared(self.task.request("", None, self.own | self.physics.over({})))
        requests = []
        for path in paths:
            try:
                if self.reading.all_frames:
                    for frame, job in enumerate(read_frames(path, isolate=self.reading.isolate)):
                        requests.append(self._row(job, f"{path}@{frame}", f"{path.stem}-{frame}"))
                else:
                    requests.append(self._row(self._read(path), str(path), path.stem))
            except InputError as error:
                requests.append(Request(str(path), error=str(error)))
        return for_each_spin(requests)

    def _read(self, path: Path) -> Job:
        return read_input(path, self.reading.index, isolate=self.reading.isolate)

    def _row(self, job: Job | InputError, name: str, stem: str) -> Request:
        try:
            if isinstance(job, InputError):
                raise job
            request = self._request(job, name, stem)
        except InputError as error:
            return Request(name, error=str(error))
        return replace(request, trajectory=request.trajectory and str(Path(request.trajectory).absolute()))

    def _request(self, job: Job, name: str, stem: str) -> Request:
        asked = task_named(job.task)
        task, notes = asked if self.task.follows_input else self.task, list(job.notes)
        if task.name != asked.name and not asked.follows_input:
            notes.append(f"{name} asks for {asked.name}, but the command is {task.name}.")
        for note in notes:
            self.terminal.say(f"Note: {note}")
        atoms = job.atoms
        if self.physics.moments:
            atoms = atoms.copy()
            atoms.set_initial_magnetic_moments(None)  # the input's may be vectors
            atoms.set_initial_magnetic_moments(starting_moments(self.physics.moments, atoms.get_chemical_symbols()))
        request = task.request(name, atoms, (job.task_options if task.name == asked.name else {}) | self.own)
        return replace(request, settings=self.physics.over(job.settings),
                       fix=tuple(self.moving.fixed(job.atoms.get_chemical_symbols())),
                       trajectory=_trajectory_name(stem, task.name) if task.moves_atoms else None)


def _trajectory_name(stem: str, task: str) -> str:
    """In this folder. An input that is an earlier task's trajectory passes on its name alone."""
    earlier = re.fullmatch(rf"(.*)\.({'|'.join(TASKS)})(\.\d+)?", stem)
    return f"{earlier[1] if earlier and task_named(earlier[2]).moves_atoms else stem}.{task}.extxyz"
