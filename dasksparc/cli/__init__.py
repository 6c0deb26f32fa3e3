"""The command line: its entry point, signals and exit codes."""

import gc
import os
import re
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from types import FrameType

from dasksparc.cluster.imports import import_bare_dask, lasting_objects
from dasksparc.cluster.processes import (
    ONE_THREAD,
    addressable,
    keep_freed_fields,
    replace_ending_handlers,
    start_forkserver,
)
from dasksparc.errors import DaskSparcError, InputError, NotConvergedError
from dasksparc.tasks.catalogue import TASKS

CONVERGED, BAD_INPUT, NOT_CONVERGED, FAULT = 0, 2, 3, 4


class Signalled(KeyboardInterrupt):
    """SIGTERM, or a dropped login, unwinds like Ctrl-C."""

    def __init__(self, number: int) -> None:
        self.number = number


def main() -> None:
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)  # before numpy starts threads that no task will use
    replace_ending_handlers(signal.SIG_DFL, _unwind)
    with_workers = any(word.partition("=")[0] == "--workers" for word in sys.argv)
    try:
        limited = addressable(with_workers) < sys.maxsize
    except InputError as error:
        sys.exit(_fail(error, BAD_INPUT))
    if with_workers:
        start_forkserver()
    if not limited:
        keep_freed_fields()
    gc.set_threshold(50_000, 20, 50)
    try:
        _import_command(sys.argv[1:2])
        code = execute(sys.argv[1:])
    except KeyboardInterrupt as interrupt:
        code = _interrupted(interrupt)
    except (ImportError, MemoryError, OSError, RuntimeError) as error:
        if not limited:
            raise
        code = _fail(f"{error!r}, most likely as `ulimit -v` leaves too little memory. Raise that limit.", FAULT)
    gc.freeze()  # spares the interpreter a last search for cycles
    sys.exit(code)


def execute(arguments: Sequence[str]) -> int:
    """Runs one command and returns its exit code."""
    from cyclopts import CycloptsError

    from dasksparc.cli.app import make_app

    try:
        code = make_app()(_spread(arguments), exit_on_error=False, print_error=False, result_action="return_value")
        return code or CONVERGED
    except CycloptsError as error:
        error.verbose = False
        return _fail(f"{error} See --help.", BAD_INPUT)
    except InputError as error:
        return _fail(error, BAD_INPUT)
    except NotConvergedError as error:
        return _fail(error, NOT_CONVERGED)
    except DaskSparcError as error:
        return _fail(error, FAULT)
    except MemoryError:
        return _fail("This machine ran out of memory. Use a larger spacing, less vacuum or --cluster.", FAULT)
    except KeyboardInterrupt as interrupt:
        return _interrupted(interrupt)


def _import_command(words: list[str]) -> None:
    """The imports are most of a small molecule's time."""
    with lasting_objects(), suppress(DaskSparcError):  # `execute` meets it again, and reports it
        from dasksparc.cli.app import make_app

        if words and words[0] in TASKS and not TASKS[words[0]].needs_scipy:
            import_bare_dask()
        make_app().parse_commands(words)


def _spread(arguments: Sequence[str]) -> list[str]:
    """A vector may be three words, or one with commas or spaces, like the other lists."""
    words: list[str] = []
    for word in arguments:
        if word.startswith("--field="):
            words.append("--field")
            word = word.removeprefix("--field=")
        words += re.split(r"[,\s]+", word.strip()) if words[-1:] == ["--field"] else [word]
    return words


def _fail(message: object, code: int) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return code


def _interrupted(interrupt: KeyboardInterrupt) -> int:
    print("Interrupted.", file=sys.stderr)
    return 128 + getattr(interrupt, "number", signal.SIGINT)


def _unwind(number: int, frame: FrameType | None) -> None:
    raise Signalled(number)
