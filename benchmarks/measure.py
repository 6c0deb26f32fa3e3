"""Whole-process time and peak memory of a command, and a log of such runs."""

import json
import math
import os
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE

import psutil

POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Caps:
    seconds: float = math.inf
    memory: float = math.inf  # bytes
    scratch: float = math.inf  # bytes in the run's folder


def measure(command: Sequence[str], folder: Path, caps: Caps | None = None, **environment: str) -> dict:
    """Seconds, and the sum of each process's peak resident bytes. A run that passes a cap is ended, and "stopped" names
    that cap. Needs Linux."""
    peaks: dict[int, int] = {}
    stopped: dict[str, str] = {}
    ended, start = threading.Event(), time.perf_counter()
    run = psutil.Popen(command, cwd=folder, env=os.environ | environment, stdout=PIPE, stderr=PIPE, text=True)

    def watch() -> None:
        while not ended.wait(POLL_SECONDS):
            with suppress(psutil.Error, OSError, IndexError):
                for process in (processes := [run, *run.children(recursive=True)]):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = 1024 * int(status.split("VmHWM:")[1].split()[0])
                if caps and (passed := _passed(caps, time.perf_counter() - start, sum(peaks.values()), folder)):
                    stopped.setdefault("stopped", passed)
                    for process in reversed(processes):
                        process.kill()

    threading.Thread(target=watch, daemon=True).start()
    output, errors = run.communicate()
    seconds = time.perf_counter() - start
    ended.set()
    if run.returncode and not stopped:
        sys.exit(f"{' '.join(command)} ended with {run.returncode}:\n{output[-1000:]}{errors[-1000:]}")
    return {"seconds": seconds, "bytes": sum(peaks.values()), **stopped}


def _passed(caps: Caps, seconds: float, memory: float, folder: Path) -> str | None:
    used = Caps(seconds, memory, sum(path.stat().st_size for path in folder.rglob("*")))
    return next((name for name, cap in vars(caps).items() if getattr(used, name) > cap), None)


def run_dasksparc(path: Path, *flags: str, cold: bool = False) -> dict:
    """The measurement, with the run's JSON under "result". A cold run starts with no compiled kernel."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "dasksparc", "run", str(path.resolve()), "--json", "result.json", *flags]
        measured = measure(command, Path(scratch), None, **({"NUMBA_CACHE_DIR": scratch} if cold else {}))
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
