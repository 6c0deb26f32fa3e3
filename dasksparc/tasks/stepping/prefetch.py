"""Geometries that a task knows in advance, solved side by side and handed to it in its own order.

Those that end before their turn wait in the task's progress, so a checkpoint has them too.
"""

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dasksparc.physics.model.problem import Problem
from dasksparc.scf.solver import Solver
from dasksparc.tasks.side_by_side.dispatch import Calculation, side_by_side
from dasksparc.tasks.side_by_side.geometries import WarmStart, sends_orbitals, solve_in_turn
from dasksparc.tasks.stepping.record import Halt, unconverged
from dasksparc.views.underway import Tally

AHEAD = "ahead_"  # before the names of the arrays of waiting rows


@dataclass(frozen=True, eq=False)
class Chain:
    """Geometries that one team solves in turn, by their numbers in the task."""

    problems: dict[int, Problem]
    start: Callable[[], WarmStart | None]  # called only if there is work left
    on_end: Callable[[WarmStart | None], None] | None = None  # gets a start made of the last one


class Prefetcher:
    def __init__(self, solver: Solver, chains: list[Chain]) -> None:
        self.solver, self._chains = solver, chains
        stored = {name.removeprefix(AHEAD): values for name, values in solver.progress.arrays.items()
                  if name.startswith(AHEAD)}
        self._rows = {int(number): {name: values[row] for name, values in stored.items() if name != "number"}
                      for row, number in enumerate(stored.get("number", ()))}
        self.freed_orbitals, self._solved = False, 0
        self._tally: Tally | None = None
        self._endings: Generator[tuple[int, Any], None, None] | None = None

    def row(self, number: int) -> dict[str, Any]:
        """Waits for it. Rows are asked for in rising order."""
        while number not in self._rows:
            self._keep(number)
            if self.solver.stop_requested:
                raise Halt(f"It was stopped before step {number}.")
            self._endings = self._endings or self._begin(number)
            if self.solver.checkpointer:
                self.solver.checkpointer.offer(self.solver)
            started = time.perf_counter()
            self._take(*next(self._endings))
            self.solver.seconds.update({"side by side": time.perf_counter() - started})
        self._keep(number + 1)
        return self._rows.pop(number)

    def close(self) -> None:
        if self._endings:
            self._endings.close()
        if self._tally:
            self._tally.close()

    def _begin(self, first: int) -> Generator[tuple[int, Any], None, None]:
        solver = self.solver
        if (failed := solver.progress.values.get("failed")) and failed["limits"] == self._limits:
            raise Halt(failed["why"])  # as it would again
        left = ({number: problem for number, problem in chain.problems.items()
                 if number >= first and number not in self._rows} for chain in self._chains)
        self._chains = [replace(chain, problems=problems)
                        for chain, problems in zip(self._chains, left, strict=True) if problems]
        calculations = [Calculation(problems[0], solve_in_turn, (problems, bool(chain.on_end)), chain.start())
                        for chain in self._chains for problems in [tuple(chain.problems.values())]]
        if not sends_orbitals(solver.problem):  # they are large, and the teams may need their room
            solver.release()
            solver.state = replace(solver.state, subspace=replace(solver.state.subspace, settled=False))
            self.freed_orbitals = True
        self._tally = tally = Tally("geometries", sum(len(chain.problems) for chain in self._chains), 0,
                                    solver.show_underway)
        return side_by_side(solver.pool, calculations, self._save,
                            meanwhile=lambda standing: tally.look(self._solved, list(standing.values())))

    def _save(self) -> None:
        if self.solver.checkpointer:
            self.solver.checkpointer.save(self.solver)

    def _take(self, index: int, solved: Any) -> None:
        if isinstance(solved, Exception):
            raise solved
        solver, chain = self.solver, self._chains[index]
        solver.iterations += solved.iterations
        self._solved += len(solved.rows)
        solver.warn(solved.warnings)
        self._rows |= zip(chain.problems, solved.rows, strict=False)
        if chain.on_end:
            chain.on_end(solved.start)
        if missing := list(chain.problems)[len(solved.rows) :]:
            halt = unconverged(missing[0], solved.residual, solver.problem.settings.max_iterations)
            self._keep(0)
            failed = {"failed": {"why": str(halt), "limits": self._limits}}
            solver.progress = replace(solver.progress, values=solver.progress.values | failed)
            raise halt

    @property
    def _limits(self) -> list[float]:
        settings = self.solver.problem.settings
        return [settings.tolerance, settings.max_iterations]

    def _keep(self, first: int) -> None:
        """Puts the waiting rows from this number on into the progress."""
        progress = self.solver.progress
        arrays = {name: values for name, values in progress.arrays.items() if not name.startswith(AHEAD)}
        rows = [row | {"number": number} for number, row in self._rows.items() if number >= first]
        arrays |= {AHEAD + name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
        self.solver.progress = replace(progress, arrays=arrays)
