"""Damaged files, torn writes and full disks."""

import errno
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import dasksparc
from dasksparc.checkpoint import nodes, read_store
from dasksparc.checkpoint.files import flush
from dasksparc.cli import execute
from dasksparc.errors import CheckpointError, InputError


@pytest.fixture
def no_room(monkeypatch):
    """folder -> None. From then on, a chunk below a folder of that name is cut short, as on a full disk."""
    open_file = Path.open

    def fill(folder):
        def open_unless_full(path, mode="r", *arguments, **keywords):
            if mode == "wb" and f"{folder}/" in str(path) and path.name != "zarr.json":
                with open_file(path, mode) as file:
                    file.write(b"half")
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return open_file(path, mode, *arguments, **keywords)

        monkeypatch.setattr(Path, "open", open_unless_full)

    return fill


def test_any_file_that_is_changed_cut_short_or_missing_leads_to_the_previous_checkpoint(killed, flip):
    files = [path for path in (killed / "checkpoints/00000005").rglob("*") if path.is_file()]
    assert len(files) > 30
    for path in files:
        content = path.read_bytes()
        for harm in flip, lambda path: os.truncate(path, path.stat().st_size // 2), os.unlink:
            harm(path)
            stored = read_store(killed)
            assert (stored.number, len(stored.state.records)) == (4, 3) and str(path) in stored.damage[0]
            path.write_bytes(content)
    assert read_store(killed).number == 5


def test_a_sound_chunk_in_the_wrong_place_is_damage(killed):
    shutil.copy(killed / "checkpoints/00000004/density/c.0.0.0.0", killed / "checkpoints/00000005/density")
    assert read_store(killed).number == 4


def test_a_resume_passes_over_damage_says_so_and_mends_the_store(whole, killed, client, flip, listener):
    flip(killed / "checkpoints/00000005/next_input/c.0.0.0.0")
    (killed / "zarr.json").write_text("")
    result = dasksparc.resume(killed, client=client, callback=(events := listener()))
    assert whole.matches(result) and result.scf_iterations == len(result.scf_history) - 3
    assert events.said("next_input/c.0.0.0.0 fails its checksum")
    assert sorted(os.listdir(killed / "checkpoints")) == ["00000004", "00000006", "zarr.json"]
    assert nodes.read_attributes(killed)["version"] == 1


def test_a_store_with_no_sound_checkpoint_is_refused_and_kept(killed, run, flip, contents, no_cluster):
    for path in killed.glob("checkpoints/*/positions/c.0.0"):
        flip(path)
    before = contents(killed)
    with pytest.raises(InputError, match="Every checkpoint .* is damaged.*positions"):
        run(checkpoint=killed, client=None)
    assert contents(killed) == before


@pytest.mark.parametrize("missing", [False, True])
def test_damaged_orbitals_are_found_and_made_anew(whole, killed, client, flip, listener, missing):
    stored = read_store(killed)
    (os.unlink if missing else flip)(stored.stored_orbitals.folder / "orbitals/c.0.2.0.0.0")
    with pytest.raises(CheckpointError, match="damaged"):
        stored.orbitals.compute()
    assert execute(["info", str(killed), "--verify"]) == 2
    assert whole.matches(dasksparc.resume(killed, client=client, callback=(events := listener())))
    assert events.said("c.0.2.0.0.0") and events.said("made anew")


@pytest.mark.slow
def test_a_kill_between_any_two_file_operations_leaves_a_sound_checkpoint(killed, client, tmp_path, monkeypatch):
    """The store is read as it stands before each rename, removal and flush of two saves."""
    seen = []

    def watched(operation):
        def look_first(*arguments, **keywords):
            stored = read_store(killed)
            seen.append((stored.number, stored.damage, stored.orbitals is not None))
            return operation(*arguments, **keywords)

        return look_first

    for name in "rename", "replace", "rmdir", "mkdir":
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    for module in "files", "nodes", "orbitals", "store":
        monkeypatch.setattr(f"dasksparc.checkpoint.{module}.flush", watched(flush))
    dasksparc.resume(killed, client=client, checkpoint_every=0, max_iterations=5)
    monkeypatch.undo()
    assert len({number for number, _, _ in seen}) >= 3
    assert all(not damage and orbitals for _, damage, orbitals in seen)


def test_what_a_killed_writer_left_half_written_is_removed_but_not_a_users_file(killed, client):
    leftovers = [killed / "checkpoints/partial-0123abcd", killed / "orbitals/00000006-0123abcd"]
    for folder in leftovers:
        folder.mkdir()
    (killed / "checkpoints/notes.txt").write_text("mine")
    dasksparc.resume(killed, client=client, max_iterations=4)
    assert not any(folder.exists() for folder in leftovers) and (killed / "checkpoints/notes.txt").exists()


@pytest.mark.parametrize("full", ["orbitals", "checkpoints", "zarr"])
def test_a_full_disk_warns_loses_nothing_and_is_used_again_once_it_has_room(
    whole, killed, client, listener, monkeypatch, no_room, full
):
    midway = []

    def make_room():
        stored = read_store(killed)
        midway.append((len(stored.state.records), stored.orbitals_lag, stored.damage + stored.stored_orbitals.faults()))
        midway.append(len(list(killed.glob("*/partial-*"))) + len(list(killed.glob("orbitals/0*"))))
        monkeypatch.undo()

    no_room(full)
    result = dasksparc.resume(killed, client=client, checkpoint_every=0, callback=(events := listener(6, make_room)))
    assert midway == ([(5, True, []), 1] if full == "orbitals" else [(4, False, []), 2])
    assert events.said("No space left on device") and whole.matches(result)
    assert read_store(killed).status == "converged" and not read_store(killed).orbitals_lag


def test_a_run_that_converged_on_a_full_disk_is_not_called_killed(
    whole, killed, client, listener, no_room, monkeypatch, capsys
):
    events = listener(6, lambda: no_room("zarr"))
    assert whole.matches(dasksparc.resume(killed, client=client, checkpoint_every=0, callback=events))
    monkeypatch.undo()
    assert execute(["info", str(killed)]) == 0
    [status] = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Status")]
    assert "killed" not in status and "ended (converged) but could not write that" in status
    assert events.said("It was the run's last") and len(read_store(killed).state.records) == 5

    cut_short = listener(6, lambda: shutil.copytree(killed, killed.with_name("copy"), ignore=lambda _, names: [
        name for name in names if name.startswith("writer-")]))
    assert whole.matches(dasksparc.resume(killed, client=client, callback=cut_short))
    assert (read_store(killed).status, read_store(killed.with_name("copy")).status) == ("converged", "killed")


def test_a_run_outlives_the_deletion_of_its_store(whole, killed, client, listener):
    events = listener(6, lambda: shutil.rmtree(killed))
    assert whole.matches(dasksparc.resume(killed, client=client, checkpoint_every=0, callback=events))
    assert events.said("could not be written") and not killed.exists()


@pytest.mark.slow
def test_a_disk_that_is_really_full_keeps_its_checkpoint(whole, client, run, listener, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("mounting a tmpfs needs root")

    def fill():
        with pytest.raises(OSError, match="No space"), open(disk / "filler", "wb", buffering=0) as file:
            while True:
                file.write(bytes(4096))

    try:
        store, events = disk / "run.zarr", listener(4, fill)
        assert whole.matches(run(checkpoint=store, checkpoint_every=0, callback=events))
        assert events.said("No space left on device")
        stored = read_store(store)
        assert (stored.status, stored.ending) == ("unsaved", "converged")
        assert len(stored.state.records) == 3 and not stored.damage + stored.stored_orbitals.faults()
        with pytest.raises(InputError, match="No space left"):
            run(checkpoint=disk / "other.zarr")
        assert whole.matches(dasksparc.resume(store, client=client))
        (disk / "filler").unlink()
        assert whole.matches(dasksparc.resume(store, client=client))
        assert read_store(store).status == "converged"
    finally:
        subprocess.run(["umount", disk], check=True)
