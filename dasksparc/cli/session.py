"""From flags to a solver on its workers, and from its result to files."""

import json
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distributed import Client

from dasksparc.api.session import RunOptions, Workers, running, start_allocation
from dasksparc.checkpoint.defaults import with_stored_defaults, with_stored_potentials
from dasksparc.cli.options import Output, Physics, Where
from dasksparc.cli.terminal import Terminal, describe_plan
from dasksparc.cluster.calls import SchedulerCalls
from dasksparc.cluster.connection import local_client, local_shape, remote_client
from dasksparc.errors import InputError
from dasksparc.events import Notice
from dasksparc.graphs.memory import check_fits, estimate
from dasksparc.inputs import Job
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.result import Result
from dasksparc.result.table import Row, Table
from dasksparc.scf.diagnosis import warnings_before
from dasksparc.scf.solver import Progress, Solver
from dasksparc.views.address import listening_address

if TYPE_CHECKING:
    from dasksparc.checkpoint.snapshot import Snapshot
    from dasksparc.motion import Motion


def plan(job: Job, path: Path, physics: Physics, output: Output) -> tuple[Problem, list[str]]:
    """Everything that can be checked before workers start."""
    check_outputs(output, [path])
    terminal = Terminal(output.quiet)
    for note in job.notes:
        terminal.say(f"Note: {note}")
    settings = with_stored_defaults(output.checkpoint, physics.over(job.settings))
    problem, cautions = prepare(job.atoms, settings, path.stem)
    if output.dry_run:  # else the solver tells them, and keeps them for the result
        for caution in *cautions, *warnings_before(problem):
            terminal(Notice("warning", caution))
    return with_stored_potentials(output.checkpoint, problem), cautions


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


@contextmanager
def session(
    problem: Problem,
    cautions: list[str],
    where: Where,
    output: Output,
    progress: Progress | None = None,
    found: "Snapshot | None" = None,
) -> Iterator[Solver]:
    """`api.running`, on the workers and with the store that the flags name."""

    def check() -> None:
        if shape := _shape(where):
            check_fits(problem, *shape, with_client=not where.cluster)

    options = RunOptions(client=Workers(check, lambda: start_client(where)), checkpoint=output.checkpoint,
                         checkpoint_every=output.checkpoint_every, worker_timeout=where.worker_timeout)
    with running(problem, cautions, options, progress, found, [Terminal(output.quiet)]) as solver:
        yield solver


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


def trajectory_name(stem: str, task: str) -> Path:
    """In this folder. An input that is an earlier task's trajectory passes on its name alone."""
    return Path(re.sub(r"\.(relax|md|vibrations|neb)(\.\d+)?$", "", stem) + f".{task}.extxyz")


def check_outputs(output: Output, inputs: Sequence[Path], **more: Path | None) -> None:
    for flag, file in {"json": output.json, "csv": output.csv, **more}.items():
        check_writable(file)
        for path in inputs:
            if file and file.exists() and os.path.exists(path) and file.samefile(path):
                raise InputError(f"--{flag} would overwrite the input, {path}. Give it another name.")


def check_writable(path: Path | None) -> None:
    if path is None:
        return
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "It is a folder")
        if path.exists():
            if not os.access(path, os.W_OK):
                raise PermissionError(0, "Permission denied")
        else:
            tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name a file in a writable folder.") from None


def write_result(output: Output, result: "Result | Motion") -> None:
    """A lone calculation's files."""
    if output.json or output.csv:
        values = result.to_dict(output.dos)
        try:
            write_json(output.json, values)
        finally:
            if output.csv:
                write_text(output.csv, Table("run", (Row(values["title"], values),)).to_csv())


def write_json(path: Path | None, content: dict[str, Any] | list[dict[str, Any]]) -> None:
    if path is not None:
        write_text(path, json.dumps(content, indent=1) + "\n")


def write_text(path: Path | None, text: str) -> None:
    """If the file cannot be written after all, the results go to the terminal rather than nowhere."""
    if path is None:
        return
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        print(text)
        raise InputError(f"Cannot write {path}: {error.strerror}. Its content is printed above.") from None
