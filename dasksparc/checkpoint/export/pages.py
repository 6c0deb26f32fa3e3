"""The page for a checkpoint store: followed while a run writes it, or written as a report."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from socket import socket
from typing import Any

import numpy as np
from tornado import web
from tornado.httpserver import HTTPServer

from dasksparc.checkpoint.journal import JournalReader
from dasksparc.checkpoint.lists import ListStore
from dasksparc.checkpoint.snapshot import Snapshot, read_store
from dasksparc.checkpoint.store import Generation, Store, StorePath, generation
from dasksparc.errors import CheckpointError, DaskSparcError, InputError
from dasksparc.events import RESULT, Detail, Event, Iteration, Notice, Started
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.result.ground_state import largest_force, scf_failure
from dasksparc.result.orbitals import labelled, weights_of
from dasksparc.views.field import Field
from dasksparc.views.history import BaseHistory, Board, History, ListHistory, new_history
from dasksparc.views.page import still_page
from dasksparc.views.panels import GROUND_STATE, page_of
from dasksparc.views.results import detail_of
from dasksparc.views.routes import routes

RUN = "store"
LOOK_EVERY = 0.5  # seconds, however many pages are open: the file system may be a shared one
NEARBY = 12  # orbitals on either side of the Fermi level
QUICKLY_PROJECTED = 2**28  # bytes of orbitals; the server answers no page meanwhile


class Follower(JournalReader):
    """Hands each line on to a History, with its time, rather than keeping them all."""

    history: BaseHistory | None = None

    def _take(self, line: bytes) -> None:
        if self._offset == 0:  # also when another run has taken the store's name
            self.history = None
        super()._take(line)

    def _add(self, event: Event, when: float) -> None:
        if self.history:
            self.history.add(event, when, self._offset)
        else:
            self.history = new_history(event, when)

    def _detail(self, detail: Detail) -> None:
        if self.history:
            self.history.add(detail)

    def _rewind(self, place: int) -> None:
        if self.history:
            self.history.rewind(place)


class StoreBoard(Board):
    """It only reads, and only while a page asks."""

    def __init__(self, path: StorePath, orbitals: Sequence[str] | None = None) -> None:
        """`orbitals` are those for a report. A live page is offered the ones near the Fermi level."""
        super().__init__()
        self._orbitals = orbitals
        self.path, self._journal = path, Follower(path)
        self._seen: Generation | None = None
        self._looked = -LOOK_EVERY

    def refresh(self) -> None:
        if time.monotonic() - self._looked < LOOK_EVERY:
            return
        try:
            self.read()
        except (DaskSparcError, OSError) as error:
            self.remark = str(error)
            self.edition += 1
        self._looked = time.monotonic()

    def read(self) -> None:
        now, before = generation(self.path), self._seen
        if now == before:
            return
        self._seen, known = now, self._journal.history
        self._journal.read()
        history = self._journal.history
        if history:
            self.runs[RUN] = history
        if isinstance(history, ListHistory):
            self.remark, history.outcome = "", history.outcome or (None if now.live else "killed")
            history.stored = partial(_stored_row, cache(partial(ListStore, self.path)), history)
        elif not before or history is not known or (now.checkpoint, now.live) != (before.checkpoint, before.live):
            found = read_store(self.path)
            self.runs[RUN] = history = history if isinstance(history, History) else _without_journal(found)
            self._take(found, history)
        self.edition += 1

    def _take(self, found: Snapshot, history: History) -> None:
        self.remark = f"The store is damaged: {'; '.join(found.damage)}." if found.damage else ""
        if not found.live:
            history.outcome = found.status
        elif history.outcome == "killed":
            history.outcome = None
        state, grid, settings = found.state, found.problem.grid, found.problem.settings
        history.started = replace(history.started, charge=settings.charge or 0.0, field=settings.field,
                                  solvent=settings.solvent)
        if state.density is not None:
            note = "" if found.status == "converged" else f"as stored after {found.iterations} iteration(s)"
            history.show(Field(grid.origin, grid.spacing, state.density), found.problem.positions, note)
        if page_of(found.progress.task) is not GROUND_STATE:
            history.task = found.progress.task
        if not found.live and state.forces is not None and RESULT not in history.details:
            history.add(_result_of(found))
        if not history.cause and found.status == "not converged" and not state.converged(found.problem):
            history.cause = scf_failure(state.residual, len(state.records))
        self._take_orbitals(found, history)

    def _take_orbitals(self, found: Snapshot, history: History) -> None:
        orbitals, filling, history.orbitals = found.orbitals, found.state.subspace.filling, {}
        if orbitals is None or filling is None or found.orbitals_lag:
            if self._orbitals:
                raise InputError(f"{found.path} does not hold the orbitals of its last iteration. Drop --orbitals.")
            return
        nearby = NEARBY if self._orbitals is None else 1
        try:
            history.orbitals = labelled(orbitals, filling.occupations, self._orbitals or (), nearby)
            if self._orbitals is not None:  # now, while a writer has not yet replaced them
                history.orbitals = {name: partial(np.asarray, read()) for name, read in history.orbitals.items()}
            affordable = self._orbitals is not None or orbitals.nbytes < QUICKLY_PROJECTED
            if found.status == "converged" and not history.task and affordable:
                history.weights = weights_of(orbitals, found.problem)
        except CheckpointError as error:
            self.remark, history.orbitals = f"{self.remark} {error}".strip(), {}


def _stored_row(opened: Callable[[], ListStore], history: ListHistory, index: int) -> dict[str, Any] | None:
    store = opened()
    key = history.keys.get(index) or next(iter(store.attributes["keys"][index:]), None)
    return row["values"] if key and history.rows[index].get("formula") and (row := store.row(key)) else None


def _result_of(found: Snapshot) -> Detail:
    """For a store whose journal does not have it."""
    values, arrays, forces = found.result().to_dict(), found.progress.arrays, np.asarray(found.state.forces)
    if "movable" in arrays and (constraints := Constraints.from_arrays(arrays)):
        values |= {"forces_ha_bohr": forces.tolist(), "movable": constraints.movable.tolist(),
                   "largest_force_ha_bohr": largest_force(constraints.project(forces))}
    return detail_of(values)


def _without_journal(found: Snapshot) -> History:
    """What the checkpoint alone can tell: before the run's first word, or if the journal was left behind."""
    problem, state, grid = found.problem, found.state, found.problem.grid
    history = History(Started(
        problem.title or problem.formula, problem.symbols, problem.positions, grid.origin, grid.spacing, grid.shape,
        problem.electrons, problem.spins, problem.states, problem.settings.xc, problem.settings.tolerance,
    ))
    levels, filling = state.subspace.levels, state.subspace.filling
    if levels is not None and filling:
        for number, record in enumerate(state.records, 1):
            history.add(Iteration(
                number, record.free_energy, record.residual, state.converged(problem), filling.moment,
                filling.fermi_level, levels, filling.occupations, np.empty(0), problem.positions, 0.0, {}, (),
            ))
    for text in found.warnings:
        history.add(Notice("warning", text))
    return history


def report(path: StorePath, orbitals: Sequence[str] = ()) -> str:
    Store(path).check_ours()
    board = StoreBoard(path, orbitals)
    board.read()
    return still_page(board.runs[RUN], remark=board.remark)


def open_board(path: StorePath) -> StoreBoard:
    """A store that does not exist yet is waited for, since its job may still be in the queue."""
    Store(path).check_ours()
    board = StoreBoard(path)
    board.refresh()
    return board


async def serve(board: Board, sockets: list[socket], ready: Callable[[], object]) -> None:
    """Until it is cancelled."""
    home = "/", web.RedirectHandler, {"url": "scf", "permanent": False}
    server = HTTPServer(web.Application([*routes(board), home], log_function=lambda handler: None))
    server.add_sockets(sockets)
    try:
        ready()
        await asyncio.Event().wait()
    finally:
        server.stop()
        await server.close_all_connections()
