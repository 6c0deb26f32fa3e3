"""Raw numbers, saved as each calculation ends, so that an interrupted study goes on where it was."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from distributed import Client

PUBLISHED = Path(__file__).parents[2] / "docs" / "figures"  # the numbers behind docs/validation.md


class Unavailable(Exception):
    """A study needs something that this machine lacks."""


class Notebook:
    def __init__(self, folder: Path, study: str, client: Client, potentials: Path | None) -> None:
        self.path, self.client, self.potentials = folder / f"{study}.json", client, potentials
        self.entries = _read(self.path)

    def entry(self, name: str, calculate: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        if name not in self.entries:
            started = time.monotonic()
            try:
                self.entries[name] = calculate(*arguments)
            except Unavailable as reason:
                if name not in (published := _read(PUBLISHED / self.path.name)):
                    raise
                print(f"{reason} Using the stored numbers for {name}.", flush=True)
                return published[name]
            lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in self.entries.items())
            partial = self.path.with_suffix(".partial")
            partial.write_text(f"{{\n{lines}\n}}\n")
            partial.replace(self.path)
            print(f"{self.path.stem}: {name} ({time.monotonic() - started:.0f} s)", flush=True)
        return self.entries[name]

    def figure(self, suffix: str = "") -> Path:
        return self.path.with_name(f"{self.path.stem}{suffix}.png")


def _read(path: Path) -> dict[str, dict[str, Any]]:
    return json.loads(path.read_text()) if path.exists() else {}
