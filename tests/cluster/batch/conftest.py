import os
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


@pytest.fixture
def cluster_configs():
    return ROOT / "cluster_configs"


@pytest.fixture
def until():
    """Waits for a condition and returns its value, or fails the test."""

    def wait(condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, f"still false after {seconds} s"
            time.sleep(0.05)
        return value

    return wait


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Puts shell scripts on the PATH, in place of a batch system's commands."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def install(**scripts):
        for name, body in scripts.items():
            (folder / name).write_text(f"#!/bin/sh\n{body}\n")
            (folder / name).chmod(0o755)

    return install


@pytest.fixture(scope="module")
def slurm():
    """A private Slurm. The value lists the ids of its jobs in the given states."""

    def jobs(states="pending,running"):
        return subprocess.check_output(["squeue", "-h", "-o", "%i", "-t", states], text=True).split()

    script = ROOT / ".ci" / "slurm"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", subprocess.check_output([script, "start"], text=True).strip())
        try:
            yield jobs
        finally:
            subprocess.run([script, "stop"], check=True)
