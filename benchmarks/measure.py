"""Whole-process time and peak memory of a command, and a log of such runs."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

POLL_SECONDS = 0.5


def measure(command: Sequence[str], folder: Path, **environment: str) -> dict[str, float]:
    """Seconds, and the sum of each process's peak resident bytes. Needs Linux."""
    peaks: dict[int, int] = {}
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(POLL_SECONDS):
            with suppress(psutil.Error, OSError, IndexError):
                for process in psutil.Process().children(recursive=True):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = 1024 * int(status.split("VmHWM:")[1].split()[0])

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    ended.set()
    if done.returncode:
        sys.exit(f"{' '.join(command)} ended with {done.returncode}:\n{done.stdout[-1000:]}{done.stderr[-1000:]}")
    return {"seconds": seconds, "bytes": sum(peaks.values())}


def run_dasksparc(path: Path, *flags: str, cold: bool = False) -> dict:
    """The measurement, with the run's JSON under "result". A cold run starts with no compiled kernel."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "dasksparc", "run", str(path.resolve()), "--json", "result.json", *flags]
        measured = measure(command, Path(scratch), **({"NUMBA_CACHE_DIR": scratch} if cold else {}))
        return measured | {"result": json.loads(Path(scratch, "result.json").read_text())}


class Log:
    """Runs by case and variant, in a file that grows, so that a long benchmark can be taken up again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []

    def runs(self, case: str, variant: str) -> list[dict]:
        return [entry for entry in self.entries if (entry["case"], entry["variant"]) == (case, variant)]

    def median(self, case: str, variant: str, key: str = "seconds") -> float:
        return statistics.median(run[key] for run in self.runs(case, variant))

    def spread(self, case: str, variant: str) -> str:
        seconds = [run["seconds"] for run in self.runs(case, variant)]
        return f"{min(seconds):.1f} to {max(seconds):.1f} s"

    def add(self, case: str, variant: str, run: dict) -> None:
        print(f"{case}, {variant}: {run['seconds']:.1f} s, {run['bytes'] / 1e9:.2f} GB", file=sys.stderr, flush=True)
        self.entries.append({"case": case, "variant": variant, **run})
        with self.path.open("a") as file:
            print(json.dumps(self.entries[-1]), file=file)


def print_table(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in heading, ["---"] * len(heading), *rows:
        print("| " + " | ".join(map(str, row)) + " |")
    print()
