"""Dask's threads run in parallel only while the kernels have let go of the GIL."""

import copy
import pkgutil
import sys
import threading
import time
from functools import partial
from importlib import import_module

import numba
import pytest
from numba.core.dispatcher import Dispatcher

import dasksparc
import dasksparc.api.functions
import dasksparc.physics.kernels


def lets_another_thread_run(call, patience):
    """With forced switches off, a waiting thread gets the GIL only if `call` gives it up."""
    gate, ran = threading.Lock(), []
    gate.acquire()
    other = threading.Thread(target=lambda: ran.append(gate.acquire()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        other.start()
        time.sleep(10 * interval)  # threads that were already waiting may still force one switch
        gate.release()
        deadline = time.monotonic() + patience
        while not ran and time.monotonic() < deadline:
            call()
        return bool(ran)
    finally:
        sys.setswitchinterval(interval)
        other.join()


def entry_points():
    package = dasksparc.physics.kernels
    modules = (import_module(m.name) for m in pkgutil.iter_modules(package.__path__, f"{package.__name__}."))
    compiled = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    return {kernel for kernel in compiled if not kernel.targetoptions.get("no_cpython_wrapper")}


def test_the_probe_notices_compiled_code_that_keeps_the_gil():
    keeps = numba.njit("float64(float64)")(lambda x: x + 1)
    assert not lets_another_thread_run(partial(keeps, 1.0), patience=0.2)


@pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
def test_every_kernel_that_a_run_calls_releases_the_gil(client, water, coarse, monkeypatch):
    kernels, calls = entry_points(), {}

    def record(kernel, *arguments):
        if kernel not in calls:
            calls[kernel] = copy.deepcopy(arguments)
        return kernel(*arguments)

    with monkeypatch.context() as patch:
        for charge in 0, 1:  # compiled first, since numba cannot see through the recorder
            dasksparc.ground_state(water, client=client, charge=charge, max_iterations=1, **coarse)
        for module in [module for name, module in sys.modules.items() if name.startswith("dasksparc.")]:
            for name, value in list(vars(module).items()):
                if isinstance(value, Dispatcher) and value in kernels:
                    patch.setattr(module, name, partial(record, value))
        for charge in 0, 1:
            dasksparc.ground_state(water, client=client, charge=charge, max_iterations=1, **coarse)

    assert {"recur", "polarised", "unpolarised"} <= {kernel.__name__ for kernel in calls}
    for kernel, arguments in calls.items():
        assert lets_another_thread_run(partial(kernel, *arguments), patience=10), kernel.__name__
