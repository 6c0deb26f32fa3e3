"""Checkpoint stores; docs/format.md describes the format. Reading is safe while a run writes.

read_store(path)    the newest sound checkpoint, as a Snapshot
read_journal(path)  the run's events so far; JournalReader follows them without reading any twice
generation(path)    a cheap value that changes when either of those would
"""

from importlib import import_module
from typing import Any

# Loaded on first use: workers import this package for the orbitals alone.
_HOMES = {
    "read_store": "checkpoint.snapshot",
    "Snapshot": "checkpoint.snapshot",
    "read_journal": "checkpoint.journal",
    "JournalReader": "checkpoint.journal",
    "generation": "checkpoint.store",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dasksparc.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dasksparc.checkpoint' has no attribute '{name}'")
