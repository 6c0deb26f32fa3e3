"""When the SCF will end, if its residual goes on falling as it has lately."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dasksparc.views.history import Point

WINDOW = 6  # iterations
STALLED = -0.02  # a slope of ln(residual) above this is no progress to extrapolate


@dataclass(frozen=True)
class Forecast:
    iterations: int
    seconds: float


def present_scf(points: Sequence[Point]) -> list[Point]:
    """The iterations at the latest geometry."""
    kept = list(points)
    return kept[max((index for index, point in enumerate(kept) if point.number == 1), default=0) :]


def forecast(scf: Sequence[Point], tolerance: float) -> Forecast | None:
    """None before the third iteration, and while the residual is not falling."""
    recent = scf[-WINDOW:]
    if len(recent) < 3 or not all(0 < point.residual < math.inf for point in recent):
        return None
    logs = np.log([point.residual for point in recent])
    centred = np.arange(len(logs)) - (len(logs) - 1) / 2
    slope = centred @ logs / (centred @ centred)
    if slope > STALLED:
        return None
    iterations = max(math.ceil((math.log(tolerance) - logs[-1]) / slope - 1e-9), 1)
    return Forecast(iterations, iterations * float(np.median([point.seconds for point in recent])))
