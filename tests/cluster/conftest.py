import gc
import multiprocessing.forkserver
import os
import signal
import time
from collections import Counter
from contextlib import ExitStack

import pytest
from ase import Atoms
from distributed import Client, Scheduler, SchedulerPlugin, SpecCluster

import dasksparc
from dasksparc.events import Iteration, Notice

SMALL = {"spacing": 0.5, "vacuum": 4.0}

PRELOAD = """
import gc, numba
import dasksparc.graphs.engine, dasksparc.checkpoint.orbitals
numba.njit(lambda: 0)()
gc.freeze()
"""

WORKER = """
import asyncio, logging
from distributed import Worker

async def work():
    async with Worker(address, nthreads=1, host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0",
                      local_directory=folder, death_timeout=60, **options) as worker:
        await worker.finished()

logging.disable(logging.CRITICAL)
asyncio.run(work())
"""


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "cluster":
            item.add_marker(pytest.mark.filterwarnings("ignore:The density reaches the box's edge"))


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.02)


class Farm(SchedulerPlugin):
    """A scheduler with Dask's default settings, worker processes that nobody restarts, and a record of one run."""

    def __init__(self, client, folder):
        self.client, self.scheduler, self.folder = client, client.cluster.scheduler, folder
        self.processes = {}
        self.forget()
        self.scheduler.add_plugin(self)

    def forget(self):
        self.events, self.iteration, self.trap = [], 1, None
        self.born = {}  # the iteration in which each task was submitted
        self.done = []  # the iteration, the key and the worker's name of each task that ran

    def hire(self, count=1, **options):
        context = multiprocessing.get_context("forkserver")
        names = [f"worker-{len(self.processes) + index}" for index in range(count)]
        for name in names:
            scope = {"address": self.scheduler.address, "folder": str(self.folder), "options": options | {"name": name}}
            self.processes[name] = context.Process(target=exec, args=(WORKER, scope), daemon=True)
            self.processes[name].start()
        wait_until(lambda: set(names) <= set(self.names))
        return names

    @property
    def names(self):
        """In the order in which the work is dealt out."""
        return [worker.name for worker in sorted(self.scheduler.running, key=lambda worker: worker.address)]

    def kill(self, names):
        for name in names:
            os.kill(self.processes[name].pid, signal.SIGKILL)

    def staff(self, count):
        """Exactly so many workers. Those that have already loaded the kernels stay."""
        self.kill(self.names[count:])
        wait_until(lambda: len(self.scheduler.workers) <= count)
        self.hire(count - len(self.names))
        return self.names

    def kill_during(self, iteration, task, names):
        """As soon as the scheduler hands out such a task."""

        def trap(prefix):
            if self.iteration >= iteration and prefix == task:
                self.trap = None
                self.kill(names)

        self.trap = trap

    def transition(self, key, start, finish, *arguments, **details):
        self.born.setdefault(key, self.iteration)
        if finish == "processing" and self.trap:
            self.trap(self.scheduler.tasks[key].prefix.name)
        if (start, finish) == ("processing", "memory"):
            self.done.append((self.iteration, key, self.scheduler.workers[details["worker"]].name))

    def run(self, react=lambda event: None, **keywords):
        def listen(event):
            self.events.append(event)
            if isinstance(event, Iteration):
                self.iteration = event.number + 1
            return react(event)

        return dasksparc.ground_state(water(), client=self.client, callback=listen, **SMALL | keywords)

    def replace(self, event):
        """A listener that starts a worker when the run has none."""
        if isinstance(event, Notice) and event.kind == "waiting":
            self.hire()

    def said(self, words):
        return [event.text for event in self.events if isinstance(event, Notice) and words in event.text]

    def replayed(self):
        """The kinds of task that ran in a later iteration than their own."""
        return {key[0].split("-")[0] for iteration, key, _ in self.done if self.born[key] < iteration}

    def filtered(self, iteration):
        """How many blocks each worker filtered."""
        return Counter(name for when, key, name in self.done if when == iteration and key[0].startswith("filter"))

    def close(self):
        for process in self.processes.values():
            process.kill()
            process.join()


def water():
    return Atoms("OH2", [(0.02, -0.01, 0.12), (0.21, 0.74, -0.48), (-0.13, -0.78, -0.44)])


@pytest.fixture(scope="session")
def until():
    return wait_until


@pytest.fixture(scope="session")
def forkserver(tmp_path_factory):
    """Workers are forked from a process that has done the imports, which take longer than a test."""
    folder = tmp_path_factory.mktemp("preload")
    (folder / "warm_worker.py").write_text(PRELOAD)
    multiprocessing.forkserver.set_forkserver_preload(["pytest", "warm_worker"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        multiprocessing.forkserver.ensure_running()


@pytest.fixture(scope="module")
def shared_farm(forkserver, tmp_path_factory):
    options = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with ExitStack() as stack:
        cluster = stack.enter_context(SpecCluster(scheduler={"cls": Scheduler, "options": options}, silence_logs=50))
        farm = Farm(stack.enter_context(Client(cluster, set_as_default=False)), tmp_path_factory.mktemp("workers"))
        stack.callback(farm.close)
        yield farm


@pytest.fixture
def farm(shared_farm):
    if shared_farm.scheduler.tasks:
        gc.collect()  # an earlier test's exception holds futures
    shared_farm.forget()
    return shared_farm


@pytest.fixture(scope="session")
def undisturbed(client):
    """What `Farm.run` must find."""
    return dasksparc.ground_state(water(), client=client, **SMALL)
