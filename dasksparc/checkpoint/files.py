"""Plain files: reading one that must be there, and making sure that one is on the disk."""

import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


class DamageError(Exception):
    """A file is missing, or is not what was written."""


def tagged(stem: str) -> str:
    """A name that no earlier writer, nor a task that it left behind on a worker, can have used."""
    return f"{stem}-{uuid.uuid4().hex[:8]}"


def read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise DamageError(f"{path} is missing") from None
    except OSError as error:
        raise DamageError(f"{path} cannot be read ({error.strerror})") from None


def publish(path: Path, content: bytes | memoryview) -> None:
    """The file appears whole and flushed, or stays as it was."""
    passing = path.with_name(tagged("partial"))
    try:
        passing.write_bytes(content)
        flush([passing])
        passing.replace(path)
    finally:
        passing.unlink(missing_ok=True)


def flush(paths: Iterable[Path]) -> None:
    """Flushing files after all are written lets the file system do it in one go."""
    for path in paths:
        try:
            descriptor = _open(path)
            try:
                flush_open(descriptor)
            finally:
                os.close(descriptor)
        except OSError:
            if not path.is_dir():  # Windows, and some file systems, cannot flush a folder
                raise


def flush_open(descriptor: int) -> None:
    with suppress(ImportError, AttributeError, OSError):  # not macOS, or a file system that lacks it
        import fcntl

        fcntl.fcntl(descriptor, getattr(fcntl, "F_FULLFSYNC"))  # noqa: B009  (its fsync stops at the drive's cache)
        return
    os.fsync(descriptor)


def _open(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR)  # Windows flushes only what is open for writing
    except (IsADirectoryError, PermissionError):
        return os.open(path, os.O_RDONLY)
