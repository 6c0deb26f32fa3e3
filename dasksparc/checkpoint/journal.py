"""The events of a run, across geometries and resumes: a file of JSON lines that only ever grows.

Each line carries its own CRC, so a torn or damaged one costs only itself. A run that resumes from a checkpoint adds a
Rewind, which withdraws the iterations and steps that came after that checkpoint, as it will take them again.
"""

import json
import os
import time
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, get_args

import google_crc32c
import numpy as np

from dasksparc.checkpoint.files import flush_open
from dasksparc.checkpoint.nodes import jsonable
from dasksparc.checkpoint.store import Store, StorePath
from dasksparc.events import Detail, Event, Iteration, Step, WorkerLoad

KINDS: dict[str, Any] = {kind.__name__: kind for kind in get_args(Event)}
ARRAYS = {"positions", "levels", "occupations"}
TAIL = len(b',"crc":"00000000"}')


class JournalWriter:
    """Lines that cannot be written, as on a full disk, wait for the next try."""

    def __init__(self, path: Path) -> None:
        self.path, self._waiting = path, bytearray()
        with suppress(OSError), path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            if file.read() != b"\n":
                self._waiting += b"\n"

    def add(self, event: Event | Detail) -> None:
        entry = {field.name: getattr(event, field.name) for field in fields(event) if field.name != "density"}
        if isinstance(event, Iteration):
            entry["workers"] = [asdict(load) for load in event.workers]
        self._append(type(event).__name__, entry)

    def rewind(self, length: int) -> None:
        self._append("Rewind", {"to": length})

    def commit(self) -> int:
        """The journal's length in bytes, once it is on the disk."""
        return self._drain(flush=True)

    def _append(self, kind: str, entry: dict[str, Any]) -> None:
        entry = {"event": kind, "time": round(time.time(), 3), **entry}
        head = json.dumps(entry, separators=(",", ":"), default=jsonable).encode()[:-1]
        self._waiting += head + _tail(head) + b"\n"
        with suppress(OSError):
            self._drain()

    def _drain(self, flush: bool = False) -> int:
        with self.path.open("ab", buffering=0) as file:  # closing makes NFS show the lines to other machines
            while self._waiting:
                lines, self._waiting = self._waiting, bytearray()  # an interrupt may lose a line, but not repeat one
                try:
                    del lines[: file.write(lines)]
                except OSError:  # nothing was written
                    self._waiting = lines
                    raise
                self._waiting = lines
            if flush:
                flush_open(file.fileno())
            return file.tell()


class JournalReader:
    """Follows a store's journal: each `read` parses only the lines that are new."""

    def __init__(self, path: StorePath) -> None:
        self._path = Store(path).journal
        self._entries: list[tuple[int, Event]] = []  # with the offset of each line
        self._offset, self._first = 0, b""

    def read(self) -> list[Event]:
        """All events so far, as `read_journal` gives them. After a resume, the list can be shorter than before."""
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            if (first := file.readline()) != self._first:  # another run has the store's name now
                self._entries, self._offset, self._first = [], 0, first
            file.seek(self._offset)
            for line in file:
                if not line.endswith(b"\n"):
                    break
                self._take(line[:-1])
                self._offset += len(line)
        return [event for _, event in self._entries]

    def _take(self, line: bytes) -> None:
        if line[-TAIL:] != _tail(line[:-TAIL]):
            return
        entry = json.loads(line)
        if entry["event"] == "Rewind":
            self._rewind(entry["to"])
        elif entry["event"] in KINDS:
            self._add(_event(entry), entry["time"])
        elif entry["event"] == "Detail":
            self._detail(Detail(entry["name"], entry["values"]))

    def _detail(self, detail: Detail) -> None:
        """It is no event, and only a page wants it."""

    def _add(self, event: Event, when: float) -> None:
        self._entries.append((self._offset, event))

    def _rewind(self, place: int) -> None:
        self._entries = [(offset, event) for offset, event in self._entries
                         if offset < place or not isinstance(event, Iteration | Step)]


def read_journal(path: StorePath) -> list[Event]:
    """The events of `dasksparc.events` that a store's runs have told, oldest first, up to this moment.

    Each process that took part adds a Started and, unless it was killed, a Finished. Iterations and steps that a
    kill undid are left out once the run resumes. An Iteration's `density` is empty; `read_store` has the latest one.
    """
    Store(path).check_ours()
    return JournalReader(path).read()


def _tail(head: bytes) -> bytes:
    return b',"crc":"%08x"}' % google_crc32c.value(head)


def _event(entry: dict[str, Any]) -> Event:
    kind = KINDS[entry["event"]]
    values = {field.name: entry[field.name] for field in fields(kind) if field.name in entry}
    for name, value in values.items():
        if isinstance(value, list):
            values[name] = np.array(value, float) if name in ARRAYS else tuple(value)
    if kind is Iteration:
        values |= {"density": np.empty((0, 0, 0, 0)), "workers": tuple(WorkerLoad(**w) for w in entry["workers"])}
    return kind(**values)
