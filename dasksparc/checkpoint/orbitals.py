"""A set of orbitals in a store: one chunk for each state, which the workers write and read themselves."""

import os
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import Task

from dasksparc.checkpoint import nodes
from dasksparc.checkpoint.nodes import METADATA, DamageError, Variable
from dasksparc.checkpoint.store import ORBITALS, Store, tagged
from dasksparc.errors import CheckpointError
from dasksparc.grid.mesh import Grid

ARRAY = "orbitals"
Shape = tuple[int, ...]  # (spins, states, nx, ny, nz)
Visit = Callable[[int, np.ndarray], Any]


class UnseenError(Exception):
    """Some worker does not share the store's file system."""


@dataclass(frozen=True)
class StoredOrbitals:
    folder: Path
    shape: Shape
    dtype: np.dtype
    crcs: tuple[int, ...]  # of each state

    @property
    def name(self) -> str:
        """Within the store."""
        return f"{ORBITALS}/{self.folder.name}"

    @classmethod
    def write(cls, store: Store, grid: Grid, shape: Shape, dtype: np.dtype, visit_all: Callable[[Visit], list]) -> Self:
        """`visit_all` calls a function on each state in order, wherever it is, and returns the results."""
        folder = store.path / ORBITALS / tagged(f"{store.newest() + 1:08d}")
        try:
            folder.mkdir()
            chunks, dimensions = (shape[0], 1, *shape[2:]), ("spin", "state", "x", "y", "z")
            described = nodes.begin_array(folder / ARRAY, shape, chunks, dtype, dimensions, "bohr-3/2")
            files = {f"{ARRAY}/{METADATA}": described}
            for axis, variable in coordinates(grid).items():
                files |= {f"{axis}/{key}": crc for key, crc in nodes.write_array(folder / axis, variable).items()}
            small = [folder / name for name in (*files, METADATA, *"xyz", ARRAY)]
            crcs = visit_all(partial(_write_state, folder, dtype))
            for failure in (crc for crc in crcs if isinstance(crc, OSError)):
                raise UnseenError if isinstance(failure, FileNotFoundError | NotADirectoryError) else failure
            files |= {_key(state): crc for state, crc in enumerate(crcs)}
            (folder / METADATA).write_bytes(nodes.group_metadata({"files": files}))
            nodes.flush([*small, folder, folder.parent])
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return cls(folder, shape, dtype, tuple(crcs))

    @classmethod
    def open(cls, store: Store, name: str) -> Self:
        """Checks that every state is there. Their checksums are for whoever reads them."""
        folder = store.path / ORBITALS / Path(name).name
        files = nodes.read_attributes(folder)["files"]
        metadata = nodes.read_metadata(folder / ARRAY, files[f"{ARRAY}/{METADATA}"])
        shape = tuple(metadata["shape"])
        for state in range(shape[1]):
            if not (folder / _key(state)).exists():
                raise DamageError(f"{folder / _key(state)} is missing")
        return cls(folder, shape, np.dtype(metadata["data_type"]), tuple(files[_key(n)] for n in range(shape[1])))

    def read(self, state: int) -> np.ndarray:
        """Shape (spins, nx, ny, nz), with ∫ψ² = 1."""
        return _read_state(self.folder, state, self.crcs[state], self.shape, self.dtype)[:, 0]

    def faults(self) -> list[str]:
        """Reads every state."""
        faults = []
        for state, crc in enumerate(self.crcs):
            try:
                nodes.read_chunk(self.folder / _key(state), crc, self.dtype)
            except DamageError as error:
                faults.append(str(error))
        return faults if self.folder.exists() else []  # a writer has replaced them meanwhile

    def to_dask(self) -> da.Array:
        calls = [(_read_state, self.folder, state, crc, self.shape, self.dtype) for state, crc in enumerate(self.crcs)]
        return _by_state(calls, self.shape, self.dtype)


def absent_orbitals(shape: Shape, dtype: np.dtype, reason: str) -> da.Array:
    """An array that says, when it is computed, why there are no values."""
    return _by_state([(_refuse, reason)] * shape[1], shape, dtype)


def coordinates(grid: Grid) -> dict[str, Variable]:
    lines = grid.offsets(grid.box, np.zeros(3))
    return {axis: Variable(line, (axis,), "bohr") for axis, line in zip("xyz", lines, strict=True)}


def _by_state(calls: list[Any], shape: Shape, dtype: np.dtype) -> da.Array:
    name = f"stored-orbitals-{uuid.uuid4().hex}"
    tasks = {(key := (name, 0, state, 0, 0, 0)): Task(key, *call) for state, call in enumerate(calls)}
    chunks = (shape[0],), (1,) * shape[1], *((n,) for n in shape[2:])
    return da.Array(tasks, name, chunks, meta=np.empty((0,) * 5, dtype))


def _key(state: int) -> str:
    return f"{ARRAY}/{nodes.chunk_key((0, state, 0, 0, 0))}"


def _write_state(folder: Path, dtype: np.dtype, state: int, values: np.ndarray) -> int | OSError:
    """Renamed into place, since Dask may run a task twice. A failure is returned, so that no task outlives the save."""
    passing = folder / ARRAY / tagged("partial")
    try:
        crc = nodes.write_chunk(passing, values.astype(dtype, copy=False))
        nodes.flush([passing])
        os.replace(passing, folder / _key(state))
    except OSError as error:
        return error
    return crc


def _read_state(folder: Path, state: int, crc: int, shape: Shape, dtype: np.dtype) -> np.ndarray:
    try:
        return nodes.read_chunk(folder / _key(state), crc, dtype).reshape(shape[0], 1, *shape[2:]).astype(dtype)
    except DamageError as error:
        if folder.exists():
            raise CheckpointError(f"The stored orbitals are damaged: {error}.") from None
        raise CheckpointError(f"The orbitals in {folder} are out of reach: a later checkpoint has replaced them (read "
                              "the store again), or this worker does not share the store's file system.") from None


def _refuse(reason: str) -> np.ndarray:
    raise CheckpointError(reason)
