from types import SimpleNamespace

import pytest

from dasksparc.cli import execute


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, water):
    monkeypatch.chdir(tmp_path)
    water.write("water.xyz")
    return tmp_path


@pytest.fixture
def command(capsys):
    """Runs `dasksparc WORDS` in this process. An exception that would be a traceback fails the test."""

    def run(words):
        code = execute(words.split())
        return SimpleNamespace(code=code, **capsys.readouterr()._asdict())

    return run


@pytest.fixture
def no_work(monkeypatch):
    """Fails the test if a cluster is started."""

    def refuse(*arguments, **keywords):
        pytest.fail("A cluster was started.")

    monkeypatch.setattr("dasksparc.cli.session.local_client", refuse)
    monkeypatch.setattr("dasksparc.cluster.batch.start_cluster", refuse)
