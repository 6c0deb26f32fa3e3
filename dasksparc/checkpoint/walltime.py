"""Stopping ahead of a job's wall time. SIGUSR1 is the warning, which Slurm sends with `--signal`.

The workers' orbitals are whole only between two iterations. So a warned run ends its iteration, saves all, and leaves.
If the job would end first, the iteration is given up in time to save what the client holds.
"""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from types import FrameType
from typing import NoReturn

from dasksparc.errors import CheckpointError

UNFINISHED = 75  # the exit code, which is EX_TEMPFAIL: the same command will go on
RESERVE_SHARE, MOST_RESERVE = 0.25, 120.0  # of the time left at the warning, and in seconds: to save and close
SQUEUE_SECONDS = 10


class OutOfTime(SystemExit):
    """As a SystemExit it passes `except Exception`, and gives a Python script the command's exit code."""

    def __init__(self) -> None:
        super().__init__(UNFINISHED)


class WallTime:
    """A run's clock. Only `watching` ever starts it."""

    advanced = False  # whether this process has stored any new work, in any of its calculations

    def __init__(self, others_advanced: Callable[[], bool] = lambda: False) -> None:
        """`others_advanced` tells whether the workers have stored any."""
        self.warned, self._others_advanced = False, others_advanced
        self._counting = self._expired = False
        self._leaving = threading.Event()
        self._warnings: SimpleQueue[bool] = SimpleQueue()  # the one thing that a signal's handler may safely use

    def leave(self) -> NoReturn:
        self._leaving.set()
        raise OutOfTime

    def disarm(self) -> None:
        """The run is on its way out, and its last save must not be interrupted."""
        self._leaving.set()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Listens for the warning, unless the user has a handler."""
        number = getattr(signal, "SIGUSR1", None)
        if (number is None or threading.current_thread() is not threading.main_thread()
                or signal.getsignal(number) not in (signal.SIG_DFL, signal.SIG_IGN)):
            yield
            return
        before = signal.signal(number, self._on_signal)
        thread = threading.Thread(target=self._count_down, name="dasksparc-wall-time", daemon=True)
        try:
            thread.start()
            yield
        except OutOfTime:
            if not (WallTime.advanced or self._others_advanced()):
                raise CheckpointError(
                    "The job's time ran out before any new work was saved, so another such job would get no further. "
                    "Ask for more time or more nodes, and check that the store can be written."
                ) from None
            raise
        finally:
            self._leaving.set()
            self._warnings.put(False)
            if self._counting:
                thread.join()  # else its signal could come after the handler has gone
            signal.signal(number, before)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self._expired and not self._leaving.is_set():
            self._expired = False
            raise OutOfTime
        if not self.warned:  # a job script repeats its warning
            self.warned = True
            self._warnings.put(True)

    def _count_down(self) -> None:
        if not self._warnings.get():
            return
        _say("The job's time is nearly up. The run will save and stop after this iteration.")
        left = seconds_left()
        if left is None:
            return
        self._counting = True
        if not self._leaving.wait(left - min(RESERVE_SHARE * left, MOST_RESERVE)):
            _say("There is no time to wait for this iteration. Keeping the last whole one.")
            self._expired = True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)


def seconds_left() -> float | None:
    """Of the Slurm job that this process is in; None outside one, or if it has no limit."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return None
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    with suppress(OSError, subprocess.SubprocessError):  # asked first, since a limit can be changed
        answer = subprocess.run(["squeue", "-h", "-j", job, "-o", "%A %L"], env=unfiltered, capture_output=True,
                                text=True, timeout=SQUEUE_SECONDS, check=True).stdout
        # The id of an array's last task also names the whole array.
        if clock := re.search(rf"(?m)^{re.escape(job)} (?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)$", answer):
            days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
            return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    end = os.environ.get("SLURM_JOB_END_TIME", "")  # from Slurm 23.02 on
    return max(int(end) - time.time(), 0.0) if end.isdecimal() else None


def _say(text: str) -> None:
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)
