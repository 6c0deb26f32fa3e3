"""How the SCF gets from one input to the next.

Closed shells need only Anderson's method. An SCF is difficult if it has an open shell, or stalls. It then gets
damped occupations (`open_shells`), and steps within a trust radius.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dasksparc.graphs.engine import Engine
from dasksparc.physics.model.problem import Problem
from dasksparc.scf import open_shells
from dasksparc.scf.eigensolver import Subspace
from dasksparc.scf.mixing import Anderson, MixingHistory, best_point, long_step, within_trust_radius

Treatment = Literal["plain", "split", "damped", "long step"]

SMALL_MOLECULE = 12  # atoms; in a larger cluster, degenerate levels may well stay equally filled
LINEAR = 2e-3  # the residual below which a long history still describes the present
LONG_HISTORY = 24
QUICK = 12  # iterations
PATIENCE = 20  # iterations without headway, after which steps must lead downhill; after as many more, they need not


@dataclass(frozen=True)
class IterationRecord:
    free_energy: float
    residual: float
    treatment: Treatment = "plain"
    shortcuts: tuple[str, ...] | None = None  # in the arithmetic of its last pass; None if a store does not say


Records = tuple[IterationRecord, ...]


def mixer_of(problem: Problem) -> Anderson:
    settings = problem.settings
    assert settings.mixing_weight and settings.mixing_history and settings.screening is not None
    return Anderson(problem.grid, settings.mixing_weight, settings.mixing_history, settings.screening, problem.spins)


def difficult(records: Records) -> bool:
    """Whether the SCF has an open shell, or has failed to halve its residual in four iterations. That lasts."""
    if records and records[-1].treatment != "plain":
        return True
    residuals = [record.residual for record in records]
    return len(residuals) > 4 and min(residuals[-4:]) > min(residuals[:-4]) / 2


def ill_conditioned(records: Records, subspace: Subspace) -> bool:
    """Whether a difficult SCF needs sharper orbitals: its levels are partly filled, or it has taken long."""
    return difficult(records) and (len(records) > QUICK or _partly_filled(subspace))


def _partly_filled(subspace: Subspace) -> bool:
    return subspace.filling is not None and subspace.filling.partly_filled(0.01)


def choose_treatment(problem: Problem, records: Records, subspace: Subspace, from_atoms: bool) -> Treatment:
    assert subspace.filling and subspace.levels is not None
    if problem.settings.mixing_variable != "density":
        return "plain"
    atoms, shell = len(problem.symbols), open_shells.shared_shell_size(subspace.levels, subspace.filling) * from_atoms
    if shell and atoms == 1 or shell == 2 and problem.spins == 2 and atoms <= SMALL_MOLECULE:
        return "split"
    if _lone_atom(problem) and problem.spins == 1 and _without_headway(records) >= PATIENCE and _restart(records):
        return "split"  # between its t2g and e_g states the energy has a plateau, so start again from either
    return "damped" if difficult(records) or _lone_atom(problem) else "plain"


def _restart(records: Records) -> str | None:
    """The split that is left to try after these iterations."""
    tried = sum(record.treatment == "split" for record in records[1:])
    return open_shells.CUBIC[tried] if tried < len(open_shells.CUBIC) else None


def treated(
    engine: Engine, records: Records, subspace: Subspace, field: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The input and the residual that the mixer should see, in the last of these iterations."""
    problem, levels, filling, treatment = engine.problem, subspace.levels, subspace.filling, records[-1].treatment
    assert levels is not None and filling
    if treatment == "plain":
        return field, residual
    lone = _lone_atom(problem)
    if (chosen := open_shells.near_fermi_level(levels, filling)).any():
        shell = open_shells.frontier(levels, filling, problem.smearing, chosen)
        first = "axial" if lone else "rhombic"
        split = None if treatment != "split" else _restart(records[:-1]) if records[:-1] else first
        residual = residual.copy()
        own = engine.terms.split(residual)
        more = engine.on_states(subspace.orbitals, shell.states, open_shells.damp, engine.terms, problem.grid, shell,
                                own.fields[: problem.spins].copy(), split)
        own.fields[: problem.spins] += more.fields
        own.matrices[:] += more.matrices
    if lone:  # else its open shell would turn almost freely
        field, residual = (replace(own, fields=open_shells.symmetrised(own.fields, problem.spins == 2)).flat
                           for own in map(engine.terms.split, (field, residual)))
    return field, residual


def remember(
    problem: Problem, records: Records, history: MixingHistory | None, field: np.ndarray, residual: np.ndarray,
    change: np.ndarray | None,
) -> MixingHistory:
    """The history with this iteration, which `records` already has. Another treatment is another map to learn."""
    mixer = mixer_of(problem)
    if difficult(records) and records[-1].residual < LINEAR:
        mixer = replace(mixer, depth=max(mixer.depth, LONG_HISTORY))
    if len(records) > 1 and records[-2].treatment != records[-1].treatment:
        history = None
    return mixer.remember(history, field, residual, change)


def step(
    problem: Problem, records: Records, subspace: Subspace, history: MixingHistory,
    long_step_start: MixingHistory | None,
) -> tuple[np.ndarray, Records, MixingHistory | None]:
    """The next input, the records with a long step marked, and the point from which the last long step began."""
    if records[-1].treatment == "plain":
        return mixer_of(problem).next_input(history, _caution(records)), records, long_step_start
    if _stalled(records) and not _partly_filled(subspace):  # partly filled levels make a long step a wild one
        here = best_point(history)
        return long_step(here, long_step_start), (*records[:-1], replace(records[-1], treatment="long step")), here
    proposal = mixer_of(problem).next_input(history)
    choosy = _without_headway(records) // PATIENCE % 2 == 1
    return within_trust_radius(history, proposal, choosy), records, long_step_start


def _without_headway(records: Records) -> int:
    """The iterations since the residual last fell to half its mark, or the SCF started again."""
    mark, count = np.inf, 0
    for record in records:
        mark, count = (record.residual, 0) if record.residual < mark / 2 else (mark, count + 1)
        if record.treatment == "split" and record is not records[0]:
            mark, count = np.inf, 0
    return count


def _lone_atom(problem: Problem) -> bool:
    """Whether there is one atom, at the centre of a cubic grid, and no field to pull it out of shape."""
    grid = problem.grid
    if problem.settings.field:
        return False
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
