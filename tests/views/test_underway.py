import io
import sys
from dataclasses import replace
from typing import get_args

import pytest

import dasksparc
from dasksparc.checkpoint.store import Store
from dasksparc.cli import terminal
from dasksparc.cli.terminal import Terminal
from dasksparc.cluster import progress
from dasksparc.events import Event, Finished, Notice, Underway
from dasksparc.views.history import Board
from dasksparc.views.publisher import Publisher
from dasksparc.views.underway import describe

WORK = Underway(7, 1, "filter", 12, 30, 25.2, 600.0, True, 0.04)


@pytest.mark.parametrize("changes, text", [
    ({}, "Iteration 7: filter 12/30, 25 s so far, about 10 min left"),
    ({"passes": 2}, "Iteration 7, pass 2: filter 12/30, 25 s so far, about 10 min left in this pass"),
    ({"iteration": 1, "whole": False, "left": 3.8},
     "Iteration 1, pass 1: filter 12/30, 25 s so far, at least 4 s left in this pass"),
    ({"passes": None, "phase": "potential"}, "Iteration 7: potential 12/30, 25 s so far"),
    ({"iteration": None, "passes": None, "phase": "forces", "left": None}, "Forces 12/30, 25 s so far"),
])
def test_the_words_promise_no_more_than_is_known(changes, text):
    assert describe(replace(WORK, **changes)) == text


def test_a_terminal_has_one_line_that_fits_and_leaves_no_trace(monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return True

        @property
        def lines(self):
            lines = []
            for written in self.getvalue().split("\n"):
                line = ""
                for part in written.split("\r"):
                    line = part + line[len(part) :]
                lines.append(line.rstrip())
            return lines

    monkeypatch.setattr(sys, "stdout", screen := Screen())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "50")
    listener = Terminal()
    listener.show_underway(WORK)
    assert screen.lines == [describe(WORK)[:49].rstrip()]
    listener.show_underway(replace(WORK, left=None))
    assert screen.lines == ["Iteration 7: filter 12/30, 25 s so far"]
    listener(Notice("note", "Saved."))
    listener.show_underway(WORK)
    listener.show_underway(None)
    Terminal(quiet=True).show_underway(WORK)
    assert screen.lines == ["Saved.", ""]


def test_a_log_gets_whole_lines_ever_more_rarely(monkeypatch, capsys):
    listener, printed = Terminal(), []
    with monkeypatch.context() as patch:
        for second in range(1, 1000):
            patch.setattr(terminal, "time", type("Clock", (), {"monotonic": lambda now=second: now}))
            listener.show_underway(WORK if second % 7 else None)
            if out := capsys.readouterr().out:
                assert out == f"    ... {describe(WORK)}\n"
                printed.append(second)
    assert printed == [1, 11, 31, 71, 151, 311, 611, 911]


@pytest.mark.filterwarnings("ignore:The density reaches the box's edge")
def test_a_run_shows_its_progress_but_neither_callbacks_nor_the_journal_get_it(client, water, tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "INTERVAL", 0)
    shown, told = [], []
    monkeypatch.setattr(Publisher, "show_underway", lambda self, work: shown.append(work))
    result = dasksparc.ground_state(water, client=client, callback=told.append, checkpoint=tmp_path / "run.zarr",
                                    spacing=0.5, vacuum=5.0, tolerance=1e-2)
    passes = {(work.iteration, work.passes) for work in shown if work and work.passes}
    assert passes >= {(1, 2), *((number + 1, 1) for number in range(result.scf_iterations))}
    assert any(work and work.iteration is None and work.phase == "forces" for work in shown) and shown[-1] is None
    assert all(isinstance(event, get_args(Event)) for event in told)
    assert "Underway" not in Store(tmp_path / "run.zarr").journal.read_text()


def test_progress_redraws_no_panel_unless_it_ends_a_wait_for_workers(started):
    board = Board()
    board.post("run", [(1, started), (2, Notice("waiting", "There are no workers yet."))], None)
    edition, run = board.edition, board.runs["run"]
    for when in 3, 4:
        board.post("run", [(when, WORK)], None)
        assert (board.edition, run.waiting, run.heard, run.underway) == (edition + 1, False, when, WORK)
    board.post("run", [(5, Finished("failed"))], None)
    assert run.underway is None
