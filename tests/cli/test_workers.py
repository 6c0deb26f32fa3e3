"""`--workers` from a shell, where the workers are forked from a process that starts with the command."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from dasksparc.checkpoint import read_store

pytestmark = pytest.mark.slow

FLAGS = "--workers 2 --spacing 0.4 --vacuum 5 --tolerance 1e-11 --checkpoint run.zarr --checkpoint-every 1000"
SCRIPT = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import dasksparc.cli as c; c.main()"


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("ending", ["Ctrl-C", "kill"])
def test_an_interrupted_command_leaves_no_process_behind(ending):
    Path("numba.py").write_text("raise SystemExit('a file of the user is not a library')")
    with subprocess.Popen([sys.executable, "-P", "-c", SCRIPT, "run", "water.xyz", *FLAGS.split()], text=True,
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True) as command:
        next(line for line in command.stdout if line.startswith("  2 "))
        family = psutil.Process(command.pid).children(recursive=True)
        assert sum(member.ppid() != command.pid for member in family) == 2
        if ending == "kill":
            command.kill()
        else:
            os.killpg(command.pid, signal.SIGINT)  # as a terminal does
        _, errors = command.communicate(timeout=60)
    psutil.wait_procs([member for member in family if running(member)], timeout=10)
    assert not any(map(running, family))
    if ending == "Ctrl-C":
        assert command.returncode == 130 and "dasksparc resume run.zarr" in errors and "Traceback" not in errors
        stored = read_store("run.zarr")
        assert stored.status == "stopped" and stored.iterations >= 2
