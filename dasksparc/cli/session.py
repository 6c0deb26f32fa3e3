"""From flags to a solver on its workers, and from its result to files."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from textwrap import indent
from typing import Any

from distributed import Client

from dasksparc.api.session import RunOptions, Workers, carry_out, running, start_allocation
from dasksparc.cli import CONVERGED, NOT_CONVERGED
from dasksparc.cli.options import Output, Where
from dasksparc.cli.terminal import Terminal, characters, describe_plan
from dasksparc.cluster.calls import SchedulerCalls
from dasksparc.cluster.connection import local_client, local_shape, remote_client
from dasksparc.errors import InputError
from dasksparc.events import Listener
from dasksparc.graphs.memory import check_fits, estimate
from dasksparc.inputs.job import TITLE
from dasksparc.outputs import KINDS, check_output, write_output
from dasksparc.physics.model.problem import Problem
from dasksparc.result.table import Row, Table
from dasksparc.tasks.catalogue import task_named
from dasksparc.tasks.interface import Plan, given
from dasksparc.views.address import listening_address


def dry_run(problem: Problem, where: Where) -> None:
    shape = _shape(where)
    if shape is None:
        with start_client(where) as client:
            workers = list(SchedulerCalls(client, Terminal(), 0).ask("identity", n_workers=-1)["workers"].values())
        if not workers:
            raise InputError(f"The scheduler at {where.scheduler} has no workers to plan for. Start some first.")
        shape = len(workers), max(w["nthreads"] for w in workers), min(w["memory_limit"] for w in workers)
    say = Terminal().say
    say(describe_plan(problem, shape, estimate(problem, shape[0], shape[1], limit=shape[2])))
    if where.cluster:
        from dasksparc.cluster.batch import job_script

        say(f"\nEach job's script, with capitals for what is only known at the start:\n{job_script(where.cluster)}")
    check_fits(problem, *shape, with_client=not (where.cluster or where.scheduler))


class CommandOptions(RunOptions):
    """The terminal is the callback, and prints the warnings itself."""

    @property
    def listeners(self) -> list[Listener]:
        return [self.callback] if self.callback else []


def run_options(where: Where, output: Output, terminal: Terminal) -> RunOptions:
    """The workers and the store that the flags name."""

    def check(problem: Problem) -> None:
        if shape := _shape(where):
            check_fits(problem, *shape, with_client=not where.cluster)

    return CommandOptions(client=Workers(lambda: start_client(where), check), callback=terminal,
                          checkpoint=output.checkpoint, checkpoint_every=output.checkpoint_every,
                          worker_timeout=where.worker_timeout)


def perform_lone(plan: Plan, where: Where, output: Output, files: dict[str, Path] | None = None) -> int:
    """`files` are the task's own outputs. All are written while the workers still hold the orbitals."""
    task, terminal = task_named(plan.progress.task), Terminal(output.quiet)
    with running(plan.problem, plan.cautions, run_options(where, output, terminal), plan.progress,
                 plan.found) as solver:
        result = carry_out(solver, **plan.overrides)
        terminal.say(task.summary(result))
        ground = result if task.single_scf else result.final
        if output.dos:
            terminal.say(characters(ground))
        fitted = {"esp_charges_e": ground.esp_charges.tolist()} if output.esp_charges else {}
        for charges in fitted.values():
            terminal.say("\nCharges fitted to the electrostatic potential (e)\n" + "\n".join(
                f"{atom:5d} {ground.symbols[atom]:2} {charge:12.4f}" for atom, charge in enumerate(charges)))
        if task.moves_atoms and result.trajectory and result.steps:
            terminal.say(f"\nTrajectory: {result.trajectory}")
        if not result.converged:
            terminal.alert(task.complaint(result))
        if output.json or output.csv or output.methods:
            values = result.to_dict(output.dos) | fitted | {TITLE: solver.progress.values.get(TITLE)}
            write_outputs(output, Table(task.name, (Row(values["title"], values),)), values)
        if not result.converged:
            return NOT_CONVERGED
        for flag, path in (files or {}).items():
            _write(path, flag, partial(task.output, flag, result))
            terminal.say(f"{flag.capitalize()}: {path}")
        return CONVERGED


def _shape(where: Where) -> tuple[int, int, int] | None:
    """The workers, their threads and their bytes, where those are known in advance."""
    if where.cluster:
        from dasksparc.cluster.batch import worker_shape

        return worker_shape(where.cluster)
    if where.allocation:
        from dasksparc.cluster.batch.nodes import allocation_shape

        return allocation_shape()
    return None if where.scheduler else local_shape(where.workers, where.threads)


def start_client(where: Where) -> AbstractContextManager[Client]:
    if where.cluster:
        from dasksparc.cluster.batch import start_cluster

        return start_cluster(where.cluster)
    if where.allocation:
        return start_allocation(where.interface, where.dashboard_address)
    if where.scheduler:
        return remote_client(where.scheduler)
    return local_client(where.workers, where.threads, listening_address(where.dashboard_address))


def check_outputs(output: Output, inputs: Sequence[Path], **more: Path | None) -> None:
    files = given({"json": output.json, "csv": output.csv, "methods": output.methods, **more})
    names = [path.resolve() for path in (*files.values(), output.checkpoint) if path]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"{twice} would be two outputs at once. Give them different names.")
    for flag, file in files.items():
        for path in inputs if file.exists() else ():
            if os.path.exists(path) and file.samefile(path):
                raise InputError(f"--{flag} would overwrite the input, {path}. Give it another name.")
        if flag in KINDS:
            check_output(file, flag)


def write_outputs(output: Output, table: Table, whole: dict[str, Any] | None = None) -> None:
    """The JSON is the list of the table's rows, unless one object stands for the whole."""
    try:
        if output.json:
            _write(output.json, "json", lambda: _listed(table) if whole is None else json.dumps(whole, indent=1) + "\n")
    finally:
        if output.csv:
            _write(output.csv, "csv", table.to_csv)
    if output.methods and any("symbols" in row.values for row in table):
        _write(output.methods, "methods", table.methods)


def _listed(table: Table) -> Iterator[str]:
    yield "["
    for place, row in enumerate(table):
        yield "," * (place > 0) + "\n" + indent(json.dumps(row.to_dict(), indent=1), " ")
    yield "\n]\n"


def _write(path: Path, kind: str, make: Callable[[], Iterable[str]]) -> None:
    """If the file cannot be written after all, the results go to the terminal rather than nowhere."""
    try:
        write_output(path, kind, make())
    except InputError as error:
        Terminal().say("".join(make()))
        raise InputError(f"{error} Its content is printed above.") from None
