"""Zarr 3 groups and arrays in which every file has a checksum.

A group lists the CRC-32C of each file below it, under a SHA-256. The arrays are left to `arrays`, which is imported
late: zarr takes long to load, and the lock and the journal need none of it.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dasksparc.checkpoint.files import DamageError, flush, read
from dasksparc.errors import InputError

FORMAT, VERSION = "dasksparc checkpoint", 1
METADATA = "zarr.json"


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
    from dasksparc.checkpoint import arrays

    values = variable.values
    if isinstance(values, np.ndarray):
        shape, dtype = values.shape, values.dtype
    else:
        shape, dtype = (len(values), *values[0].shape), values[0].dtype
    outer = max(len(shape) - 3, 0)
    chunks = (1,) * outer + tuple(max(n, 1) for n in shape[outer:])
    fields = ((index, values[index[0]][index[1:]]) for index in np.ndindex(shape[:outer]))  # the codec copies each
    parts = fields if outer else [(..., np.asarray(values))]
    return arrays.create(folder, shape, chunks, dtype, variable.dimensions, variable.units, parts)


def read_attributes(folder: Path) -> dict[str, Any]:
    path = folder / METADATA
    try:
        document = json.loads(read(path))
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
    from dasksparc.checkpoint import arrays

    names = (file.removesuffix(f"/{METADATA}") for file in files if file.endswith(METADATA))
    return {name: arrays.read(folder / name, files_of(name, files)) for name in names}


def files_of(array: str, files: dict[str, int]) -> dict[str, int]:
    return {file.removeprefix(f"{array}/"): crc for file, crc in files.items() if file.startswith(f"{array}/")}


def _digest(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
