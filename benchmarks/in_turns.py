"""Times a run of two versions of dasksparc that take turns on the machine, a few seconds at a time.

    python -m benchmarks.in_turns OTHER_CHECKOUT INPUT [FLAG...]

A shared host changes its speed within minutes, and this way both meet the same. Each counts only its own turns.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from benchmarks.measure import print_table

TURN = 3.0  # seconds


def in_turns(commands: list[tuple[list[str], dict[str, str]]]) -> list[tuple[float, int]]:
    """Each command's seconds and peak bytes. A command comes with what it adds to the environment."""
    started: dict[int, int] = {}
    seconds, peaks = [0.0] * len(commands), dict[int, int]()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            while len(peaks) < len(commands):
                for index, (command, environment) in enumerate(commands):
                    if index in peaks:
                        continue
                    start = time.perf_counter()
                    if index not in started:
                        process = subprocess.Popen(command, cwd=scratch, env=os.environ | environment,
                                                   stdout=subprocess.DEVNULL)
                        started[index], process.returncode = process.pid, 0  # it is waited for below
                    if (peak := _turn(started[index], command)) is not None:
                        peaks[index] = peak
                    seconds[index] += time.perf_counter() - start
        finally:
            for index in started.keys() - peaks.keys():
                with suppress(ProcessLookupError):
                    os.kill(started[index], signal.SIGKILL)
    return [(seconds[index], peaks[index]) for index in range(len(commands))]


def _turn(pid: int, command: list[str]) -> int | None:
    """The peak bytes, if the process ends within it."""
    os.kill(pid, signal.SIGCONT)
    end = time.perf_counter() + TURN
    while time.perf_counter() < end:
        ended, status, usage = os.wait4(pid, os.WNOHANG)
        if ended and status:
            print(f"{' '.join(command)} ended with {os.waitstatus_to_exitcode(status)}.", file=sys.stderr)
        if ended:
            return 1024 * usage.ru_maxrss
        time.sleep(0.02)
    os.kill(pid, signal.SIGSTOP)
    return None


def run_command(path: Path, *flags: str) -> list[str]:
    return [sys.executable, "-m", "dasksparc", "run", str(path.resolve()), *flags]


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    checkouts, run = (Path(sys.argv[1]), Path(__file__).parents[1]), run_command(Path(sys.argv[2]), *sys.argv[3:])
    found = in_turns([(run, {"PYTHONPATH": str(checkout.resolve())}) for checkout in checkouts])
    print_table(["version", "seconds", "GB", "ratio"], [
        (name, f"{seconds:.1f}", f"{peak / 1e9:.2f}", f"{seconds / found[0][0]:.2f}")
        for name, (seconds, peak) in zip(("the other", "this"), found, strict=True)
    ])
