"""The tasks with several geometries, as Python users call them."""

import os
from collections.abc import Iterable
from typing import Any

from ase import Atoms

from dasksparc.api.session import RunOptions, running
from dasksparc.checkpoint.defaults import with_stored_potentials
from dasksparc.motion import Dynamics, Polarizability, ReactionPath, Relaxation, Vibrations
from dasksparc.motion.tasks import continue_task, plan_task, with_defaults
from dasksparc.physics.model.prepare import prepare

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

    `optimizer` is internal (default), bfgs, lbfgs, fire or cg. It ends when no atom's force exceeds `fmax` (3e-5
    Ha/Bohr at normal accuracy), or unconverged after `steps` (200). The paper's discretisation has bfgs and 5e-4.
    `fix` holds atoms by their index, as do ASE's FixAtoms and FixCartesian.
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
    temperature: float | None = None,
    pressure: float | None = None,
    symmetry_number: int | None = None,
    fix: Iterable[int] = (),
    trajectory: FileName | None = None,
    **keywords: Any,
) -> Vibrations:
    """A relaxed structure's harmonic modes and infrared intensities, from moves of ±`displacement` (0.02 Bohr).

    Its thermochemistry is at `temperature` (298.15 K) and `pressure` (1 bar), with the `symmetry_number` found from
    the structure if none is given. Other keywords are those of `relax` and `ground_state`.
    """
    conditions = {"temperature": temperature, "pressure": pressure, "symmetry_number": symmetry_number}
    return _perform("vibrations", atoms, {"displacement": displacement}, fix, trajectory, keywords,
                    conditions=conditions)


def polarizability(atoms: Atoms, *, field_step: float | None = None, **keywords: Any) -> Polarizability:
    """The static polarizability, from fields of ±`field_step` (0.001 Ha/(e Bohr)) along each axis.

    Other keywords are those of `ground_state`. By default the box has more vacuum than there.
    """
    return _perform("polarizability", atoms, {"field_step": field_step}, (), None, keywords)


def neb(
    start: Atoms,
    end: Atoms,
    *,
    images: int | None = None,
    fmax: float | None = None,
    steps: int | None = None,
    fix: Iterable[int] = (),
    trajectory: FileName | None = None,
    **keywords: Any,
) -> ReactionPath:
    """The barrier and the saddle point between two relaxed structures that have the same atoms in the same order.

    A climbing-image band of `images` (5) between them ends when none of its forces exceeds `fmax` (5e-4 Ha/Bohr), or
    unconverged after `steps` (100). Other keywords are those of `relax` and `ground_state`.
    """
    choices = {"images": images, "fmax": fmax, "steps": steps}
    return _perform("neb", start, choices, fix, trajectory, keywords, end=end)


def _perform(
    task: str,
    atoms: Atoms,
    choices: dict[str, Any],
    fix: Iterable[int],
    trajectory: FileName | None,
    keywords: dict[str, Any],
    **more: Any,
) -> Any:
    options, settings = RunOptions.split(keywords)
    choices, settings = with_defaults(task, atoms, choices, settings, options.checkpoint)
    problem, cautions = prepare(atoms, settings)
    problem = with_stored_potentials(options.checkpoint, problem)
    problem, progress = plan_task(task, atoms, problem, choices, fix, trajectory, **more)
    with running(problem, cautions, options, progress) as solver:
        return continue_task(solver, **progress.values)
