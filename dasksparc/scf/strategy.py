"""How the SCF gets from one input to the next.

A closed shell with a gap needs only Anderson's method. An SCF is difficult if its frontier levels are close, or if it
stalls. Its occupations are then damped (`frontier`), and its steps kept short and downhill. Where the state is in
doubt, it is tested (`stability`).
"""

from dataclasses import dataclass, replace

import numpy as np

from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.occupations import gap
from dasksparc.scf.eigensolver import Subspace
from dasksparc.scf.mixing import Anderson, MixingHistory, downhill, least_squares
from dasksparc.scf.preconditioner import INSULATOR_FLOOR

SMALL_MOLECULE = 12  # atoms; in a larger cluster, degenerate levels may well stay equally filled
CLOSE = 0.03  # Ha: a gap within one spin, below which the occupations need damping
LINEAR = 2e-3  # the residual from which on a test of stability holds
LONG_HISTORY, SETTLED = 24, 3e-4  # steps, and the residual below which so many still describe the present
DRAG, MOST_DRAG = 40.0, 0.15  # for each unit of the residual, so that the last steps are Anderson's own
QUICK = 12  # iterations


@dataclass(frozen=True)
class IterationRecord:
    free_energy: float
    residual: float
    treatment: str = "plain"  # or "damped"; "descent" if it found a way down. Old stores have others.
    shortcuts: tuple[str, ...] | None = None  # in the arithmetic of its last pass; None if a store does not say
    tested: bool = False  # whether it looked for a way down


Records = tuple[IterationRecord, ...]


def mixer_of(problem: Problem) -> Anderson:
    settings = problem.settings
    assert settings.mixing_weight and settings.mixing_history and settings.screening is not None
    return Anderson(problem.grid, settings.mixing_weight, settings.mixing_history, settings.screening, problem.spins)


def difficult(records: Records) -> bool:
    """Whether the SCF has been treated as such, or has failed to halve its residual in four iterations. That lasts."""
    if records and records[-1].treatment != "plain":
        return True
    residuals = [record.residual for record in records]
    return len(residuals) > 4 and min(residuals[-4:]) > min(residuals[:-4]) / 2


def ill_conditioned(records: Records, subspace: Subspace) -> bool:
    """Whether a difficult SCF needs sharper orbitals: its levels are partly filled, or it has taken long."""
    return difficult(records) and (len(records) > QUICK or _partly_filled(subspace))


def _partly_filled(subspace: Subspace) -> bool:
    return subspace.filling is not None and subspace.filling.partly_filled(0.01)


def is_open_shell(problem: Problem, subspace: Subspace) -> bool:
    """Whether a small system, whose electrons are expected to fill whole orbitals, has close frontier levels."""
    assert subspace.filling and subspace.levels is not None
    if problem.settings.mixing_variable != "density" or not _may_polarise(problem, SMALL_MOLECULE):
        return False
    gaps = (gap(levels[None], shares[None] * problem.spins) for levels, shares in
            zip(subspace.levels, subspace.filling.occupations, strict=True))
    return _partly_filled(subspace) or any(own is not None and own < CLOSE for own in gaps)


def _may_polarise(problem: Problem, atoms: float) -> bool:
    """Without spin, only a lone atom's shell is let break its symmetry."""
    return len(problem.symbols) <= (atoms if problem.spins == 2 else 1)


def needs_damping(problem: Problem, records: Records, subspace: Subspace) -> bool:
    return problem.settings.mixing_variable == "density" and (difficult(records) or is_open_shell(problem, subspace))


def needs_test(problem: Problem, records: Records, subspace: Subspace, residual: float, from_atoms: bool) -> bool:
    """Spherical atoms make an open shell share its electrons equally, so that is tested at once. Any state is tested
    once it is nearly self-consistent, and again after each descent."""
    settings = problem.settings
    if settings.stability is False or settings.mixing_variable != "density":
        return False
    if from_atoms:
        return _partly_filled(subspace) and is_open_shell(problem, subspace)
    last = next((record for record in reversed(records) if record.tested), None)
    near = max(LINEAR, settings.tolerance)
    if residual >= near or last and last.treatment != "descent" and last.residual < near:
        return False
    return bool(settings.stability) or _may_polarise(problem, SMALL_MOLECULE if _partly_filled(subspace) else np.inf)


def remember(
    problem: Problem, records: Records, history: MixingHistory | None, field: np.ndarray, residual: np.ndarray,
    change: np.ndarray | None,
) -> MixingHistory:
    """The history with this iteration, which `records` already has. Another treatment is another map to learn."""
    mixer = mixer_of(problem)
    if difficult(records) and records[-1].residual < SETTLED:
        mixer = replace(mixer, depth=max(mixer.depth, LONG_HISTORY))
    if len(records) > 1 and records[-2].treatment != records[-1].treatment:
        history = None
    return mixer.remember(history, field, residual, change)


def step(problem: Problem, records: Records, history: MixingHistory, insulating: bool) -> tuple[np.ndarray, np.ndarray]:
    """The next input, and how much of each past step it takes back."""
    mixer = mixer_of(problem)
    if records[-1].treatment != "plain":
        return downhill(mixer, history, min(DRAG * records[-1].residual, MOST_DRAG))
    if insulating:
        mixer = replace(mixer, floor=INSULATOR_FLOOR)
    gammas = least_squares(history)
    return mixer.next_input(history, gammas, _caution(records)), gammas


def _caution(records: Records) -> float:
    """The share of the mixing weight to use: it halves when the residual grows, and recovers as it falls."""
    caution = 1.0
    for before, after in zip(records, records[1:], strict=False):
        caution = max(caution / 2, 0.125) if after.residual > 1.2 * before.residual else min(1.3 * caution, 1.0)
    return caution
