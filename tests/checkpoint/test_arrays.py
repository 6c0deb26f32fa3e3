"""The zarr library writes and reads every array, and the files reach the disk on each system."""

import asyncio
import errno
import fcntl
import os
import stat

import numpy as np
import psutil
import pytest
import zarr

import dasksparc
from dasksparc.checkpoint import nodes, read_store
from dasksparc.checkpoint.lock import Lock, live_writer
from dasksparc.checkpoint.nodes import Variable
from dasksparc.cli import execute

VALUES = {
    "scalar": np.array(2.5),
    "empty": np.zeros((0, 3)),
    "no_fields": np.zeros((0, 2, 2, 2, 2)),
    "flags": np.zeros(3, bool),  # all the fill value, as are the next two
    "counts": np.zeros(4, np.int64),
    "unknown": np.full((2, 2, 2, 2), np.nan, np.float32),
    "waves": np.array([1 + 2j, 3j]),
    "swapped": np.arange(6, dtype=">f8").reshape(2, 3).T,
    "fields": [np.random.default_rng(n).random((2, 3, 4, 5)) for n in range(3)],
}


def test_every_kind_of_array_comes_back_whatever_the_user_has_configured(tmp_path):
    variables = {name: Variable(values, tuple("abcde"[: np.ndim(values)])) for name, values in VALUES.items()}
    with zarr.config.set({"default_zarr_format": 2, "array.order": "F", "array.write_empty_chunks": False}):
        nodes.write_group(tmp_path / "group", {}, variables)
        read = nodes.read_arrays(tmp_path / "group", nodes.read_attributes(tmp_path / "group")["files"])
    for name, values in VALUES.items():
        np.testing.assert_array_equal(read[name], values)
        assert read[name].dtype.name == np.asarray(values).dtype.name and read[name].shape == np.shape(values)
    assert (tmp_path / "group/fields/c.2.1.0.0.0").read_bytes()[:-4] == VALUES["fields"][2][1].astype("<f8").tobytes()


def test_a_store_is_read_inside_a_running_loop_as_in_a_notebook(killed):
    async def cell():
        return read_store(killed)

    assert np.array_equal(asyncio.run(cell()).state.density, read_store(killed).state.density)


def test_zarr_encodes_and_decodes_the_chunks(killed, client, monkeypatch):
    used = set()

    def watch(name, plain):
        monkeypatch.setattr(zarr.codecs.Crc32cCodec, name, lambda *arguments: used.add(name) or plain(*arguments))

    for name in "encode", "decode":
        watch(name, getattr(zarr.codecs.Crc32cCodec, name))
    dasksparc.resume(killed, client=client, max_iterations=4)
    assert used == {"encode", "decode"}


def written(store):
    """The inode of each file of the newest checkpoint, and of the journal."""
    stored = read_store(store)
    folders = store / "checkpoints" / f"{stored.number:08d}", stored.stored_orbitals.folder
    return {path.stat().st_ino for path in (store / "journal.jsonl", *(p for f in folders for p in f.rglob("*")))
            if path.is_file()}


def test_as_on_windows_only_files_that_are_open_for_writing_are_flushed(run, tmp_path, monkeypatch):
    flushed = set()

    def fsync(descriptor):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        flushed.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    run(checkpoint=tmp_path / "run.zarr", max_iterations=1)
    assert written(tmp_path / "run.zarr") <= flushed


def test_as_on_macos_each_file_gets_the_full_flush(run, tmp_path, monkeypatch):
    flushed, control = set(), fcntl.fcntl

    def with_full_flush(descriptor, command, *arguments):
        if command != 51:
            return control(descriptor, command, *arguments)
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
        return flushed.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", with_full_flush)
    run(checkpoint=tmp_path / "run.zarr", max_iterations=1)
    assert written(tmp_path / "run.zarr") <= flushed


def test_as_on_windows_a_dead_writer_is_known_without_user_ids(tmp_path, monkeypatch):
    held = Lock(tmp_path, print)

    def gone(pid):
        raise psutil.NoSuchProcess(pid)

    assert live_writer(tmp_path)
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setattr(psutil, "Process", gone)
    assert live_writer(tmp_path) is None
    held.release()


@pytest.mark.parametrize("command", ["run water.xyz --checkpoint", "relax water.xyz --checkpoint", "resume", "info",
                                     "resume killed.zarr --checkpoint", "report", "export"])
@pytest.mark.parametrize("url", ["s3://bucket/run.zarr", "simplecache::gs://bucket/run.zarr"])
def test_a_url_is_refused_as_a_store_by_every_command(command, url, water, killed, no_cluster, monkeypatch, capsys):
    monkeypatch.chdir(killed.parent)
    water.write("water.xyz")
    assert execute([*command.split(), url]) == 2
    assert f"'{url}' cannot be a store. Name a folder on a file system" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["killed.zarr", "water.xyz"]
