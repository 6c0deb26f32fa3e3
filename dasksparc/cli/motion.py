"""dasksparc relax and md, and what all tasks with several geometries share."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cyclopts import Parameter

from dasksparc.cli import CONVERGED, NOT_CONVERGED
from dasksparc.cli.options import Input, Inputs, Output, Physics, Reading, Where
from dasksparc.cli.session import check_outputs, dry_run, plan, session, trajectory_name, write_result, write_text
from dasksparc.cli.summaries import task_summary
from dasksparc.cli.terminal import Terminal, characters
from dasksparc.errors import InputError
from dasksparc.inputs import Job, read_input
from dasksparc.inputs.job import MAX_ATOMS
from dasksparc.motion import Motion, Vibrations, continue_task
from dasksparc.motion.options import RelaxOptions, given
from dasksparc.motion.tasks import plan_task, with_defaults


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
    inputs: Inputs,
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
        internal (default), bfgs (default for the paper's discretisation), lbfgs, fire or cg.
    fmax
        The largest force that may remain on an atom, in Ha/Bohr. Default: 3e-5 at normal accuracy; 5e-4 for the
        paper's discretisation.
    steps
        The most geometries to try after the first. Default: 200.
    """
    flags = given({"optimizer": optimizer, "fmax": fmax, "steps": steps})
    if len(inputs) > 1 or reading.all_frames:
        from dasksparc.cli.lists import run_inputs

        if moving.trajectory:
            raise InputError("--trajectory names one file, but each input gets its own, NAME.relax.extxyz. Drop it.")
        RelaxOptions.of(**flags)
        return run_inputs(inputs, reading, physics, where, output, "relax", flags, moving.fixed)
    job = read_input(inputs[0], reading.index, isolate=reading.isolate)
    return perform(job, inputs[0], physics, where, output, "relax", flags, moving)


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
    """Run molecular dynamics. By default the SCF's tolerance is 1e-5.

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
    job = read_input(input, reading.index, isolate=reading.isolate)
    flags = {"steps": steps, "timestep": timestep, "temperature": temperature, "thermostat": thermostat,
             "damping": damping, "seed": seed, "end_temperature": end_temperature, "ramp_steps": ramp_steps}
    return perform(job, input, physics, where, output, "md", flags, moving)


def perform(
    job: Job,
    path: Path,
    physics: Physics,
    where: Where,
    output: Output,
    task: str | None = None,
    flags: dict[str, Any] | None = None,
    moving: Moving = Moving(),
    end: tuple[Path, Job] | None = None,
    conditions: dict[str, Any] | None = None,
    modes: Path | None = None,
) -> int:
    """Runs a task, by default the one that the input asks for. Flags override the input's choices."""
    task = task or job.task
    check_outputs(output, [path, *(end or ())[:1]], modes=modes)
    notes = [f"{path} asks for {job.task}, but the command is {task}."] if job.task not in ("run", task) else []
    choices = (job.task_options if task == job.task else {}) | given(flags or {})
    choices, settings = with_defaults(task, job.atoms, choices, physics.over(job.settings), output.checkpoint)
    notes += end[1].notes if end else ()
    problem, cautions = plan(replace(job, settings=settings, notes=(*job.notes, *notes)), path, Physics(), output)
    fixed = moving.fixed(job.atoms.get_chemical_symbols())
    usual = None if task == "polarizability" else trajectory_name(path.stem, task)
    problem, progress = plan_task(task, job.atoms, problem, choices, fixed, moving.trajectory, usual,
                                  end[1].atoms if end else None, conditions)
    file = progress.values["trajectory"]
    files = [Path(name).resolve() for name in (file, modes, output.json, output.csv, output.checkpoint) if name]
    if twice := next((name for name in files if files.count(name) > 1), None):
        raise InputError(f"{twice} would be two outputs at once. Give them different names.")
    if output.dry_run:
        dry_run(problem, where)
        shown = ", ".join(f"{key} {value}" for key, value in progress.options.items() if key != "mark")
        print(f"Task        {task}: {shown}; {progress.arrays['movable'].sum()} free coordinates\n"
              f"Trajectory  {file or 'none'}")
        return CONVERGED
    with session(problem, cautions, where, output, progress=progress) as solver:
        result = continue_task(solver, trajectory=file if moving.trajectory else None,
                               conditions=progress.values.get("conditions"))
        return conclude(result, output, modes)


def conclude(result: Motion, output: Output, modes: Path | None = None) -> int:
    terminal = Terminal(output.quiet)
    terminal.say(task_summary(result))
    if output.dos:
        terminal.say(characters(result.final))
    if result.trajectory and result.steps:
        terminal.say(f"\nTrajectory: {result.trajectory}")
    if result.failure:
        terminal.alert(f"NOT CONVERGED. {result.failure}")
    write_result(output, result)
    if modes and isinstance(result, Vibrations) and result.converged:
        write_text(modes, result.modes_as_xyz())
        terminal.say(f"Modes: {modes}")
    return CONVERGED if result.converged else NOT_CONVERGED
