"""Zarr 3 groups and arrays in which every file has a checksum.

The files are written here because the zarr library cannot flush them to the disk, and reads a missing chunk as zeros.
A chunk is its little-endian bytes and their CRC-32C. A group lists the CRC of each file below it, under a SHA-256.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from dasksparc.errors import InputError

FORMAT, VERSION = "dasksparc checkpoint", 1
METADATA = "zarr.json"


class DamageError(Exception):
    """A file is missing, or is not what was written."""


@dataclass(frozen=True, eq=False)
class Variable:
    values: np.ndarray | Sequence[np.ndarray]  # a sequence of fields is stacked on the disk, not in memory
    dimensions: tuple[str, ...]
    units: str | None = None


def plain(value: Any) -> Any:
    """As it will be read back from JSON."""
    return json.loads(json.dumps(value, default=jsonable))


def jsonable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value)


def write_group(folder: Path, attributes: dict[str, Any], variables: dict[str, Variable]) -> None:
    """Makes the folder, and returns once all of it is on the disk."""
    folder.mkdir()
    files: dict[str, int] = {}
    for name, variable in variables.items():
        files |= {f"{name}/{key}": crc for key, crc in write_array(folder / name, variable).items()}
    (folder / METADATA).write_bytes(group_metadata(attributes | {"files": files}))
    flush([*(folder / name for name in (*files, *variables, METADATA)), folder])


def group_metadata(attributes: dict[str, Any]) -> bytes:
    attributes = {"format": FORMAT, "version": VERSION} | plain(attributes)
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    attributes["checksum"] = _digest(document)
    return json.dumps(document, indent=1).encode()


def write_array(folder: Path, variable: Variable) -> dict[str, int]:
    """The CRC of each file. Each field on the grid is a chunk, and any smaller array is one."""
    values = variable.values
    if isinstance(values, np.ndarray):
        shape, dtype = values.shape, values.dtype
    else:
        shape, dtype = (len(values), *values[0].shape), values[0].dtype
    outer = max(len(shape) - 3, 0)
    chunks = (1,) * outer + tuple(max(n, 1) for n in shape[outer:])
    files = {METADATA: begin_array(folder, shape, chunks, dtype, variable.dimensions, variable.units)}
    for index in np.ndindex(shape[:outer]) if math.prod(shape) else ():
        key = chunk_key(index + (0,) * (len(shape) - outer))
        files[key] = write_chunk(folder / key, values[index[0]][index[1:]] if index else np.asarray(values))
    return files


def begin_array(
    folder: Path, shape: Sequence[int], chunks: Sequence[int], dtype: np.dtype, names: Sequence[str], units: str | None
) -> int:
    """Writes an array's metadata and returns its CRC."""
    if dtype.kind not in "biufc":
        raise TypeError(f"{folder.name} holds {dtype}, but a checkpoint stores only arrays of numbers.")
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"b": False, "f": "NaN", "c": ["NaN", "NaN"]}.get(dtype.kind, 0),
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
        "dimension_names": list(names),
        "attributes": {"units": units} if units else {},
    }
    content = json.dumps(document).encode()
    folder.mkdir()
    (folder / METADATA).write_bytes(content)
    return google_crc32c.value(content)


def chunk_key(index: Sequence[int]) -> str:
    return ".".join(["c", *map(str, index)])


def write_chunk(path: Path, values: np.ndarray) -> int:
    content = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    crc = google_crc32c.value(content)
    with path.open("wb") as file:
        file.write(content.data)
        file.write(crc.to_bytes(4, "little"))
    return crc


def flush(paths: Iterable[Path]) -> None:
    """Flushing files after all are written lets the file system do it in one go."""
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError:
            if not path.is_dir():  # some file systems cannot flush a folder
                raise


def read_attributes(folder: Path) -> dict[str, Any]:
    path = folder / METADATA
    try:
        document = json.loads(_read(path))
        attributes = document["attributes"]
        ours, newer = attributes["format"] == FORMAT, attributes["version"] > VERSION
    except (ValueError, KeyError, TypeError):
        raise DamageError(f"{path} is not readable") from None
    if ours and newer:
        raise InputError(f"{folder} has version {attributes['version']} of the checkpoint format, and this dasksparc "
                         f"reads up to version {VERSION}. Upgrade dasksparc.")
    if attributes.pop("checksum", None) != _digest(document) or not ours:
        raise DamageError(f"{path} fails its checksum")
    return attributes


def read_arrays(folder: Path, files: dict[str, int]) -> dict[str, np.ndarray]:
    """Every array among a group's files."""
    arrays = {}
    for name in (file.removesuffix(f"/{METADATA}") for file in files if file.endswith(METADATA)):
        metadata = read_metadata(folder / name, files[f"{name}/{METADATA}"])
        shape = tuple(metadata["shape"])
        values, outer = np.empty(shape, metadata["data_type"]), max(len(shape) - 3, 0)
        for index in np.ndindex(shape[:outer]) if values.size else ():
            key = f"{name}/{chunk_key(index + (0,) * (len(shape) - outer))}"
            values[index] = read_chunk(folder / key, files[key], values.dtype).reshape(shape[outer:])
        arrays[name] = values
    return arrays


def read_metadata(folder: Path, crc: int) -> dict[str, Any]:
    content = _read(folder / METADATA)
    if google_crc32c.value(content) != crc:
        raise DamageError(f"{folder / METADATA} fails its checksum")
    return json.loads(content)


def read_chunk(path: Path, crc: int, dtype: np.dtype) -> np.ndarray:
    """Flat and read-only."""
    content = _read(path)
    values = np.frombuffer(content, np.uint8)[:-4]
    if content[-4:] != crc.to_bytes(4, "little") or google_crc32c.value(values) != crc:
        raise DamageError(f"{path} fails its checksum")
    return values.view(dtype.newbyteorder("<"))


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise DamageError(f"{path} is missing") from None
    except OSError as error:
        raise DamageError(f"{path} cannot be read ({error.strerror})") from None


def _digest(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
