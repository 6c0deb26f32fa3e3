"""The files that users name. Each replaces only an earlier one of its own kind, and is written whole or not at all."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable
from pathlib import Path

from dasksparc.errors import InputError

# What each kind is called, and how its files begin.
KINDS = {
    "json": ("a result", r'\s*(\[\s*)?\{\s*"(input"|version":\s*"[^"]*",\s*"title")|\s*\[\s*\]\s*$'),
    "csv": ("a table of results", r"\W*input\W+formula\W+converged"),
    "modes": ("a file of modes", r".*\n.*\bmode_number="),
    "methods": ("a methods section", r"Methods\s+Kohn-Sham density-functional calculations were made with dasksparc"),
    "report": ("a report", r"<!DOCTYPE html>(?s:.*)script-src 'self' 'unsafe-inline'; style-src"),
    "cube": ("a cube file", r"(converged|NOT CONVERGED \(.*\)): "),
}


def check_output(path: Path, kind: str) -> None:
    """Raises InputError unless a file of this kind may be written there. Nothing is changed."""
    if fault := write_fault(path):
        raise InputError(f"Cannot write {path}: {fault}. Name a file in a writable folder.")
    what, beginning = KINDS[kind]
    if path.is_file() and (head := _head(path)) != "" and not re.match(beginning, head or "?"):
        raise InputError(f"{path} exists and is not {what} that dasksparc wrote, so it is left as it is. Name another "
                         "file, or remove that one.")


def _head(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return file.read(2048).decode("utf-8-sig", "replace")
    except OSError:
        return None


def write_fault(path: Path) -> str | None:
    """Why a file could not be written here. Nothing is changed."""
    try:
        if path.is_dir():
            return "It is a folder"
        if path.exists() and not os.access(path, os.W_OK):
            return "Permission denied"
        if path.is_file() or not path.exists():
            tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()
    except OSError as error:
        return error.strerror
    return None


def write_output(path: str | os.PathLike[str], kind: str, pieces: str | Iterable[str]) -> None:
    check_output(Path(path), kind)
    pieces = [pieces] if isinstance(pieces, str) else pieces
    try:
        write_whole(Path(path), (piece.encode("utf-8", "backslashreplace") for piece in pieces))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name a file in a writable folder.") from None


def write_whole(path: Path, pieces: Iterable[bytes]) -> None:
    """Through any link, and with the permissions of the file that it replaces. A device or a pipe just gets them."""
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            stream.writelines(pieces)
        return
    path = Path(os.path.realpath(path))
    passing = path.with_name(f".partial-{uuid.uuid4().hex[:8]}")
    try:
        with passing.open("wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, passing)
        passing.replace(path)
    finally:
        passing.unlink(missing_ok=True)
