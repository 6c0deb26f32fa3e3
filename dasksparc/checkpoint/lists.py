"""The store of a list: its inputs as the checkpoint, a group for each finished row, and a store for each under way.

Rows are named for their calculation and not for their place, so inputs may be mended, added or reordered.
A long list's checkpoint has only its first inputs. The others follow in pages, while the first rows are calculated.
"""

import hashlib
import json
import math
import os
import shlex
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from dasksparc.checkpoint import lock, nodes
from dasksparc.checkpoint.defaults import default_potentials, stored_attributes
from dasksparc.checkpoint.files import publish
from dasksparc.checkpoint.journal import JournalWriter
from dasksparc.checkpoint.store import Store, StorePath, tagged
from dasksparc.checkpoint.walltime import WallTime
from dasksparc.errors import InputError
from dasksparc.events import Detail, Event
from dasksparc.version import __version__

ROWS, UNDER_WAY, PAGES = "rows", "calculations", "inputs"
PAGE = 500  # inputs


class Inputs(NamedTuple):
    names: list[str]
    keys: list[str | None]  # of the first ones; None for one that was refused
    dos: bool
    packed: Callable[[int], dict[str, Any]]  # each one as JSON


def holds_list(path: StorePath) -> bool:
    return stored_attributes(path).get("task") == "list"


class ListStore:
    """It only reads until `begin`."""

    def __init__(self, path: StorePath) -> None:
        self.store, self._inputs = Store(path), Inputs([], [], False, lambda index: {})
        self._written, self._mark = 0, ""  # the inputs that are on the disk, and what tells their pages from others
        self._page = lru_cache(maxsize=4)(self._read_page)
        self.store.check_ours()
        self.attributes = self.store.read().attributes if self.store.newest() else {}
        self._lock: lock.Lock | None = None
        self._journal: JournalWriter | None = None
        self._iterations_found = 0
        self.wall_time = WallTime(lambda: self._iterations_under_way() > self._iterations_found)
        if self.attributes and self.attributes["task"] != "list":
            raise InputError(f"{self.store.name} holds a single '{self.attributes['task']}', not a list. Name another "
                             "store, or delete that one; `dasksparc resume` goes on with it as it was.")

    def expect(self, inputs: Inputs) -> None:
        """These are what `begin` will write. Only lists that are wholly known can be told to have nothing in common."""
        self._inputs, known, keys = inputs, set(self.attributes.get("keys", ())) - {None}, set(inputs.keys) - {None}
        whole = len(inputs.keys) == len(inputs.names) and self.count == len(self.attributes.get("keys", ()))
        if whole and known and keys and not known & keys:
            raise InputError(f"{self.store.name} holds another list: no structure of it has these positions and "
                             "settings. Name another store, or delete that one; `dasksparc resume` goes on with it.")

    @property
    def outdated(self) -> bool:
        """Whether the store describes another list than the one that it has the rows for."""
        names = [entry["name"] for entry in self.attributes.get("entries", ())]
        return bool(self.attributes) and (self.attributes["keys"], names) != (self._inputs.keys, self._inputs.names)

    @property
    def count(self) -> int:
        return int(self.attributes.get("count", len(self.attributes.get("entries", ()))))

    def names(self) -> list[str]:
        try:
            return [self.entry(index)["name"] for index in range(self.count)]
        except nodes.DamageError:
            raise InputError(f"{self.store.name} lacks some of its list's inputs, as its run ended before all were "
                             "stored. Give that command again: it skips what is done.") from None

    def entry(self, index: int) -> dict[str, Any]:
        first = self.attributes["entries"]
        if index < len(first):
            return first[index]
        page, place = divmod(index - len(first), PAGE)
        return self._page(page)[place]

    def _read_page(self, number: int) -> list[dict[str, Any]]:
        page = nodes.read_attributes(self.store.path / PAGES / str(number))
        if page["list"] != self.attributes["list"]:
            raise nodes.DamageError(f"page {number} of the inputs is from another list")
        return page["entries"]

    def write_more_inputs(self, seconds: float = 0.5) -> None:
        """Whole pages, for about this long. If they cannot be written, the next call tries again."""
        inputs, deadline, folder = self._inputs, time.monotonic() + seconds, self.store.path / PAGES
        while self._lock and self._written < len(inputs.names) and time.monotonic() < deadline:
            span = range(self._written, min(self._written + PAGE, len(inputs.names)))
            page = folder / str((span.start - len(inputs.keys)) // PAGE)
            try:
                page.mkdir(parents=True, exist_ok=True)
                publish(page / nodes.METADATA, nodes.group_metadata({"entries": list(map(inputs.packed, span)),
                                                                     "list": self._mark}))
            except OSError:
                return
            self._written = span.stop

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
        inputs, first = self._inputs, range(len(self._inputs.keys))
        self._written = len(first)
        self._mark = hashlib.sha256(json.dumps([inputs.names, inputs.keys]).encode()).hexdigest()[:16]
        if self.attributes and "list" not in self.attributes:  # an old store's checkpoint has them all, until this one
            self.write_more_inputs(math.inf)
        described = {"entries": [inputs.packed(index) for index in first], "dos": inputs.dos, "keys": inputs.keys,
                     "count": len(inputs.names), "list": self._mark}
        attributes = nodes.plain(described) | {"task": "list", "settings": settings, "orbitals": None,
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

    def record(self, event: Event | Detail) -> None:
        if isinstance(event, Detail):  # a row's values are stored under its key
            event = Detail(event.name, {name: event.values[name] for name in ("index", "key")})
        if self._journal:
            self._journal.add(event)

    @property
    def advice(self) -> str | None:
        return f"To go on with what is left: dasksparc resume {shlex.quote(self.store.name)}" if self._journal else None

    def keys(self) -> list[str | None]:
        """Of a long list, those of its first inputs and of all its rows."""
        keys = self.attributes["keys"]
        if len(keys) == self.count:
            return keys
        later = {path.name for path in (self.store.path / ROWS).glob("[0-9a-f]" * 16)} - set(keys)
        return [*keys, *later, *[""] * self.count][: self.count]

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
