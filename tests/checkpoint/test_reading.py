"""What a reader gets, with dasksparc or without it, and while a run writes."""

import re
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dasksparc
from dasksparc.checkpoint import JournalReader, generation, read_journal, read_store
from dasksparc.checkpoint.journal import JournalWriter
from dasksparc.cli import execute
from dasksparc.errors import CheckpointError
from dasksparc.events import Finished, Iteration, Notice, Step


def test_the_manuals_recipe_opens_a_store_with_plain_xarray_also_after_a_kill(whole, tmp_path, monkeypatch):
    store = shutil.copytree(whole.store, tmp_path / "big.zarr")
    shutil.copytree(whole.killed / "checkpoints/00000004", store / "checkpoints/partial-0123abcd")
    monkeypatch.chdir(tmp_path)
    manual = (Path(dasksparc.__file__).parents[1] / "docs" / "checkpoints.md").read_text("utf-8")
    exec(re.search(r"Without dasksparc:\s*```python(.*?)```", manual, re.DOTALL)[1], names := {})
    data, orbitals = names["data"], names["psi"]
    assert data.density.dims == ("spin", "x", "y", "z") and data.x.units == "bohr" and data.levels.units == "hartree"
    assert np.array_equal(data.density.sum("spin"), whole.result.density.compute())
    assert np.array_equal(data.positions, whole.result.positions)
    volume = np.prod([float(data[axis].diff(axis)[0]) for axis in "xyz"])
    assert float(data.density.sum()) * volume == pytest.approx(8, abs=1e-4)
    assert np.allclose((orbitals**2).sum(["x", "y", "z"]) * volume, 1, atol=1e-5)
    assert np.array_equal(orbitals, whole.result.orbitals.compute())


def test_the_journal_has_the_events_that_listeners_got(whole):
    journal = read_journal(whole.store)
    events = [event for event in whole.events if getattr(event, "kind", None) != "note"]  # the live page's address
    assert [type(event) for event in journal] == [type(event) for event in events]
    assert journal[-1] == Finished("converged")
    for stored, told in zip(journal, events, strict=True):
        for name in vars(told).keys() - {"density"}:
            assert np.array_equal(getattr(stored, name), getattr(told, name))


def test_a_torn_or_damaged_line_of_the_journal_costs_only_itself(tmp_path):
    path, notes = tmp_path / "journal.jsonl", [Notice("note", text) for text in ("one", "twö\n", "three", "4", "5")]
    writer = JournalWriter(path)
    for note in notes[:4]:
        writer.add(note)
    path.write_bytes(path.read_bytes().replace(b"three", b"threw")[:-9])
    reader = JournalReader(tmp_path)
    assert reader.read() == notes[:2]
    JournalWriter(path).add(notes[4])
    assert reader.read() == [*notes[:2], notes[4]]


def test_ten_thousand_steps_are_each_written_once_and_read_once(tmp_path):
    path, step = tmp_path / "journal.jsonl", Step("md", 0, -1.0, 0.1, np.zeros((3, 3)), 4, 300.0, -0.9)
    writer, reader = JournalWriter(path), JournalReader(tmp_path)
    for number in range(10_000):
        writer.add(replace(step, number=number))
    length, before, events = writer.commit(), path.read_bytes(), reader.read()
    writer.add(replace(step, number=10_000))
    assert path.read_bytes().startswith(before) and reader.read()[0] is events[0] and len(reader.read()) == 10_001
    writer.rewind(length)
    assert [event.number for event in reader.read()] == list(range(10_000))


def test_readers_always_find_a_sound_store_while_a_run_writes(killed, client, listener, capsys):
    done, seen, faults, first = threading.Event(), [], [], read_store(killed)

    def read():
        while not done.wait(0.005):
            try:
                stored = read_store(killed)
                seen.append((generation(killed), stored.status))
                faults.extend(stored.damage)
                assert len([e for e in read_journal(killed) if isinstance(e, Iteration)]) >= len(stored.state.records)
            except Exception as error:
                faults.append(error)

    reader = threading.Thread(target=read)
    reader.start()
    try:
        describe = listener(6, lambda: execute(["info", str(killed), "--verify"]))
        dasksparc.resume(killed, client=client, checkpoint_every=0, callback=describe)
    finally:
        done.set()
        reader.join()
    assert not faults and len({token for token, status in seen if status == "running"}) >= 3
    described = capsys.readouterr().out
    assert "running, as process" in described and "5 iteration(s)" in described and "H2O" in described
    assert generation(killed) == generation(killed) and not generation(killed).live
    with pytest.raises(CheckpointError, match="later checkpoint has replaced them"):
        first.orbitals.compute()
