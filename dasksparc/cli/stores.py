"""dasksparc resume and info"""

import os
import shlex
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask.utils import format_bytes

from dasksparc.api.lists import stored_list
from dasksparc.api.resume import stored_plan
from dasksparc.checkpoint.journal import read_journal
from dasksparc.checkpoint.lists import ListStore, holds_list
from dasksparc.checkpoint.lock import live_writer
from dasksparc.checkpoint.snapshot import Snapshot, read_store
from dasksparc.cli import CONVERGED
from dasksparc.cli.lists import perform_list
from dasksparc.cli.options import Output, Store, Where
from dasksparc.cli.session import check_outputs, dry_run, perform_lone
from dasksparc.cli.terminal import Terminal
from dasksparc.errors import InputError
from dasksparc.events import Step
from dasksparc.result import largest_force
from dasksparc.tasks.interface import TASK_LIMITS


def resume(
    store: Store,
    /,
    *,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    steps: int | None = None,
    fmax: float | None = None,
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Go on with the calculation in a store. With --checkpoint NEW, go on there and leave STORE as it is.

    Parameters
    ----------
    tolerance
        A new tolerance for the SCF's relative residual.
    max_iterations
        A new limit for each SCF, counting the iterations already made.
    steps
        A new number of steps in all, for relax, md and neb.
    fmax
        A new bound on the forces for relax and neb, in Ha/Bohr.
    """
    limits: dict[str, Any] = {"tolerance": tolerance, "max_iterations": max_iterations, "steps": steps, "fmax": fmax}
    copy = None if output.dry_run else output.checkpoint
    output = replace(output, checkpoint=copy or store)
    check_outputs(output, [])
    if holds_list(store):
        entries, dos = stored_list(store, copy, **limits)
        return perform_list(entries, where, replace(output, dos=dos or output.dos))
    plan = stored_plan(store, copy, Terminal().alert, **limits)
    if output.dry_run:
        dry_run(plan.problem, where)
        return CONVERGED
    return perform_lone(plan, where, output)


def info(store: Store, /, *, verify: bool = False) -> int:
    """Describe a checkpoint store, also while it is written.

    Parameters
    ----------
    verify
        Also read the orbitals and test their checksums; all else is always tested. Exit with 2 on any damage.
    """
    if holds_list(store):
        _show(_list(ListStore(store)))
        return CONVERGED
    found = read_store(store)
    _show(_calculation(found) | _standing(found, store))
    damage = found.damage + (found.stored_orbitals.faults() if verify and found.stored_orbitals else [])
    for fault in damage:
        Terminal().alert(f"Warning: {fault}.")
    if verify and damage:
        raise InputError(f"{store} is damaged. `dasksparc resume` goes on from what is sound in it.")
    return CONVERGED


def _show(rows: dict[str, str]) -> None:
    Terminal().say("\n".join(f"{label:12}{text}" for label, text in rows.items()))


def _list(found: ListStore) -> dict[str, str]:
    path, entries, keys = found.store.path, found.attributes["entries"], found.keys()
    states = Counter("refused" if key is None else "not done" if not (row := key and found.row(key)) else
                     "converged" if row["values"]["converged"] else "NOT CONVERGED" for key in keys)
    writer, tasks = live_writer(path), dict.fromkeys(entry["task"] for entry in entries if not entry["error"])
    rows = {"Store": str(path), "Task": f"{', '.join(tasks)} for a list of {len(keys)} structures",
            "Status": f"running, as {writer}" if writer else "unfinished" if states["not done"] else "finished",
            "Rows": ", ".join(f"{count} {state}" for state, count in states.items()), "Size": format_bytes(_size(path))}
    if not writer and (states["not done"] or states["NOT CONVERGED"]):
        rows["To go on"] = f"dasksparc resume {shlex.quote(found.store.name)}"
    return rows


def _calculation(found: Snapshot) -> dict[str, str]:
    problem, grid = found.problem, found.problem.grid
    limits = [f"{name} {value}" for name, value in found.progress.options.items() if name in TASK_LIMITS]
    return {
        "Store": str(found.path),
        "System": f"{problem.title + ': ' if problem.title else ''}{problem.formula}, {problem.settings.xc.upper()}, "
                  f"{problem.electrons:g} electrons{', spin-polarised' * (problem.spins == 2)}",
        "Potentials": ", ".join(potential.name for potential in dict.fromkeys(problem.potentials)),
        "Grid": f"{' x '.join(map(str, grid.shape))} nodes, {max(grid.spacing):.4g} Bohr apart",
        "Task": ", ".join([found.progress.task, *limits]),
    }


def _standing(found: Snapshot, store: Path) -> dict[str, str]:
    state, stored = found.state, found.stored_orbitals
    rows = {"Status": f"running, as {found.writer}" if found.writer else str(found.status)}
    if found.ending:
        rows["Status"] = f"unsaved: the run ended ({found.ending}) but could not write that. This is an earlier state."
    if steps := [event for event in read_journal(store) if isinstance(event, Step)]:
        rows["Last step"] = f"{steps[-1].number}, largest force {steps[-1].largest_force:.2e} Ha/Bohr"
    rows["SCF"] = f"no iteration yet{' at this geometry' * bool(found.iterations)}"
    if state.records:
        rows["SCF"] = (f"{len(state.records)} iteration(s), residual {state.residual:.2e}, "
                       f"tolerance {found.problem.settings.tolerance:g}")
        rows["Energy"] = f"{state.records[-1].free_energy:.8f} Ha"
    if state.forces is not None:
        rows["Forces"] = f"largest {largest_force(state.forces - state.forces.mean(axis=0)):.2e} Ha/Bohr"
    rows["Orbitals"] = "not stored"
    if stored:
        age = ", from an earlier iteration" if found.orbitals_lag else ""
        rows["Orbitals"] = f"{stored.shape[1]} states, {stored.dtype}{age}"
    rows["Checkpoint"] = (f"{found.number}, written {found.written.astimezone():%Y-%m-%d %H:%M:%S %Z} "
                          f"by dasksparc {found.written_by}")
    rows["Size"] = format_bytes(_size(found.path))
    if found.status not in ("running", "converged"):
        more = " (with a higher --max-iterations or --steps)" if found.status == "not converged" else ""
        rows["To go on"] = f"dasksparc resume {shlex.quote(str(store))}{more}"
    return rows | {f"Warning {number}": text for number, text in enumerate(found.warnings, 1)}


def _size(folder: Path) -> int:
    size = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # a writer may be removing it
                size += os.path.getsize(os.path.join(parent, name))
    return size
