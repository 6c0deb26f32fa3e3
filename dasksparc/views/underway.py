"""Work in progress as one line of text, for the terminal and the page."""

from dasksparc.events import Underway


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
        return text.capitalize()
    return f"Iteration {work.iteration}{f', pass {work.passes}' * several}: {text}"


def _rough(seconds: float) -> str:
    return duration(max(round(seconds), 1)).replace(".0 s", " s")
