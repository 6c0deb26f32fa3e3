"""A store's folder: whether it is ours, which checkpoints it has, and how one is added and an old one removed.

A checkpoint is written under a passing name, flushed, and renamed. Nothing is changed once it has its number.
"""

import os
import re
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dasksparc.checkpoint import lock, nodes
from dasksparc.checkpoint.files import DamageError, flush, publish, tagged
from dasksparc.checkpoint.nodes import METADATA, Variable
from dasksparc.errors import InputError

StorePath = str | os.PathLike[str]
CHECKPOINTS, ORBITALS, JOURNAL = "checkpoints", "orbitals", "journal.jsonl"
NUMBERED = re.compile(r"\d{8}")
TAGGED = re.compile(r"(partial|\d{8})-[0-9a-f]{8}")
URL = re.compile(r"([A-Za-z][\w+.:-]+):[/\\]+")  # as a Path, it has lost a slash; one letter is a drive
UNSAVED = re.compile(r"unsaved-(?P<number>\d{8})-(?P<outcome>[a-z_]+)")
MOST_READS = 50  # of a store whose writer keeps removing the checkpoint that is being read


class Generation(NamedTuple):
    checkpoint: int  # the newest one's number; 0 if there is none
    journal: int  # bytes
    live: bool


@dataclass(frozen=True, eq=False)
class Checkpoint:
    number: int
    attributes: dict[str, Any]
    arrays: dict[str, np.ndarray]
    damage: list[str]  # what is wrong with each newer checkpoint


def generation(path: StorePath) -> Generation:
    """Changes with each checkpoint and event, and when a writer comes or goes. It reads no file and never raises."""
    store, size = Store(path), 0
    with suppress(OSError), store.journal.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
    return Generation(store.newest(), size, lock.live_writer(store.path) is not None)


