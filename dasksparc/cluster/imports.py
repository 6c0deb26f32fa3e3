"""Quicker imports for a process that is the command's own. A library must leave these choices to its user."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Dask loads these if they are installed: for sparse chunks, its own Fourier transforms, and its pictures in Jupyter.
UNUSED_BY_DASK = "scipy.sparse", "scipy.fftpack", "jinja2"


@contextmanager
def lasting_objects() -> Iterator[None]:
    """Imports make many objects and no garbage, so the collector need not search them now or later.

    In a forked process, that search would also copy every page that it touches.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def import_bare_dask() -> None:
    """As if those packages were not installed. Whatever imports one afterwards gets it."""
    hidden = dict.fromkeys(name for name in UNUSED_BY_DASK if name not in sys.modules)
    sys.modules.update(hidden)  # type: ignore[arg-type]
    try:
        with suppress(ImportError):  # a Dask that insists on one gets it at the next import
            from dasksparc.cluster.internals import import_arrays_without_help

            import_arrays_without_help()
    finally:
        for name in hidden:
            del sys.modules[name]
