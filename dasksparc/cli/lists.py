"""A command with several inputs, or with every frame of one: its table and its exit code."""

from collections.abc import Sequence
from typing import Any

from ase.units import Hartree, kcal, mol

from dasksparc.api.list_run import ListRun
from dasksparc.api.lists import run_list
from dasksparc.api.spins import outcome
from dasksparc.cli import BAD_INPUT, CONVERGED, FAULT, NOT_CONVERGED
from dasksparc.cli.options import Output, Where
from dasksparc.cli.session import run_options, write_outputs
from dasksparc.cli.terminal import Terminal
from dasksparc.errors import InputError
from dasksparc.events import Event, ListStarted, RowFinished
from dasksparc.result.spins import LowestSpin
from dasksparc.result.table import Table
from dasksparc.tasks.interface import ListItem
from dasksparc.version import __version__
from dasksparc.views.table import headings, status_of, texts


def perform_list(entries: Sequence[ListItem], where: Where, output: Output) -> int:
    if output.esp_charges:
        raise InputError("--esp-charges needs the density, which a list's rows lack. Run each structure alone.")
    if output.dry_run:
        return _dry_run(entries, output)
    terminal = ListTerminal(output.quiet)
    table = run_list(entries, run_options(where, output, terminal), output.dos)
    terminal.say(f"\n{tabulated([row.cells() for row in table])}")
    if isinstance(lowest := outcome(entries, table), LowestSpin):
        terminal.say(_comparison(lowest))
        if lowest.failure:
            terminal.alert(f"NOT CONVERGED. {lowest.failure}")
        write_outputs(output, table, lowest.to_dict())
        return _exit_code(table)
    if table.shortfall:
        terminal.alert(f"Of {len(table)} structures: {table.shortfall}.")
    write_outputs(output, table)
    return _exit_code(table)


def _comparison(lowest: LowestSpin) -> str:
    lines = ["\nSpin  Multiplicity  Above the lowest (kcal/mol)"]
    for entry in lowest["spins"]:
        above = "" if entry["above_lowest_ha"] is None else f"{entry['above_lowest_ha'] * Hartree / (kcal / mol):.2f}"
        lines.append(f"{entry['spin']:4g}{entry['multiplicity']:14g}{above:>29}"
                     f"{'' if entry['converged'] else '  NOT CONVERGED'}")
    if any(row.converged for row in lowest.table):
        lines.append(f"\nThe lowest{'' if lowest.converged else ' that converged'} is spin {lowest.spin:g} "
                     f"(multiplicity {lowest.spin + 1:g}), with an energy of {lowest.free_energy:.8f} Ha.")
    return "\n".join(lines)


def _exit_code(table: Table) -> int:
    errors = {row.error for row in table}
    if table.converged:
        return CONVERGED
    return BAD_INPUT if "input" in errors else FAULT if "fault" in errors else NOT_CONVERGED


def _dry_run(entries: Sequence[ListItem], output: Output) -> int:
    terminal, code = Terminal(), CONVERGED
    for each in ListRun(entries, output.checkpoint, [], output.dos).all_planned():
        request = each.request
        for note in request.notes:
            terminal.say(f"Note: {note}")
        if each.plan:
            problem = each.plan.problem
            terminal.say(f"{request.name}: {request.task} of {problem.formula}, "
                         f"{' x '.join(map(str, problem.grid.shape))} nodes, "
                         f"{problem.states} states{'; in the store' * bool(each.row)}")
            for caution in each.plan.cautions:
                terminal.alert(f"Warning: {request.name}: {caution}")
        elif each.row:
            terminal.say(f"{request.name}: {each.row.failure}")
            code = BAD_INPUT
    return code


class ListTerminal(Terminal):
    """A line for each row as it ends."""

    def __call__(self, event: Event) -> None:
        match event:
            case ListStarted():
                self.count, self.done = len(event.names), 0
                self.say(f"dasksparc {__version__}\n{self.count} structures, side by side")
            case RowFinished(cells=cells):
                self.done += 1
                head = f"[{self.done:{len(str(self.count))}d}/{self.count}] {cells['input']}"
                if cells["converged"]:
                    self.say(f"{head}: {cells['free_energy_ha']:.8f} Ha")
                else:
                    self.alert(f"{head}: {status_of(cells)}. {cells['failure']}")
                if cells["warnings"]:
                    self.alert(f"Warning: {cells['input']}: {cells['warnings']}")
            case _:
                super().__call__(event)


def tabulated(rows: list[dict[str, Any]]) -> str:
    names = headings(rows)
    lines = [list(names.values()), *(texts(row, names) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(text.ljust(width) if place < 3 + ("title" in names) else text.rjust(width)
                               for place, (text, width) in enumerate(zip(line, widths, strict=True))).rstrip()
                     for line in lines)