class Store:
    def __init__(self, path: StorePath) -> None:
        self.name = os.fspath(path)  # as the user gave it
        self.path = Path(os.path.abspath(os.path.expanduser(path)))  # workers have other working directories
        self.journal = self.path / JOURNAL

    def folder(self, number: int) -> Path:
        return self.path / CHECKPOINTS / f"{number:08d}"

    def numbers(self) -> list[int]:
        """Newest first."""
        return sorted((int(name) for name in _names(self.path / CHECKPOINTS) if NUMBERED.fullmatch(name)), reverse=True)

    def newest(self) -> int:
        return max(self.numbers(), default=0)

    def unsaved_ending(self, number: int) -> str | None:
        """How the run ended that went on from this checkpoint, if it could not write another."""
        matches = filter(None, map(UNSAVED.fullmatch, _names(self.path)))
        return next((match["outcome"].replace("_", " ") for match in matches if int(match["number"]) == number), None)

    def leave_word(self, outcome: str, held: lock.Lock) -> None:
        """The writer's own file takes a new name, which needs no room on a full disk."""
        with suppress(OSError):
            held.path.rename(self.path / f"unsaved-{self.newest():08d}-{outcome.replace(' ', '_')}")

    def check_ours(self) -> None:
        """Passes a store, an empty folder and a free name."""
        url = URL.match(self.name)
        if url or "://" in self.name or not self.name:
            name = f"{url[1]}://{self.name[url.end():]}" if url else self.name
            raise InputError(f"'{name}' cannot be a store. Name a folder on a file system, such as run.zarr.")
        try:
            names = os.listdir(self.path)
        except FileNotFoundError:
            return
        except OSError as error:
            raise InputError(f"{self.name} cannot be a checkpoint store: {error.strerror}. "
                             "Name a store's folder, such as run.zarr.") from None
        if all(lock.NAME.fullmatch(name) or TAGGED.fullmatch(name) for name in names):
            return
        for folder in self.path, self.path / CHECKPOINTS, *map(self.folder, self.numbers()):
            with suppress(DamageError):
                nodes.read_attributes(folder)
                return
        raise InputError(f"{self.name} is not a dasksparc checkpoint store, and is left as it is. "
                         "Name a store, or for a new run a folder that is empty or does not exist yet.")

    def read(self) -> Checkpoint:
        """The newest checkpoint that is sound."""
        self.check_ours()
        for _ in range(MOST_READS):
            numbers, damage = self.numbers(), list[str]()
            for number in numbers:
                try:
                    attributes = nodes.read_attributes(self.folder(number))
                    arrays = nodes.read_arrays(self.folder(number), attributes["files"])
                    return Checkpoint(number, attributes, arrays, damage)
                except DamageError as error:
                    damage.append(str(error))
                    if self.numbers() != numbers:
                        break
            else:
                break
        if not self.path.exists():
            raise InputError(f"There is no store at {self.name}. Give the folder that --checkpoint named.")
        if not numbers:
            raise InputError(f"{self.name} holds no checkpoint yet. If its run has ended, give that command again.")
        raise InputError(f"Every checkpoint in {self.name} is damaged: {'; '.join(damage)}. "
                         "Restore it from a copy, or delete it and start the run again.")

    def claim(self, say: Callable[[str], None]) -> lock.Lock:
        """Makes this process the store's writer, and the folder a store."""
        self.check_ours()
        held = None
        try:
            self.path.mkdir(exist_ok=True)
            held = lock.Lock(self.path, say)
            for group in self.path, self.path / CHECKPOINTS, self.path / ORBITALS:
                _ensure_group(group)
            for name in filter(UNSAVED.fullmatch, _names(self.path)):
                (self.path / name).unlink()
            flush([self.path, self.path.parent])
        except BaseException as error:
            if held:
                held.release()
            if isinstance(error, OSError):
                raise self.unwritable(error) from None
            raise
        return held

    def unwritable(self, error: OSError) -> InputError:
        return InputError(f"Cannot write the store {self.name}: {error.strerror}. "
                          "With --checkpoint, name one in a folder that exists, has room and that you can write.")

    def commit(self, attributes: dict[str, Any], variables: dict[str, Variable], held: lock.Lock) -> int:
        """Adds a checkpoint, wholly or not at all, and returns its number."""
        return self._publish(lambda folder: nodes.write_group(folder, attributes, variables), held)

    def adopt(self, source: "Store", number: int, orbitals: str | None, held: lock.Lock) -> None:
        """Starts this store from another's checkpoint, which stays as it is."""
        self.tidy()
        if orbitals:
            _duplicate(source.path / orbitals, self.path / orbitals)
        with suppress(FileNotFoundError):
            shutil.copyfile(source.journal, self.journal)
        self._publish(lambda folder: _duplicate(source.folder(number), folder), held)

    def _publish(self, write: Callable[[Path], None], held: lock.Lock) -> int:
        partial = self.path / CHECKPOINTS / tagged("partial")
        try:
            write(partial)
            held.check()
            number = self.newest() + 1
            partial.rename(self.folder(number))
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        flush([partial.parent])
        return number

    def tidy(self) -> None:
        """Removes what a killed writer left half written, which may take the room that the next save needs."""
        numbers, orbitals = self.numbers(), []
        for number in numbers:
            with suppress(DamageError):
                orbitals.append(nodes.read_attributes(self.folder(number))["orbitals"])
        self.prune(numbers, orbitals)

    def prune(self, numbers: Collection[int], orbitals: Collection[str | None]) -> None:
        """Removes all but these checkpoints and sets of orbitals. Files that a user has put here stay."""
        unwanted = [self.folder(number) for number in self.numbers() if number not in numbers]
        for group in CHECKPOINTS, ORBITALS:
            names = filter(TAGGED.fullmatch, _names(self.path / group))
            unwanted += [self.path / group / name for name in names if f"{group}/{name}" not in orbitals]
        for folder in unwanted:
            with suppress(OSError):  # renamed first, so that a reader finds it whole or not at all
                folder = folder.rename(folder.with_name(tagged("partial")))
            shutil.rmtree(folder, ignore_errors=True)


def _names(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _ensure_group(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    try:
        nodes.read_attributes(folder)
    except DamageError:
        publish(folder / METADATA, nodes.group_metadata({}))


def _duplicate(source: Path, target: Path) -> None:
    """Files never change, so two stores on one file system can share them."""
    target.mkdir()
    for entry in source.iterdir():
        if entry.is_dir():
            _duplicate(entry, target / entry.name)
            continue
        try:
            os.link(entry, target / entry.name)
        except OSError:
            shutil.copyfile(entry, target / entry.name)
    flush([*target.iterdir(), target, target.parent])
