"""One writer at a time, without file locks, which NFS and Lustre may lack or keep to one node.

A writer makes an empty file whose name says who it is, and only then looks for others, so that of two at least one
sees the other. It touches the file every few seconds. On its own machine its process shows whether it lives; from
another, that heartbeat does. A writer that was given up for dead finds its file gone, and stops.
"""

import hashlib
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from dasksparc.checkpoint.nodes import METADATA
from dasksparc.errors import CheckpointError, InputError

BEAT_SECONDS = 3.0
LEASE_SECONDS = 30.0  # of silence, after which a writer on another machine counts as dead
CLOCK_SKEW = 600.0  # seconds by which the clocks of two machines may differ
NAME = re.compile(r"writer-(?P<host>.*)-(?P<machine>[0-9a-f]{8})-(?P<pid>\d+)-(?P<born>\d+)-[0-9a-f]{8}")


@dataclass(frozen=True)
class Claim:
    path: Path
    host: str
    machine: str
    pid: int
    born: int  # when the process started, in seconds since 1970

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    def beat(self) -> float:
        """When the file was last touched; 0 if it is gone."""
        try:
            with self.path.open("rb") as file:  # opening makes NFS ask its server
                return os.fstat(file.fileno()).st_mtime
        except OSError:
            return 0.0

    def running(self) -> bool | None:
        """None if only the heartbeat can tell."""
        if self.machine != _machine():
            return None
        try:
            process = psutil.Process(self.pid)
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            return abs(process.create_time() - self.born) < 2 or None  # another process, or the clock was set
        except psutil.NoSuchProcess:
            with suppress(OSError, AttributeError):  # Windows has no user ids, and hides no process
                if self.path.stat().st_uid != os.getuid():  # a system may hide other users' processes
                    return None
            return False
        except psutil.AccessDenied:
            return None

    def live(self) -> bool:
        running = self.running()
        return time.time() - self.beat() < LEASE_SECONDS if running is None else running


def claims(folder: Path) -> list[Claim]:
    matches = filter(None, map(NAME.fullmatch, os.listdir(folder)))
    return [Claim(folder / m[0], m["host"], m["machine"], int(m["pid"]), int(m["born"])) for m in matches]


def live_writer(folder: Path) -> Claim | None:
    with suppress(OSError):
        return next((claim for claim in claims(folder) if claim.live()), None)
    return None


class Lock:
    def __init__(self, folder: Path, say: Callable[[str], None]) -> None:
        host, born = re.sub(r"[^\w.-]", "_", socket.gethostname())[:64], round(psutil.Process().create_time())
        self.path = folder / f"writer-{host}-{_machine()}-{os.getpid()}-{born}-{uuid.uuid4().hex[:8]}"
        self._released = threading.Event()
        self.path.touch(exist_ok=False)
        try:
            threading.Thread(target=self._keep_beating, name="dasksparc-store-heartbeat", daemon=True).start()
            for claim in claims(folder):
                if claim.path != self.path:
                    _evict(claim, say)
        except BaseException:
            self.release()
            raise

    @property
    def held(self) -> bool:
        return os.path.exists(self.path)

    def check(self) -> None:
        """Raises CheckpointError if another run has taken the store, and OSError if it is merely out of reach."""
        try:
            self.path.stat()
        except FileNotFoundError:
            if not any(name == METADATA or NAME.fullmatch(name) for name in os.listdir(self.path.parent)):
                raise
            raise CheckpointError(f"Another run has taken {self.path.parent} over, as this one seemed dead. This one "
                                  "stops, so that two never write to one store. See `dasksparc info`.") from None

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            self.path.unlink()

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(self.path)


def _evict(claim: Claim, say: Callable[[str], None]) -> None:
    running, beat = claim.running(), claim.beat()
    if running is None and time.time() - beat < CLOCK_SKEW:
        say(f"{claim.path.parent} is held by {claim}. Waiting up to {LEASE_SECONDS:g} s for a sign of its life.")
        deadline = time.monotonic() + LEASE_SECONDS
        while (latest := claim.beat()) == beat and time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 10)
        running = latest not in (beat, 0.0)
    if running:
        raise InputError(f"{claim.path.parent} is being written by {claim}. Stop that run first, or name another "
                         "store. `dasksparc info` shows how far it is.")
    claim.path.unlink(missing_ok=True)


def _machine() -> str:
    """The same for two processes only if each can see the other's process id: not so across containers or boots."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(" ".join(marks).encode()).hexdigest()[:8]
