"""How this machine's worker processes start. It imports nothing heavy, so that a command can call it first."""

import os
import signal
import sys

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}  # Dask supplies the threads

# Each pass frees the orbitals and makes new ones. glibc would give such large arrays back to the system, and the next
# ones would then fault their pages in anew, which takes longer than receiving them. So it keeps them, in one heap.
ENVIRONMENT = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)} | ONE_THREAD

_forkserver = False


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
