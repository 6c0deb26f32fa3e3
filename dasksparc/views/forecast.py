"""When a search will end, if its error goes on falling as it has lately."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dasksparc.events import Iteration
from dasksparc.views.history import Point

WINDOW = 6  # iterations
STALLED = -0.02  # a slope of ln(error) above this is no progress to extrapolate


@dataclass(frozen=True)
class Forecast:
    iterations: int
    seconds: float


def present_scf(points: Sequence[Point]) -> list[Point]:
    """The iterations at the latest geometry."""
    kept = list(points)
    return kept[max((index for index, point in enumerate(kept) if point.number == 1), default=0) :]


def forecast(scf: Sequence[Point] | Sequence[Iteration], tolerance: float) -> Forecast | None:
    if iterations := steps_to(tolerance, [point.residual for point in scf[-WINDOW:]]):
        return Forecast(iterations, iterations * float(np.median([point.seconds for point in scf[-WINDOW:]])))
    return None


def steps_to(limit: float, errors: Sequence[float]) -> int | None:
    """None before the third error, and while they are not falling."""
    recent = errors[-WINDOW:]
    if len(recent) < 3 or not all(0 < error < math.inf for error in recent):
        return None
    logs = np.log(recent)
    centred = np.arange(len(logs)) - (len(logs) - 1) / 2
    slope = centred @ logs / (centred @ centred)
    return None if slope > STALLED else max(math.ceil((math.log(limit) - logs[-1]) / slope - 1e-9), 1)


class Pace:
    """The steps that this process has seen of a task."""

    def __init__(self) -> None:
        self._times, self._errors = [time.monotonic()], list[float]()

    def seconds_left(self, error: float, limit: float | None = None, steps: int | None = None) -> float | None:
        """After one more step: until the error is below the limit, or for so many steps. The first step starts cold,
        and so counts only while it is the only one."""
        self._errors = [*self._errors[-WINDOW:], error]
        self._times.append(time.monotonic())
        if steps is None and limit:
            steps = 0 if error < limit else steps_to(limit, self._errors)
        times = self._times[len(self._times) > 2 :]
        return None if steps is None else steps * (times[-1] - times[0]) / (len(times) - 1)
