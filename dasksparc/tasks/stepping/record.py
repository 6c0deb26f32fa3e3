"""What a task keeps of each geometry that it has solved."""

from collections.abc import Mapping
from typing import Any

import numpy as np


class Halt(Exception):
    """There are no forces for the next geometry. The message says why, and what to do."""


def unconverged(number: int, residual: float, iterations: int) -> Halt:
    return Halt(f"The SCF of step {number} has a residual of {residual:.1e} after {iterations} iterations. Raise "
                "--max-iterations or --smearing, or lower --mixing-weight.")


class Record:
    """Named columns that grow by a row at a time. A view that was handed out never changes."""

    def __init__(self, atoms: int, stored: Mapping[str, np.ndarray]) -> None:
        shapes = {"positions": (atoms, 3), "forces": (atoms, 3), "dipole": (3,), "free_energy": (), "iterations": ()}
        self._buffers = {name: stored.get(name, np.zeros((0, *shape))) for name, shape in shapes.items()}
        self.length = len(self._buffers["free_energy"])

    def __getitem__(self, name: str) -> np.ndarray:
        return self._buffers[name][: self.length]

    def columns(self) -> dict[str, np.ndarray]:
        return {name: self[name] for name in self._buffers}

    def append(self, **row: Any) -> None:
        for name, buffer in self._buffers.items():
            if len(buffer) == self.length:
                spare = np.zeros((self.length + 16, *buffer.shape[1:]))
                self._buffers[name] = buffer = np.concatenate([buffer, spare])
            buffer[self.length] = row[name]
        self.length += 1
