"""The store of a list: its inputs as the checkpoint, a group for each finished row, and a store for each under way.

Rows are named for their calculation and not for their place, so inputs may be mended, added or reordered.
"""

import os
import shlex
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from dasksparc.checkpoint import lock, nodes
from dasksparc.checkpoint.defaults import default_potentials, stored_attributes
from dasksparc.checkpoint.journal import JournalWriter
from dasksparc.checkpoint.store import Store, StorePath, tagged
from dasksparc.checkpoint.walltime import WallTime
from dasksparc.errors import InputError
from dasksparc.events import Event
from dasksparc.version import __version__

ROWS, UNDER_WAY = "rows", "calculations"


def holds_list(path: StorePath) -> bool:
    return stored_attributes(path).get("task") == "list"


class ListStore:
    """It only reads until `begin`."""

    def __init__(self, path: StorePath, describe: Callable[[], dict[str, Any]] = dict) -> None:
        """`describe` gives the list's inputs, for `begin` to write."""
        self.store, self._describe = Store(path), describe
        self.store.check_ours()
        self.attributes = self.store.read().attributes if self.store.newest() else {}
        self._lock: lock.Lock | None = None
        self._journal: JournalWriter | None = None
        self._iterations_found = 0
        self.wall_time = WallTime(lambda: self._iterations_under_way() > self._iterations_found)
        if self.attributes and self.attributes["task"] != "list":
            raise InputError(f"{self.store.name} holds a single '{self.attributes['task']}', not a list. Name another "
                             "store, or delete that one; `dasksparc resume` goes on with it as it was.")

    def check_same(self, keys: Collection[str]) -> None:
        known = set(self.attributes.get("keys", ())) - {None}
        if known and keys and not known & set(keys):
            raise InputError(f"{self.store.name} holds another list: no structure of it has these positions and "
                             "settings. Name another store, or delete that one; `dasksparc resume` goes on with it.")

    def row(self, key: str) -> dict[str, Any] | None:
        """A damaged row is as good as none."""
        with suppress(nodes.DamageError):
            return nodes.read_attributes(self.store.path / ROWS / key)
        return None

    def place_for(self, key: str) -> Path:
        return self.store.path / UNDER_WAY / f"{key}.zarr"

    def begin(self, say: Callable[[str], None]) -> None:
        self._lock = self.store.claim(say)
        settings = {"pseudo": default_potentials(self.attributes) or "paw"}
        attributes = nodes.plain(self._describe()) | {"task": "list", "settings": settings, "orbitals": None,
                                                      "written_by": __version__}
        try:
            for name in ROWS, UNDER_WAY:
                (self.store.path / name).mkdir(exist_ok=True)
            number = self.store.commit(attributes, {}, self._lock)
            self.store.prune([number - 1, number], [])
        except OSError as error:
            raise self.store.unwritable(error) from None
        self._journal, self._iterations_found = JournalWriter(self.store.journal), self._iterations_under_way()

    def _iterations_under_way(self) -> int:
        return sum(stored_attributes(path).get("iterations", 0) for path in self.store.path.glob(f"{UNDER_WAY}/*.zarr"))

    def put(self, key: str, row: dict[str, Any]) -> None:
        """Wholly or not at all. Raises OSError. A row that has not converged keeps its own store, to go on from."""
        assert self._lock
        self._lock.check()
        folder = self.store.path / ROWS
        partial = folder / tagged("partial")
        try:
            nodes.write_group(partial, row, {})
            shutil.rmtree(folder / key, ignore_errors=True)
            partial.rename(folder / key)
            nodes.flush([folder])
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        WallTime.advanced = True
        if row["values"]["converged"]:
            shutil.rmtree(self.place_for(key), ignore_errors=True)

    def record(self, event: Event) -> None:
        if self._journal:
            self._journal.add(event)

    @property
    def advice(self) -> str | None:
        return f"To go on with what is left: dasksparc resume {shlex.quote(self.store.name)}" if self._journal else None

    def close(self) -> None:
        if self._lock:
            self._lock.release()
        self._lock = self._journal = None

    def copy_to(self, path: StorePath) -> None:
        """A store that exists already is taken as it stands."""
        other = Store(path)
        other.check_ours()
        if not other.newest():
            try:
                shutil.copytree(self.store.path, other.path, dirs_exist_ok=True,
                                ignore=lambda folder, names: list(filter(lock.NAME.fullmatch, names)))
            except OSError as error:
                raise other.unwritable(OSError(0, error.strerror or os.strerror(5))) from None
