"""dasksparc relax, md and vibrations"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from cyclopts import Parameter

from dasksparc.cli import CONVERGED, NOT_CONVERGED
from dasksparc.cli.options import Input, Output, Physics, Reading, Where
from dasksparc.cli.session import dry_run, plan, session, write_json
from dasksparc.cli.terminal import LISTED_ATOMS, Terminal, summary
from dasksparc.errors import InputError
from dasksparc.inputs import Job, read_input
from dasksparc.inputs.job import MAX_ATOMS
from dasksparc.motion import Dynamics, Motion, Vibrations, continue_task
from dasksparc.motion.tasks import plan_task, task_settings


@Parameter(name="*", group="Motion")
@dataclass(frozen=True, kw_only=True)
class Moving:
    fix: list[str] | None = None
    """Atoms to hold: indices from 0, ranges and elements, as in 0,4-7,H. They add to the input's."""
    trajectory: Path | None = None
    """An .extxyz or .traj file. Default: NAME.COMMAND.extxyz in this folder."""

    def fixed(self, symbols: list[str]) -> list[int]:
        atoms: list[int] = []
        for word in ",".join(self.fix or []).replace(",", " ").split():
            span = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word)
            if span and int(span[1]) <= int(span[2] or span[1]):
                atoms += range(int(span[1]), int(span[2] or span[1]) + 1)[:MAX_ATOMS + 1]
            elif word.capitalize() in symbols:
                atoms += [atom for atom, symbol in enumerate(symbols) if symbol == word.capitalize()]
            else:
                raise InputError(f"--fix {word} names no atom of this structure. Give indices from 0, ranges or "
                                 f"elements, as in 0,4-7,{symbols[0]}.")
        return atoms


