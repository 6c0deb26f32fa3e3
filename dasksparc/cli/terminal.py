"""What the command line prints: plain lines, which read the same in a terminal and in a batch job's log.

Only work in progress differs. A terminal has one line for it that is rewritten, and a log has a line now and then.
"""

import os
import shutil
import sys
import time
from contextlib import suppress
from dataclasses import replace
from typing import TextIO

from dask.utils import format_bytes

from dasksparc.events import Event, Iteration, Notice, Started, Step, Underway
from dasksparc.graphs.arithmetic import first_and_last
from dasksparc.graphs.memory import Estimate
from dasksparc.physics.model.problem import Problem
from dasksparc.result import Result
from dasksparc.version import __version__
from dasksparc.views.forecast import WINDOW, forecast
from dasksparc.views.panels import named_system
from dasksparc.views.underway import describe, duration, step_progress

LISTED_STATES = 8
FIRST_GAP, LONGEST_GAP = 10.0, 300.0  # seconds between a log's lines of progress; each gap is twice the last
SIDE_BY_SIDE_GAP = 30.0
WORTH_TELLING = 10.0  # seconds that an SCF has left


class Terminal:
    """A listener. A run outlives its terminal: what cannot be printed is dropped."""

    def __init__(self, quiet: bool = False) -> None:
        self.quiet, self.spins, self.heading = quiet, 1, True
        self._scf, self._tolerance = list[Iteration](), 1.0
        self._width = 0  # of the line that is being rewritten
        self._due, self._gap = 0.0, FIRST_GAP

    def __call__(self, event: Event) -> None:
        match event:
            case Started():
                self.spins, self._tolerance = event.spins, event.tolerance
                self.say(f"dasksparc {__version__}\n{event.title}: {', '.join(named_system(event))}, "
                         f"{event.states} states{' for each spin' * (event.spins == 2)}\n"
                         f"Grid {_grid(event.shape, event.spacing)}")
            case Iteration():
                self._iteration(event)
            case Step():
                heat = "" if event.temperature is None else f", {event.temperature:.1f} K"
                total = "" if event.total_energy is None else f", total energy {event.total_energy:.8f} Ha"
                self.say(f"Step {event.number}: energy {event.free_energy:.8f} Ha{total}{heat}, "
                         f"largest force {event.largest_force:.2e} Ha/Bohr{step_progress(event)}")
                self.heading = True
            case Notice(kind="warning"):
                self.alert(f"Warning: {event.text}")
            case Notice(kind="recovery" | "waiting"):
                self.alert(event.text)
            case Notice():
                self.say(event.text)

    def _iteration(self, event: Iteration) -> None:
        if self.heading:
            self.say(f"\nSCF        energy (Ha)   residual{'   moment' * (self.spins == 2)}   seconds")
        self.heading = False
        moment = f"{event.magnetic_moment:9.3f}" if self.spins == 2 else ""
        earlier = self._scf[-WINDOW:] if event.number > 1 else []
        self._scf = [*earlier, replace(event, density=event.density[:0].copy())]
        ahead = None if event.converged else forecast(self._scf, self._tolerance)
        left = f"   about {duration(ahead.seconds)} left" if ahead and ahead.seconds >= WORTH_TELLING else ""
        self.say(f"{event.number:3d} {event.free_energy:18.8f} {event.residual:10.2e}{moment} {event.seconds:9.2f}"
                 f"{left}")

    def show_underway(self, work: Underway | None) -> None:
        if work is None or self.quiet:
            self._erase()
        elif _rewritable(sys.stdout):
            text = describe(work)[: shutil.get_terminal_size().columns - 1]
            _print(f"\r{text:{self._width}}", sys.stdout, end="")
            self._width = len(text)
        elif (now := time.monotonic()) >= self._due:
            self.say(f"    ... {describe(work)}")
            self._due, self._gap = now + self._gap, min(2 * self._gap, LONGEST_GAP)
            if work.standing is not None:  # nothing else is printed meanwhile
                self._gap = min(self._gap, SIDE_BY_SIDE_GAP)

    def _erase(self) -> None:
        if self._width:
            _print(f"\r{'':{self._width}}\r", sys.stdout, end="")
            self._width = 0

    def say(self, text: str) -> None:
        self._erase()
        if not self.quiet:
            _print(text, sys.stdout)

    def alert(self, text: str) -> None:
        self._erase()
        _print(text, sys.stderr)


def _rewritable(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def _print(text: str, stream: TextIO, end: str = "\n") -> None:
    encoding = stream.encoding or "utf-8"
    with suppress(OSError):
        print(text.encode(encoding, "replace").decode(encoding), end=end, file=stream, flush=True)


def _grid(shape: tuple[int, ...], spacing: tuple[float, ...]) -> str:
    steps = [f"{h:.4g}" for h in spacing]
    return f"{' x '.join(map(str, shape))} nodes, {' x '.join(steps[: 1 if len(set(steps)) == 1 else 3])} Bohr apart"


def characters(result: Result) -> str:
    """The states nearest the Fermi level, with their weights on each element's orbitals."""
    weights = {f"{element} {l}": shares for element, row in result.density_of_states().weights.items()
               for l, shares in row.items()}
    lines = []
    for spin, levels in enumerate(result.eigenvalues):
        which = ("", " of spin up", " of spin down")[spin + len(result.eigenvalues) - 1]
        lines += [f"\nStates{which}, by their atomic orbitals",
                  f"State  level (Ha)  electrons{''.join(f'{name:>7}' for name in weights)}"]
        below = int((levels <= result.fermi_level).sum())
        for state in range(max(below - LISTED_STATES, 0), min(below + LISTED_STATES // 2, len(levels))):
            shares = "".join(f"{row[spin, state]:7.2f}" for row in weights.values())
            lines.append(f"{state + 1:5d} {levels[state]:11.6f} {result.occupations[spin, state]:10.3f}{shares}")
    return "\n".join(lines)


def describe_plan(problem: Problem, shape: tuple[int, int, int], needs: Estimate) -> str:
    workers, threads, memory = shape
    first, last = (", ".join(own.shortcuts) or "plain" for own in first_and_last(problem, needs.points))
    return "\n".join([
        f"System      {problem.formula}, {problem.settings.xc.upper()}, {problem.electrons:g} electrons",
        f"Potentials  {', '.join(potential.name for potential in dict.fromkeys(problem.potentials))}",
        f"Grid        {_grid(problem.grid.shape, problem.grid.spacing)}",
        f"States      {problem.states}{' for each spin' * (problem.spins == 2)}",
        f"Arithmetic  {first}" + f"\n  at last   {last}" * (last != first),
        f"Workers     {workers} with {threads} thread(s) and {format_bytes(memory) if memory else 'no memory limit'}",
        f"Chunks      {needs.slabs} slabs of the grid, {needs.blocks} blocks of orbitals",
        f"Memory      about {format_bytes(needs.per_worker)} for each worker, "
        f"{format_bytes(needs.client)} for the client",
    ])
