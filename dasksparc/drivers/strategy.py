"""How the SCF gets from one input to the next.

Closed shells need only Anderson's method. An SCF is stubborn if it has an open shell, or stalls. It then gets
damped occupations (`physics.frontier`), and restrained steps.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dasksparc.drivers.eigensolver import Subspace
from dasksparc.parallel.engine import Engine
from dasksparc.physics import frontier
from dasksparc.physics.mixing import History, best_point, leap, restrained
from dasksparc.physics.problem import Problem

Treatment = Literal["plain", "split", "damped", "leapt"]

SMALL_MOLECULE = 12  # atoms; in a larger cluster, degenerate levels may well stay equally filled
LINEAR = 2e-3  # the residual below which a long history still describes the present
LONG_HISTORY = 24
QUICK = 12  # iterations
PATIENCE = 20  # iterations without headway, after which steps must lead downhill; after as many more, they need not


@dataclass(frozen=True)
class Record:
    free_energy: float
    residual: float
    treatment: Treatment = "plain"


Records = tuple[Record, ...]


def stubborn(records: Records) -> bool:
    """Whether the SCF has an open shell, or has failed to halve its residual in four iterations. That lasts."""
    if records and records[-1].treatment != "plain":
        return True
    residuals = [record.residual for record in records]
    return len(residuals) > 4 and min(residuals[-4:]) > min(residuals[:-4]) / 2


def delicate(records: Records, subspace: Subspace) -> bool:
    """Whether a stubborn SCF needs sharper orbitals: its levels are partly filled, or it has taken long."""
    return stubborn(records) and (len(records) > QUICK or _partly_filled(subspace))


def _partly_filled(subspace: Subspace) -> bool:
    return subspace.filling is not None and subspace.filling.partly_filled(0.01)


def choose_treatment(problem: Problem, records: Records, subspace: Subspace, from_atoms: bool) -> Treatment:
    assert subspace.filling and subspace.levels is not None
    if problem.settings.mixing_variable != "density":
        return "plain"
    atoms, shell = len(problem.symbols), frontier.shared_shell_size(subspace.levels, subspace.filling) * from_atoms
    if shell and atoms == 1 or shell == 2 and problem.spins == 2 and atoms <= SMALL_MOLECULE:
        return "split"
    return "damped" if stubborn(records) or _lone_atom(problem) else "plain"


def treated(
    engine: Engine, treatment: Treatment, subspace: Subspace, field: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The input and the residual that the mixer should see."""
    problem, levels, filling = engine.problem, subspace.levels, subspace.filling
    assert levels is not None and filling
    if treatment == "plain":
        return field, residual
    lone = _lone_atom(problem)
    if (chosen := frontier.near_fermi_level(levels, filling)).any():
        shell = frontier.frontier(levels, filling, problem.smearing, chosen)
        split = None if treatment != "split" else "axial" if lone else "rhombic"
        residual = residual + engine.frontier_change(shell, subspace.orbitals, residual, split)
    if lone:  # else its open shell would turn almost freely
        return frontier.symmetrised(field, problem.spins == 2), frontier.symmetrised(residual, problem.spins == 2)
    return field, residual


def remember(
    problem: Problem, records: Records, history: History | None, field: np.ndarray, residual: np.ndarray
) -> History:
    """The history with this iteration, which `records` already has. Another treatment is another map to learn."""
    mixer = problem.mixer
    if stubborn(records) and records[-1].residual < LINEAR:
        mixer = replace(mixer, depth=max(mixer.depth, LONG_HISTORY))
    if len(records) > 1 and records[-2].treatment != records[-1].treatment:
        history = None
    return mixer.remember(history, field, residual)


def step(
    problem: Problem, records: Records, subspace: Subspace, history: History, foothold: History | None
) -> tuple[np.ndarray, Records, History | None]:
    """The next input, the records with a leap marked, and the point from which the last leap began."""
    if records[-1].treatment == "plain":
        return problem.mixer.next_input(history, _caution(records)), records, foothold
    if _stalled(records) and not _partly_filled(subspace):  # partly filled levels make a long step a wild one
        here = best_point(history)
        return leap(here, foothold), (*records[:-1], replace(records[-1], treatment="leapt")), here
    proposal = problem.mixer.next_input(history)
    choosy = _without_headway(records) // PATIENCE % 2 == 1
    return restrained(history, proposal, choosy), records, foothold


def _without_headway(records: Records) -> int:
    """The iterations since the residual last fell to half its mark."""
    mark, count = np.inf, 0
    for record in records:
        mark, count = (record.residual, 0) if record.residual < mark / 2 else (mark, count + 1)
    return count


def _lone_atom(problem: Problem) -> bool:
    """Whether there is one atom, at the centre of a cubic grid."""
    grid = problem.grid
    cubic = len(set(grid.shape)) == 1 and np.ptp(grid.spacing) < 1e-12
    return len(problem.symbols) == 1 and bool(cubic and abs(problem.positions - grid.centre).max() < 1e-9)


def _stalled(records: Records) -> bool:
    recent = records[-4:]
    residuals = [record.residual for record in recent[-3:]]
    return (len(recent) == 4 and all(record.treatment == "damped" for record in recent)
            and max(residuals) < min(1.3 * min(residuals), LINEAR))


def _caution(records: Records) -> float:
    """The share of the mixing weight to use: it halves when the residual grows, and recovers as it falls."""
    caution = 1.0
    for before, after in zip(records, records[1:], strict=False):
        caution = max(caution / 2, 0.125) if after.residual > 1.2 * before.residual else min(1.3 * caution, 1.0)
    return caution
