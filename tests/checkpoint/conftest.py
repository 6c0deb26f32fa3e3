import shutil
from types import SimpleNamespace

import pytest
from ase import Atoms

import dasksparc
from dasksparc.events import Iteration, Notice

SMALL = {"spacing": 0.5, "vacuum": 4.0}


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "checkpoint":  # the density reaches so small a box's edge
            item.add_marker(pytest.mark.filterwarnings("ignore::dasksparc.errors.DaskSparcWarning"))


class Listener(list):
    """Keeps the events, and does something after one iteration."""

    def __init__(self, after=None, action=None):
        self.after, self.action = after, action

    def __call__(self, event):
        self.append(event)
        if isinstance(event, Iteration) and event.number == self.after:
            return self.action()

    def said(self, words):
        return [event.text for event in self if isinstance(event, Notice) and words in event.text]


def _water():
    return Atoms("OH2", [(0.02, -0.01, 0.12), (0.21, 0.74, -0.48), (-0.13, -0.78, -0.44)])


@pytest.fixture(scope="session")
def listener():
    return Listener


@pytest.fixture(scope="session")
def run(client):
    """ground_state of water on a very small grid."""

    def ground_state(atoms=None, **keywords):
        return dasksparc.ground_state(atoms or _water(), **{"client": client} | SMALL | keywords)

    return ground_state


@pytest.fixture(scope="session")
def whole(run, tmp_path_factory):
    """An uninterrupted run that saved each iteration, and a copy of its store as a kill in the fifth would leave it."""
    folder = tmp_path_factory.mktemp("stores")
    store, killed = folder / "finished.zarr", folder / "killed.zarr"

    def copy():
        shutil.copytree(store, killed, ignore=shutil.ignore_patterns("writer-*"))

    events = Listener(5, copy)
    result = run(checkpoint=store, checkpoint_every=0, callback=events)

    def matches(other):
        return other.converged and abs(other.free_energy - result.free_energy) / 3 < 1e-6

    return SimpleNamespace(result=result, store=store, killed=killed, events=events, matches=matches)


@pytest.fixture
def finished(whole, tmp_path):
    return shutil.copytree(whole.store, tmp_path / "finished.zarr")


@pytest.fixture
def killed(whole, tmp_path):
    """Its newest checkpoint, number 5, holds four iterations."""
    return shutil.copytree(whole.killed, tmp_path / "killed.zarr")


@pytest.fixture
def no_cluster(monkeypatch):
    """Fails the test if a cluster is started."""

    def refuse(*arguments, **keywords):
        pytest.fail("A cluster was started.")

    monkeypatch.setattr("dasksparc.api.session.active_client", lambda: None)
    monkeypatch.setattr("dasksparc.api.session.local_client", refuse)
    monkeypatch.setattr("dasksparc.cli.session.local_client", refuse)


@pytest.fixture(scope="session")
def contents():
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="session")
def flip():
    def flip_a_bit(path):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)

    return flip_a_bit
