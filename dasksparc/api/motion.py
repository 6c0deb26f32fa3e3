"""Relaxation, dynamics and vibrations, as Python users call them."""

import os
from collections.abc import Iterable
from typing import Any

from ase import Atoms

from dasksparc.api.session import RunOptions, running
from dasksparc.model.prepare import prepare
from dasksparc.motion.results import Dynamics, Relaxation, Vibrations
from dasksparc.motion.tasks import continue_task, plan_task, task_settings

FileName = str | os.PathLike[str]


def relax(
    atoms: Atoms,
    *,
    optimizer: str | None = None,
    fmax: float | None = None,
    steps: int | None = None,
    fix: Iterable[int] = (),
    trajectory: FileName | None = None,
    **keywords: Any,
) -> Relaxation:
    """The nearest minimum of the free energy. `atoms` stays as it is; the result's `atoms` is the relaxed structure.

    `optimizer` is bfgs (default), lbfgs, fire or cg. It ends when no atom's force exceeds `fmax` (5e-4 Ha/Bohr), or
    unconverged after `steps` (200). `fix` holds atoms by their index, as do ASE's FixAtoms and FixCartesian.
    Other keywords are those of `ground_state`.
    """
    return _perform("relax", atoms, {"optimizer": optimizer, "fmax": fmax, "steps": steps}, fix, trajectory, keywords)


def md(
    atoms: Atoms,
    *,
    steps: int | None = None,
    timestep: float | None = None,
    temperature: float | None = None,
    thermostat: str | None = None,
    damping: float | None = None,
    seed: int | None = None,
    end_temperature: float | None = None,
    ramp_steps: int | None = None,
    fix: Iterable[int] = (),
    trajectory: FileName | None = None,
    **keywords: Any,
) -> Dynamics:
    """`steps` (100) steps of `timestep` (0.5 fs), from the atoms' momenta or from ones drawn at `temperature` (300 K).

    `thermostat` is none (default), langevin, nose-hoover or isokinetic, and `damping` (100 fs) is its time constant.
    Its temperature goes linearly to `end_temperature`, if that is given, over `ramp_steps` (all the steps).
    Other keywords are those of `relax` and `ground_state`.
    """
    choices = {"steps": steps, "timestep": timestep, "temperature": temperature, "thermostat": thermostat,
               "damping": damping, "seed": seed, "end_temperature": end_temperature, "ramp_steps": ramp_steps}
    return _perform("md", atoms, choices, fix, trajectory, keywords)


def vibrations(
    atoms: Atoms,
    *,
    displacement: float | None = None,
    fix: Iterable[int] = (),
    trajectory: FileName | None = None,
    **keywords: Any,
) -> Vibrations:
    """Harmonic frequencies and modes of a relaxed structure, from moves of ±`displacement` (0.02 Bohr).

    Other keywords are those of `relax` and `ground_state`.
    """
    return _perform("vibrations", atoms, {"displacement": displacement}, fix, trajectory, keywords)


def _perform(
    task: str,
    atoms: Atoms,
    choices: dict[str, Any],
    fix: Iterable[int],
    trajectory: FileName | None,
    keywords: dict[str, Any],
) -> Any:
    options, settings = RunOptions.split(keywords)
    problem, cautions = prepare(atoms, task_settings(task, atoms, choices, settings))
    problem, progress = plan_task(task, atoms, problem, choices, fix, trajectory)
    with running(problem, cautions, options, progress) as solver:
        return continue_task(solver, progress.values["trajectory"])