def relax(
    input: Input,
    /,
    *,
    optimizer: str | None = None,
    fmax: float | None = None,
    steps: int | None = None,
    moving: Moving = Moving(),
    reading: Reading = Reading(),
    physics: Physics = Physics(),
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Move the atoms to the nearest minimum of the energy. By default the SCF's tolerance is a tenth of --fmax.

    Parameters
    ----------
    optimizer
        bfgs (default), lbfgs, fire, or cg for Polak-Ribière conjugate gradients.
    fmax
        The largest force that may remain on an atom, in Ha/Bohr. Default: 5e-4.
    steps
        The most geometries to try after the first. Default: 200.
    """
    job = read_input(input, reading.frame, isolate=reading.isolate)
    flags = {"optimizer": optimizer, "fmax": fmax, "steps": steps}
    return perform(job, input, physics, where, output, "relax", flags, moving)


def md(
    input: Input,
    /,
    *,
    steps: int | None = None,
    timestep: float | None = None,
    temperature: float | None = None,
    thermostat: str | None = None,
    damping: float | None = None,
    seed: int | None = None,
    end_temperature: float | None = None,
    ramp_steps: int | None = None,
    moving: Moving = Moving(),
    reading: Reading = Reading(),
    physics: Physics = Physics(),
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Run molecular dynamics. By default the spacing is 0.8 of the usual one, and the SCF's tolerance is 1e-5.

    Parameters
    ----------
    steps
        Default: 100.
    timestep
        In fs. Default: 0.5.
    temperature
        In K: the thermostat's, and that of the first velocities unless the input has momenta. Default: 300.
    thermostat
        none (default: constant energy), langevin, nose-hoover or isokinetic.
    damping
        The thermostat's time constant, in fs. Default: 100.
    seed
        Of the first velocities and Langevin's kicks. Default: 0.
    end_temperature
        In K: the thermostat goes linearly from --temperature to this.
    ramp_steps
        The steps that it takes to get there. Default: --steps.
    """
    job = read_input(input, reading.frame, isolate=reading.isolate)
    flags = {"steps": steps, "timestep": timestep, "temperature": temperature, "thermostat": thermostat,
             "damping": damping, "seed": seed, "end_temperature": end_temperature, "ramp_steps": ramp_steps}
    return perform(job, input, physics, where, output, "md", flags, moving)


def vibrations(
    input: Input,
    /,
    *,
    displacement: float | None = None,
    moving: Moving = Moving(),
    reading: Reading = Reading(),
    physics: Physics = Physics(),
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Find the harmonic frequencies and modes of a relaxed structure.

    Parameters
    ----------
    displacement
        Of each coordinate, both ways, in Bohr. Default: 0.02.
    """
    job = read_input(input, reading.frame, isolate=reading.isolate)
    return perform(job, input, physics, where, output, "vibrations", {"displacement": displacement}, moving)


def perform(
    job: Job,
    path: Path,
    physics: Physics,
    where: Where,
    output: Output,
    task: str | None = None,
    flags: dict[str, Any] | None = None,
    moving: Moving = Moving(),
) -> int:
    """Runs a task, by default the one that the input asks for. Flags override the input's choices."""
    task = task or job.task
    choices = dict(job.task_options) if task == job.task else {}
    choices |= {name: value for name, value in (flags or {}).items() if value is not None}
    notes = [f"{path} asks for {job.task}, but the command is {task}."] if job.task not in ("run", task) else []
    settings = task_settings(task, job.atoms, choices, physics.over(job.settings))
    problem, cautions = plan(replace(job, settings=settings, notes=(*job.notes, *notes)), path, Physics(), output)
    fixed = moving.fixed(job.atoms.get_chemical_symbols())
    name = re.sub(r"\.(relax|md|vibrations)(\.\d+)?$", "", path.stem)
    problem, progress = plan_task(task, job.atoms, problem, choices, fixed, moving.trajectory,
                                  Path(f"{name}.{task}.extxyz"))
    file = progress.values["trajectory"]
    if any(other and other.resolve() == Path(file).resolve() for other in (output.json, output.checkpoint)):
        raise InputError(f"{file} would be both the trajectory and another output. Give them different names.")
    if output.dry_run:
        dry_run(problem, where)
        shown = ", ".join(f"{key} {value}" for key, value in progress.options.items() if key != "mark")
        print(f"Task        {task}: {shown}; {progress.arrays['movable'].sum()} free coordinates\n"
              f"Trajectory  {file}")
        return CONVERGED
    with session(problem, cautions, where, output, progress=progress) as solver:
        return conclude(continue_task(solver, file if moving.trajectory else None), output)


def conclude(result: Motion, output: Output) -> int:
    terminal = Terminal(output.quiet)
    if isinstance(result, Vibrations):
        terminal.say(_spectrum(result) if result.converged else "")
    elif isinstance(result, Dynamics):
        terminal.say(_averages(result) if result.steps else "")
    else:
        terminal.say(_structure(result))
    if result.trajectory and result.steps:
        terminal.say(f"\nTrajectory: {result.trajectory}")
    if result.failure:
        terminal.alert(f"NOT CONVERGED. {result.failure}")
    write_json(output.json, result.to_dict())
    return CONVERGED if result.converged else NOT_CONVERGED


def _structure(result: Motion) -> str:
    final, steps = result.final, max(len(result.steps) - 1, 0)
    lines = [
        f"\n{'Relaxed in' if result.converged else 'NOT CONVERGED after'} {steps} steps",
        f"  Force left     {result.largest_force:16.6f} Ha/Bohr, along the free coordinates",
        summary(final).strip().partition("\n")[2],
        "\nPositions (Bohr)",
    ]
    for atom, (x, y, z) in enumerate(final.positions[:LISTED_ATOMS]):
        held = "".join(axis for axis, free in zip("xyz", result.movable[atom], strict=True) if not free)
        lines.append(f"{atom:5d} {final.symbols[atom]:2} {x:12.6f} {y:12.6f} {z:12.6f}{held and '   fixed: ' + held}")
    return "\n".join(lines)


def _averages(result: Dynamics) -> str:
    energies, atoms = result.total_energies, len(result.atoms)
    lines = [
        f"\n{len(energies) - 1} steps, {result.times[-1]:g} fs",
        f"  Temperature    {result.temperatures.mean():.1f} K on average, {result.temperatures[-1]:.1f} K at the end",
        f"  Total energy   {energies[-1]:.8f} Ha at the end",
    ]
    if result.options["thermostat"] == "none":
        lines.append(f"  Conservation   within {np.abs(energies - energies[0]).max() / atoms:.1e} Ha/atom of the start")
    return "\n".join(lines)


def _spectrum(result: Vibrations) -> str:
    lines = ["\nMode   frequency (1/cm)"]
    for mode, frequency in enumerate(result.frequencies):
        lines.append(f"{mode:4d} {abs(frequency):14.1f}{' i' * bool(frequency < 0)}")
    lines.append(f"\nZero-point energy {result.zero_point_energy:.6f} Ha. --json writes the modes.")
    if (result.frequencies < 0).any():
        lines.append("Imaginary frequencies mean a saddle point, or a grid too coarse for so soft a mode.")
    return "\n".join(lines)
