"""A set of orbitals in a store: one chunk for each state, which the workers write and read themselves."""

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

from dasksparc.checkpoint import arrays, nodes
from dasksparc.checkpoint.files import DamageError, flush, tagged
from dasksparc.checkpoint.nodes import METADATA, Variable
from dasksparc.checkpoint.store import ORBITALS, Store
from dasksparc.errors import CheckpointError
from dasksparc.physics.grid.mesh import Grid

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
    described: int  # the CRC of the array's metadata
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
            described = arrays.create(folder / ARRAY, shape, chunks, dtype, dimensions, "bohr-3/2")[METADATA]
            files = {f"{ARRAY}/{METADATA}": described}
            for axis, variable in coordinates(grid).items():
                files |= {f"{axis}/{key}": crc for key, crc in nodes.write_array(folder / axis, variable).items()}
            small = [folder / name for name in (*files, METADATA, *"xyz", ARRAY)]
            crcs = visit_all(partial(_write_state, folder, described))
            for failure in (crc for crc in crcs if isinstance(crc, OSError)):
                raise UnseenError if isinstance(failure, FileNotFoundError | NotADirectoryError) else failure
            files |= {f"{ARRAY}/{_key(state)}": crc for state, crc in enumerate(crcs)}
            (folder / METADATA).write_bytes(nodes.group_metadata({"files": files}))
            flush([*small, folder, folder.parent])
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return cls(folder, shape, dtype, described, tuple(crcs))

    @classmethod
    def open(cls, store: Store, name: str) -> Self:
        """Checks that every state is there. Their checksums are for whoever reads them."""
        folder = store.path / ORBITALS / Path(name).name
        files = nodes.files_of(ARRAY, nodes.read_attributes(folder)["files"])
        shape, dtype = arrays.shape_and_type(folder / ARRAY, files)
        keys = [_key(state) for state in range(shape[1])]
        for key in keys:
            if not (folder / ARRAY / key).exists():
                raise DamageError(f"{folder / ARRAY / key} is missing")
        return cls(folder, shape, dtype, files[METADATA], tuple(files[key] for key in keys))

    def read(self, state: int) -> np.ndarray:
        """Shape (spins, nx, ny, nz), with ∫ψ² = 1."""
        return _read_state(self.folder, state, self._files(state))[:, 0]

    def faults(self) -> list[str]:
        """Reads every state."""
        faults = []
        for state in range(self.shape[1]):
            try:
                arrays.read(self.folder / ARRAY, self._files(state), _place(state))
            except DamageError as error:
                faults.append(str(error))
        return faults if self.folder.exists() else []  # a writer has replaced them meanwhile

    def to_dask(self) -> da.Array:
        calls = [(_read_state, self.folder, state, self._files(state)) for state in range(self.shape[1])]
        return _by_state(calls, self.shape, self.dtype)

    def _files(self, state: int) -> arrays.Crcs:
        return {METADATA: self.described, _key(state): self.crcs[state]}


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
    return f"c.0.{state}.0.0.0"


def _place(state: int) -> tuple[slice, slice]:
    return np.s_[:, state : state + 1]


def _write_state(folder: Path, described: int, state: int, values: np.ndarray) -> int | OSError:
    """A failure is returned, so that no task outlives the save."""
    try:
        return arrays.write_part(folder / ARRAY, described, _place(state), values[:, None])[_key(state)]
    except DamageError as error:  # the metadata, which the client has only just written
        return FileNotFoundError(str(error))
    except OSError as error:
        return error


def _read_state(folder: Path, state: int, files: arrays.Crcs) -> np.ndarray:
    try:
        return arrays.read(folder / ARRAY, files, _place(state))
    except DamageError as error:
        if folder.exists():
            raise CheckpointError(f"The stored orbitals are damaged: {error}.") from None
        raise CheckpointError(f"The orbitals in {folder} are out of reach: a later checkpoint has replaced them (read "
                              "the store again), or this worker does not share the store's file system.") from None


def _refuse(reason: str) -> np.ndarray:
    raise CheckpointError(reason)
