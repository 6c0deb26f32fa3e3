"""dasksparc run and relax with several inputs, or with every frame of one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dasksparc.api.entries import Entry
from dasksparc.api.lists import Listing, run_list, stored_list
from dasksparc.api.session import RunOptions, Workers
from dasksparc.cli import BAD_INPUT, CONVERGED, FAULT, NOT_CONVERGED
from dasksparc.cli.options import Output, Physics, Reading, Where
from dasksparc.cli.session import check_outputs, start_client, trajectory_name, write_json, write_text
from dasksparc.cli.terminal import Terminal
from dasksparc.errors import InputError
from dasksparc.events import Event, ListStarted, RowFinished
from dasksparc.inputs import Job, read_frames, read_input
from dasksparc.result.table import Table
from dasksparc.settings import Settings
from dasksparc.views.table import headings, texts


def run_inputs(
    paths: Sequence[Path], reading: Reading, physics: Physics, where: Where, output: Output, task: str | None = None,
    flags: dict[str, Any] | None = None, fixed: Callable[[list[str]], list[int]] = lambda symbols: [],
) -> int:
    """Each gets the task, by default the one that its file asks for."""
    check_outputs(output, paths)
    Settings.of(**physics.over({}))  # a mistake that all would share is refused at once
    entries, terminal = [], Terminal(output.quiet)
    for name, stem, job in _jobs(paths, reading):
        try:
            if isinstance(job, InputError):
                raise job
            for note in job.notes:
                terminal.say(f"Note: {note}")
            own = task or job.task
            choices = (job.task_options if own == job.task else {}) | (flags or {})
            entries.append(Entry(name, job.atoms, own, physics.over(job.settings), choices,
                                 fix=tuple(fixed(job.atoms.get_chemical_symbols())),
                                 trajectory=str(trajectory_name(stem, own).absolute())))
        except InputError as error:
            entries.append(Entry(name, error=str(error)))
    return perform_list(entries, where, output)


def _jobs(paths: Sequence[Path], reading: Reading) -> Iterator[tuple[str, str, Job | InputError]]:
    """With the name of each row, and the stem of its files."""
    for path in paths:
        try:
            if reading.all_frames:
                for frame, job in enumerate(read_frames(path, isolate=reading.isolate)):
                    yield f"{path}@{frame}", f"{path.stem}-{frame}", job
            else:
                yield str(path), path.stem, read_input(path, reading.index, isolate=reading.isolate)
        except InputError as error:
            yield str(path), path.stem, error


def perform_list(entries: Sequence[Entry], where: Where, output: Output) -> int:
    if output.dry_run:
        return _dry_run(entries, output)
    options = RunOptions(client=Workers(lambda: None, lambda: start_client(where)), checkpoint=output.checkpoint,
                         checkpoint_every=output.checkpoint_every, worker_timeout=where.worker_timeout)
    table = run_list(entries, options, [Progress(output.quiet)], output.dos)
    terminal = Terminal(output.quiet)
    terminal.say(f"\n{tabulated([row.cells() for row in table])}")
    if failed := sum(not row.converged for row in table):
        terminal.alert(f"{failed} of {len(table)} structures have NOT CONVERGED.")
    try:
        write_json(output.json, table.to_list())
    finally:
        write_text(output.csv, table.to_csv())
    return _exit_code(table)


def _exit_code(table: Table) -> int:
    errors = {row.error for row in table}
    if table.converged:
        return CONVERGED
    return BAD_INPUT if "input" in errors else FAULT if "fault" in errors else NOT_CONVERGED


def _dry_run(entries: Sequence[Entry], output: Output) -> int:
    listing, say = Listing(entries, output.checkpoint, [], output.dos), Terminal().say
    for index, entry in enumerate(entries):
        if plan := listing.plans.get(index):
            problem = plan.problem
            say(f"{entry.name}: {entry.task} of {problem.formula}, {' x '.join(map(str, problem.grid.shape))} nodes, "
                f"{problem.states} states{'; in the store' * (index in listing.rows)}")
        else:
            say(f"{entry.name}: {listing.rows[index].failure}")
    return CONVERGED if len(listing.plans) == len(entries) else BAD_INPUT


class Progress(Terminal):
    """A line for each row as it ends."""

    def __call__(self, event: Event) -> None:
        match event:
            case ListStarted():
                self.count, self.done = len(event.names), 0
                self.say(f"{self.count} structures, side by side")
            case RowFinished(cells=cells):
                self.done += 1
                head = f"[{self.done:{len(str(self.count))}d}/{self.count}] {cells['input']}"
                if cells["converged"]:
                    self.say(f"{head}: {cells['free_energy_ha']:.8f} Ha")
                else:
                    self.alert(f"{head}: NOT CONVERGED. {cells['failure']}")
                if cells["warnings"]:
                    self.alert(f"Warning: {cells['input']}: {cells['warnings']}")
            case _:
                super().__call__(event)


def tabulated(rows: list[dict[str, Any]]) -> str:
    names = headings(rows)
    lines = [list(names.values()), *(texts(row, names) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(text.ljust(width) if place < 3 else text.rjust(width)
                               for place, (text, width) in enumerate(zip(line, widths, strict=True))).rstrip()
                     for line in lines)


def resume_list(store: Path, where: Where, output: Output, **limits: Any) -> int:
    entries, path, dos = stored_list(store, None if output.dry_run else output.checkpoint, **limits)
    return perform_list(entries, where, replace(output, checkpoint=Path(path), dos=dos or output.dos))
