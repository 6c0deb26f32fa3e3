"""Imported by the process from which the command forks its workers. It does once what each of them would repeat."""

from contextlib import suppress
from importlib import import_module

from dasksparc.cluster.imports import import_bare_dask, lasting_objects

# The engine brings every task's function. The others are loaded as a worker starts or first receives an array.
MODULES = ("dasksparc.graphs.engine", "dasksparc.cluster.keyed", "distributed.protocol.numpy",
           "numba.cpython.numbers", "tornado.platform.asyncio")


def _prepare() -> None:
    import_bare_dask()
    import dask
    import numpy as np
    from distributed.versions import get_versions

    from dasksparc.physics.grid.radial import Radial

    for name in *MODULES, *dask.config.get("distributed.worker.http.routes", ()):
        with suppress(ImportError):
            import_module(name)
    Radial.through(np.ones(8), 1.0).on([np.zeros(1)] * 3)  # the first kernel makes numba build its runtime
    get_versions()  # each worker tells them to the scheduler, and Dask remembers them


with lasting_objects(), suppress(Exception):  # a worker meets the same fault, and can report it
    _prepare()
