"""From a command's input files and flags to what it asks of each structure, alone or in a list."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from dasksparc.api.sources import frame_reader, read_input, stem_of
from dasksparc.api.spins import for_each_spin
from dasksparc.cli.atoms import starting_moments
from dasksparc.cli.options import Moving, Physics, Reading
from dasksparc.cli.terminal import Terminal
from dasksparc.errors import InputError
from dasksparc.inputs import Job
from dasksparc.tasks.catalogue import TASKS, task_named
from dasksparc.tasks.interface import ListItem, Request, Task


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
        request = self._request(job, str(paths[0]), stem_of(paths[0]))
        for note in request.notes:
            self.terminal.say(f"Note: {note}")
        return replace(request, name=stem_of(paths[0]), others=tuple(other.atoms for other in others), notes=())

    def list_entries(self, paths: Sequence[Path]) -> list[ListItem]:
        from dasksparc.api.lists import check_shared

        if self.moving.trajectory:
            raise InputError(f"--trajectory names one file, but each input gets its own, NAME.{self.task.name}.extxyz. "
                             "Drop it.")
        check_shared(common := self.task.request("", None, self.own | self.physics.over({})))
        frames, entries = lru_cache(maxsize=2)(partial(frame_reader, isolate=self.reading.isolate)), []

        def row(path: Path, frame: int | None) -> Request:
            job = self._read(path) if frame is None else frames(path)[1](frame)
            request = self._request(job, str(path), stem_of(path) + ("" if frame is None else f"-{frame}"))
            return replace(request, trajectory=request.trajectory and str(Path(request.trajectory).absolute()))

        for path in paths:
            if not self.reading.all_frames:
                entries.append(ListItem(str(path), partial(row, path, None)))
                continue
            try:
                entries += [ListItem(f"{path}@{frame}", partial(row, path, frame)) for frame in range(frames(path)[0])]
            except Exception:  # which its row will meet again, and report
                entries.append(ListItem(str(path), partial(row, path, 0)))
        return for_each_spin(entries, common.settings.get("spin"))

    def _read(self, path: Path) -> Job:
        return read_input(path, self.reading.index, isolate=self.reading.isolate)

    def _request(self, job: Job, name: str, stem: str) -> Request:
        asked = task_named(job.task)
        task, notes = asked if self.task.follows_input else self.task, list(job.remarks)
        if task.name != asked.name and not asked.follows_input:
            notes.append(f"{name} asks for {asked.name}, but the command is {task.name}.")
        atoms = job.atoms
        if self.physics.moments:
            atoms = atoms.copy()
            atoms.set_initial_magnetic_moments(None)  # the input's may be vectors
            atoms.set_initial_magnetic_moments(starting_moments(self.physics.moments, atoms.get_chemical_symbols()))
        request = task.request(name, atoms, (job.task_options if task.name == asked.name else {}) | self.own)
        return replace(request, settings=self.physics.over(job.settings), notes=tuple(notes),
                       hold=tuple(self.moving.hold or ()),
                       fix=tuple(self.moving.fixed(job.atoms.get_chemical_symbols())),
                       trajectory=_trajectory_name(stem, task.name) if task.moves_atoms else None)


def _trajectory_name(stem: str, task: str) -> str:
    """In this folder. An input that is an earlier task's trajectory passes on its name alone."""
    earlier = re.fullmatch(rf"(.*)\.({'|'.join(TASKS)})(\.\d+)?", stem)
    return f"{earlier[1] if earlier and task_named(earlier[2]).moves_atoms else stem}.{task}.extxyz"
