"""Work in progress as one line of text, for the terminal and the page."""

import time
from collections.abc import Callable, Sequence

from ase.units import Hartree, kcal, mol

from dasksparc.events import Step, Underway

DELAY, INTERVAL = 3.0, 1.0  # seconds before a tally first shows, and between two showings
LISTED = 3  # calculations that run side by side


class Tally:
    """How far calculations that run side by side have come."""

    def __init__(self, what: str, total: int, done: int, show: Callable[[Underway | None], None]) -> None:
        self._what, self._total, self._first, self._show = what, total, done, show
        self._began, self._due = time.monotonic(), DELAY

    def look(self, done: int, standing: Sequence[str]) -> None:
        if (seconds := time.monotonic() - self._began) >= self._due:
            left = seconds * (self._total - done) / (done - self._first) if done > self._first else None
            self._due = seconds + INTERVAL
            self._show(Underway(None, None, self._what, done, self._total, seconds, left, True, done / self._total,
                                tuple(standing)))

    def close(self) -> None:
        if self._due > DELAY:
            self._show(None)


def time_left(seconds: float | None) -> str:
    """To end a line with."""
    return f"; about {_rough(seconds)} left" if seconds else ""


def step_progress(step: Step) -> str:
    """To follow its largest force."""
    text = f" (aim {step.fmax:g})" if step.fmax else ""
    text += "" if step.barrier is None else f", barrier {step.barrier * Hartree * mol / kcal:.2f} kcal/mol"
    return text + (f"; {step.number} of {step.last} done" if step.last else "") + time_left(step.seconds_left)


def duration(seconds: float) -> str:
    for limit, size, unit in (90, 1, "s"), (5400, 60, "min"), (172800, 3600, "h"):
        if seconds < limit:
            return f"{seconds / size:.{int(seconds < 9.95 * size)}f} {unit}"
    return f"{seconds / 86400:.1f} days"


def describe(work: Underway) -> str:
    """Nobody knows how many passes an iteration will take. Most take one, but the first takes several."""
    several = work.passes is not None and (work.passes > 1 or work.iteration == 1)
    text = f"{work.phase} {work.done}/{work.total}, {_rough(work.seconds)} so far"
    if work.left is not None and (work.passes or work.iteration is None):
        text += f", {'about' if work.whole else 'at least'} {_rough(work.left)} left{' in this pass' * several}"
    if work.iteration is None:
        standing = work.standing or ()
        more = [f"and {len(standing) - LISTED} more"] * (len(standing) > LISTED)
        return " | ".join([text.capitalize(), *standing[:LISTED], *more])
    return f"Iteration {work.iteration}{f', pass {work.passes}' * several}: {text}"


def _rough(seconds: float) -> str:
    return duration(max(round(seconds), 1)).replace(".0 s", " s")
