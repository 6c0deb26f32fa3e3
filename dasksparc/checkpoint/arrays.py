"""Arrays, which the zarr library writes and reads through a store that adds what a checkpoint needs.

Left alone, zarr flushes nothing, reads a missing chunk as the fill value, and takes a sound chunk from another array
for the right one. Here each file's CRC-32C is noted as it is written, and demanded as it is read.
"""

import asyncio
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import google_crc32c
import numpy as np
from zarr.abc.buffer import Buffer
from zarr.api.asynchronous import create_array, open_array
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BytesCodec, Crc32cCodec
from zarr.storage import LocalStore

from dasksparc.checkpoint import files
from dasksparc.checkpoint.files import DamageError

METADATA = "zarr.json"
EVERY_CHUNK: Any = {"write_empty_chunks": True, "order": "C"}  # whatever the user has configured for zarr
P = ParamSpec("P")
T = TypeVar("T")
Crcs = dict[str, int]  # by file: of the metadata, and of each chunk's values


class CheckedStore(LocalStore):
    """One array's folder. With `flush`, each file is on the disk before it has its name."""

    def __init__(self, root: Path, crcs: Mapping[str, int] | None = None, flush: bool = False) -> None:
        super().__init__(root)
        self.crcs, self._flush = dict(crcs or {}), flush
        self._is_open = True  # else zarr makes the folder, also on a worker that cannot see the real one

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        if key not in self.crcs:
            if key == METADATA:  # the array is about to be made
                return None
            raise DamageError(f"{self.root / key} is not among the checkpoint's files")
        content = files.read(path := self.root / key)
        if _crc(key, content) != self.crcs[key]:
            raise DamageError(f"{path} fails its checksum")
        return (prototype or default_buffer_prototype()).buffer.from_bytes(content)

    async def set(self, key: str, value: Buffer) -> None:
        content = value.as_numpy_array().data
        (files.publish if self._flush else Path.write_bytes)(self.root / key, content)
        self.crcs[key] = _crc(key, content)


def _crc(key: str, content: bytes | memoryview) -> int:
    """A chunk ends in its own, which zarr's codec compares with the values."""
    return google_crc32c.value(bytes(content)) if key == METADATA else int.from_bytes(content[-4:], "little")


def _blocking(function: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    """In the caller's thread. zarr's own blocking calls would put every worker thread's chunks through one."""

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:  # as in a notebook
            with ThreadPoolExecutor(1) as thread:
                return thread.submit(call, *arguments, **keywords).result()
        with closing(asyncio.new_event_loop()) as loop:  # `asyncio.run` would replace the thread's own
            loop.set_exception_handler(lambda *_: None)  # of what an interrupt leaves unfinished
            return loop.run_until_complete(function(*arguments, **keywords))

    return call


@_blocking
async def create(
    folder: Path, shape: Sequence[int], chunks: Sequence[int], dtype: np.dtype, names: Sequence[str], units: str | None,
    parts: Iterable[tuple[Any, np.ndarray]] = (),
) -> Crcs:
    """A new array, with the values of each selection in `parts`. Nothing is flushed."""
    if dtype.kind not in "biufc":
        raise TypeError(f"{folder.name} holds {dtype}, but a checkpoint stores only arrays of numbers.")
    folder.mkdir()
    store = CheckedStore(folder)
    array = await create_array(
        store, shape=tuple(shape), chunks=tuple(chunks), dtype=dtype.name, zarr_format=3, config=EVERY_CHUNK,
        fill_value={"f": np.nan, "c": complex(np.nan, np.nan)}.get(dtype.kind, 0),
        filters=None, serializer=BytesCodec(endian="little"), compressors=Crc32cCodec(),
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=names, attributes={"units": units} if units else {},
    )
    for selection, values in parts:
        await array.setitem(selection, values)
    return store.crcs


@_blocking
async def write_part(folder: Path, described: int, selection: tuple, values: np.ndarray) -> Crcs:
    """Whole chunks of an array whose metadata has the CRC `described`. They are flushed, and may be written twice."""
    store = CheckedStore(folder, {METADATA: described}, flush=True)
    await (await open_array(store=store, zarr_format=3)).with_config(EVERY_CHUNK).setitem(selection, values)
    return store.crcs


@_blocking
async def shape_and_type(folder: Path, crcs: Mapping[str, int]) -> tuple[tuple[int, ...], np.dtype]:
    array = await open_array(store=CheckedStore(folder, crcs), zarr_format=3)
    return array.shape, array.dtype


@_blocking
async def read(folder: Path, crcs: Mapping[str, int], selection: Any = ...) -> np.ndarray:
    array = await open_array(store=CheckedStore(folder, crcs), zarr_format=3)
    try:
        return np.asarray(await array.getitem(selection), order="C")
    except ValueError:  # zarr does not say which chunk
        raise DamageError(f"{_first_unsound(folder, crcs)} fails its checksum") from None


def _first_unsound(folder: Path, crcs: Mapping[str, int]) -> Path:
    chunks = (key for key in crcs if key != METADATA)
    return folder / next((key for key in chunks if google_crc32c.value(files.read(folder / key)[:-4]) != crcs[key]), "")
