"""A density as the page needs it: one plane at a time, or thinned enough to travel whole."""

import base64
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

MOST_NODES = 96  # along an axis of a thinned field, which then takes under 2 MB for each spin


@dataclass(frozen=True, eq=False)
class Field:
    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    values: np.ndarray  # (spins, nx, ny, nz), electrons/Bohr³

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def thinned(self, most: int = MOST_NODES) -> "Field":
        """A copy that keeps every n-th node, the central one among them."""
        strides = [math.ceil(n / most) for n in self.shape]
        cuts = [slice(n // 2 % stride, None, stride) for n, stride in zip(self.shape, strides, strict=True)]
        return Field(
            tuple(x + cut.start * h for x, h, cut in zip(self.origin, self.spacing, cuts, strict=True)),
            tuple(h * stride for h, stride in zip(self.spacing, strides, strict=True)),
            self.values[:, *cuts].astype(np.float32),
        )

    def cropped(self, floor: float) -> "Field":
        """The box beyond which no value exceeds the floor, and a node more."""
        inside = abs(self.values).max(axis=0) > floor
        lines = (np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
        cuts = [slice(max(line[0] - 1, 0), line[-1] + 2) if len(line) else slice(0, 2) for line in lines]
        origin = tuple(x + cut.start * h for x, h, cut in zip(self.origin, self.spacing, cuts, strict=True))
        return Field(origin, self.spacing, self.values[:, *cuts])

    def plane(self, axis: int, node: int, spin: bool) -> np.ndarray:
        return _combined(self.values[(slice(None),) * (axis + 1) + (node,)], spin)

    def whole(self, spin: bool) -> np.ndarray:
        return _combined(self.values, spin)

    @cached_property
    def outline(self) -> dict[str, Any]:
        """The grid, and the tops of the colour scales, which do not change from plane to plane."""
        step = math.ceil(max(self.shape) / 64)
        sample = np.nan_to_num(self.values[:, ::step, ::step, ::step], posinf=0, neginf=0)
        return {
            "origin": [float(x) for x in self.origin],
            "spacing": [float(h) for h in self.spacing],
            "shape": self.shape,
            "spins": len(self.values),
            "top": 10.0 ** (math.ceil(2 * math.log10(max(_combined(sample, False).max(), 0.01))) / 2),
            "spin_top": float(f"{max(abs(_combined(sample, True)).max(), 0.001):.1g}"),
        }


def _combined(values: np.ndarray, spin: bool) -> np.ndarray:
    return values[0] - values[-1] if spin else values.sum(axis=0)


def encoded(values: np.ndarray) -> str:
    """Half precision has three digits, which is more than a colour shows."""
    return base64.b64encode(values.astype("<f2").tobytes()).decode()


def richest_plane(positions: np.ndarray) -> tuple[int, float]:
    """The axis and coordinate of the plane that passes near the most atoms; of equals, the most central."""
    best = []
    for axis, line in enumerate(np.sort(positions, axis=0).T):
        near = np.searchsorted(line, line + 0.5) - np.searchsorted(line, line - 0.5)
        score = near - 1e-3 * abs(line - line.mean())
        best.append((score.max(), axis, float(line[score.argmax()])))
    return max(best)[1:]
