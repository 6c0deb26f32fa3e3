"""How this machine's processes start and end. It imports nothing heavy, so that a command can call it first."""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dasksparc.errors import InputError

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}  # Dask supplies the threads

# Each pass frees the orbitals and makes new ones. glibc would give such large arrays back to the system, and the next
# ones would then fault their pages in anew, which takes longer than receiving them. So it keeps them, in one heap.
ENVIRONMENT = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)} | ONE_THREAD
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # of malloc.h

RESERVED, LEAST_ADDRESSABLE = {False: 450 << 20, True: 750 << 20}, 400 << 20  # bytes, without and with worker processes

_forkserver = False


def addressable(with_workers: bool) -> int:
    """The bytes that `ulimit -v` leaves each process, beyond the addresses that libraries and threads only reserve.

    With too few, those libraries fail in odd ways or try for ever, so that is refused before they are loaded.
    """
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    limit, reserved = resource.getrlimit(resource.RLIMIT_AS)[0], RESERVED[with_workers]
    if limit == resource.RLIM_INFINITY:
        return sys.maxsize
    if limit < reserved + LEAST_ADDRESSABLE:
        raise InputError(f"`ulimit -v` allows each process {limit >> 20} MiB of memory, and dasksparc needs at least "
                         f"{(reserved + LEAST_ADDRESSABLE) >> 20} to start{' workers' * with_workers}. Raise it.")
    return limit - reserved


def keep_freed_fields() -> None:
    """Has glibc keep some freed memory for the next task's scratch space, which saves a twentieth of a run. That is a
    choice for the whole process, so it suits a command and not a library."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, 2**25)
        mallopt(M_TRIM_THRESHOLD, 2**28)


def has_forkserver() -> bool:
    return _forkserver


def start_forkserver() -> None:
    """Starts a process that imports what workers need while this one imports its own. They are then forked from it.

    It lasts as long as this process and fixes the workers' environment, so it suits a command and not a library.
    """
    global _forkserver
    if sys.platform != "linux":  # elsewhere, forking is unsafe or missing
        return
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["dasksparc.cluster.preload"])
    environment = dict(os.environ)
    os.environ.update(ENVIRONMENT, PYTHONPATH=os.pathsep.join(sys.path), PYTHONSAFEPATH="1")  # our modules, no others
    interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # inherited: on Ctrl-C, the command closes its workers
    try:
        forkserver.ensure_running()
        _forkserver = True
    except OSError:  # as when the temporary folder's path is too long for a socket
        pass
    finally:
        signal.signal(signal.SIGINT, interrupt)
        os.environ.clear()
        os.environ.update(environment)


def replace_ending_handlers(old: Any, new: Any) -> None:
    """Of SIGTERM and a dropped login, where the handler is `old`. Only the main thread can."""
    if threading.current_thread() is threading.main_thread():
        for name in "SIGTERM", "SIGHUP":
            if (number := getattr(signal, name, None)) and signal.getsignal(number) is old:
                signal.signal(number, new)


@contextmanager
def signals_unwind() -> Iterator[None]:
    """Those that would end Python with no clean-up raise SystemExit. A handler that is already there is respected."""
    replace_ending_handlers(signal.SIG_DFL, unwind := lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        replace_ending_handlers(unwind, signal.SIG_DFL)
