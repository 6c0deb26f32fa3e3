"""Every task goes on when its only worker is killed and another comes."""

import os
import signal
import threading

import dask
import pytest
from ase import Atoms

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.events import Iteration, Notice, Step
from dasksparc.tasks.catalogue import functions

SOFT = {"xc": "lda", "spacing": 0.5, "vacuum": 4.0, "tolerance": 1e-4, "worker_timeout": 60}
H2 = Atoms("H2", [(0, 0, 0), (0.85, 0, 0)])
H3 = [Atoms("H3", [(0, 0, 0), (middle, 0, 0), (2.8, 0, 0)]) for middle in (0.8, 1.9)]
CALLS = {  # a new task needs its row
    "ground_state": ([H2], {}),
    "relax": ([H2], {"fmax": 2e-3}),
    "md": ([H2], {"steps": 3}),
    "vibrations": ([H2], {"fix": [0]}),
    "polarizability": ([H2], {}),
    "excitations": ([H2], {"roots": 1}),
    "neb": (H3, {"images": 1, "fix": [0, 2], "fmax": 2e-3}),
    "saddle": ([Atoms("H3", [(0, 0, 0), (1.3, 0, 0), (2.8, 0, 0)])], {"fix": [0, 2], "fmax": 2e-3}),
    "scan": ([Atoms("H3", [(0, 0, 0), (0.9, 0, 0), (0.3, 1.1, 0)])],
             {"coordinate": (0, 1), "to": 1.0, "points": 2, "charge": 1, "fmax": 2e-3}),
}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")]


@pytest.fixture(scope="module")
def lone_worker():
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"})  # as if each restart were slow
    with impatient, local_client(workers=1, threads=1) as client:
        yield client


@pytest.mark.parametrize("name", functions())
def test_it_reaches_its_end(lone_worker, name):
    (structures, choices), seen, killed = CALLS[name], [], []

    def kill(event):
        seen.append(event)
        if name == "excitations":
            due = isinstance(event, Notice) and "iteration 1" in event.text
        else:
            due = isinstance(event, Iteration if name == "ground_state" else Step) and event.number == 1
        if due and not killed:
            killed.append(os.kill(*lone_worker.run(os.getpid).values(), signal.SIGKILL))

    timer = threading.Timer(150, lone_worker.close)  # which makes an error of a hang
    timer.start()
    try:
        result = getattr(dasksparc, name)(*structures, client=lone_worker, callback=kill, **SOFT | choices)
    finally:
        timer.cancel()
    assert result.converged and killed
    assert any(isinstance(event, Notice) and event.kind in ("recovery", "waiting") for event in seen)
