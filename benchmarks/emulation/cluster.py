"""A real scheduler in one process, real workers in another, and a client here: all in slow motion, over TCP.

The workers share their process, so results pass among them by reference. Each transfer then keeps both workers' links
busy for the time of its size, and for what a message was measured to cost.
"""

import asyncio
import io
import logging
import multiprocessing
import pickle
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import dask
import distributed
import numpy as np
from distributed import Client, Worker
from tornado.ioloop import IOLoop

from benchmarks.emulation.clock import Clock, extra, paying_loop, thread_seconds
from benchmarks.emulation.pair_stand_ins import PairStandIns
from benchmarks.emulation.stand_ins import Blank, StandIns
from dasksparc.cluster import calls, internals
from dasksparc.cluster import timing as tasks
from dasksparc.cluster.connection import LOOPBACK
from dasksparc.cluster.keyed import PROTOCOL, ClusterKey
from dasksparc.graphs import shuffle

STEALING_MS = 30  # as for a batch cluster


@dataclass(frozen=True)
class Shape:
    workers: int
    threads: int
    bandwidth: float  # bytes a second of each link; on shared cores, that one core can copy
    message: float  # CPU seconds of a request and its answer, at both ends together


class Ledger:
    """What the workers' process has done since it was last asked. Times are those of `time.monotonic`."""

    def __init__(self) -> None:
        self.tasks: list[tuple[str, str, float, float, float]] = []  # phase, function, start, end, one thread's seconds
        self.bytes = 0


_ledger, _stand_ins, _workers = Ledger(), list[StandIns](), dict[str, Worker]()


def read_ledger() -> tuple[list, int, float]:
    """With the seconds that one thread would have needed for what stand-ins did."""
    found = _ledger.tasks, _ledger.bytes, _stand_ins[0].needed
    _ledger.tasks, _ledger.bytes, _stand_ins[0].needed = [], 0, 0.0
    return found


@contextmanager
def emulated_client(shape: Shape, clock: Clock, levels: np.ndarray) -> Iterator[Client]:
    context, key = multiprocessing.get_context("spawn"), ClusterKey()
    with ExitStack() as stack:
        def start(main: Callable, *arguments: Any) -> Any:
            here, there = context.Pipe()
            process = context.Process(target=_process, args=(main, there, clock, key, *arguments), daemon=True)
            process.start()
            there.close()
            stack.callback(process.kill)
            return here.recv()

        address = start(_scheduler)
        start(_all_workers, address, shape, levels)
        loop: list[IOLoop] = []
        started = threading.Event()

        def run_loop() -> None:
            asyncio.set_event_loop(own := paying_loop(clock.payer(time.thread_time)))
            loop.append(IOLoop.current())
            own.call_soon(started.set)
            own.run_forever()

        threading.Thread(target=run_loop, daemon=True).start()
        started.wait()
        yield stack.enter_context(Client(address, security=key, loop=loop[0], set_as_default=False, timeout=600))


def _process(main: Callable, pipe: Any, clock: Clock, key: ClusterKey, *arguments: Any) -> None:
    logging.disable(logging.WARNING)
    clock.install()
    dask.config.set({"distributed.comm.timeouts.connect": "600s", "distributed.scheduler.worker-ttl": "1h",
                     "distributed.scheduler.bandwidth": round(1e8 / clock.stretch)})
    network = {"protocol": f"{PROTOCOL}://", "security": key, "host": LOOPBACK, "dashboard": False,
               "dashboard_address": f"{LOOPBACK}:0"}
    loop, servers = main(clock, network, *arguments)
    pipe.send(loop.run_until_complete(servers))
    loop.run_forever()


def _scheduler(clock: Clock, network: dict) -> tuple:
    interval = distributed.scheduler.heartbeat_interval
    distributed.scheduler.heartbeat_interval = lambda workers: clock.stretch * interval(workers)

    async def start() -> str:
        scheduler = internals.new_scheduler((1000 if clock.cores else STEALING_MS) * clock.stretch, port=0, **network)
        clock.slow_timers(scheduler)
        return (await scheduler).address

    return paying_loop(clock.payer(time.process_time)), start()


def _all_workers(clock: Clock, network: dict, address: str, shape: Shape, levels: np.ndarray) -> tuple:
    """They share one event loop, which is not stretched: on a cluster each would have its own."""
    _stand_ins.append(PairStandIns(levels))
    _stand_ins[0].install()
    _stretch_tasks(clock)
    _delay_transfers(clock, shape)
    shuffle.LOOK_SECONDS *= clock.stretch
    booked = time.thread_time()

    def book() -> None:
        nonlocal booked
        clock.book(time.thread_time() - booked)
        booked = time.thread_time()

    async def start() -> None:
        for _ in range(shape.workers):
            worker = internals.new_worker(address, nthreads=shape.threads, memory_limit=0, **network)
            clock.slow_timers(worker)
            del worker.periodic_callbacks["monitor"]  # of the one process
            _workers[(await worker).address] = worker

    return paying_loop(book) if clock.cores else asyncio.new_event_loop(), start()


def _stretch_tasks(clock: Clock) -> None:
    """Until the clock runs they take turns, so that each cost is measured alone."""
    real, turn = tasks.perform, threading.Lock()

    def perform(run: str, phase: str, function: Callable, *arguments: Any) -> Any:
        start, before, beside = time.monotonic(), thread_seconds(), extra.beside
        with nullcontext() if clock.running.value else turn:
            result = real(run, phase, function, *arguments)
        clock.spend(seconds := thread_seconds() - before, start)
        name = distributed.get_worker().get_current_task()[0].partition("-")[0]
        _ledger.tasks.append((phase, name, start, time.monotonic(), seconds + extra.beside - beside))
        return result

    tasks.perform = perform


def _delay_transfers(clock: Clock, shape: Shape) -> None:
    free: dict[tuple[str, str], float] = defaultdict(float)  # from when each link is

    async def transfer(value: Any, sender: str, receiver: str) -> None:
        if not clock.running.value:
            return
        _ledger.bytes += (size := _size(value))
        if clock.cores:
            end = clock.book(size / shape.bandwidth + shape.message)
        else:
            seconds = size / shape.bandwidth + shape.message / 2
            for link in ("out", sender), ("in", receiver):
                free[link] = max(free[link], time.monotonic()) + clock.stretch * seconds
            end = max(free["out", sender], free["in", receiver])
        await asyncio.sleep(end - time.monotonic())

    async def get_data(rpc: Any, keys: list, worker: str, who: str) -> dict:
        data = {key: _workers[worker].data[key] for key in keys if key in _workers[worker].data}
        await transfer(data, worker, who)
        return {"status": "OK", "data": data}

    async def ask(worker: Worker, address: str, name: str, target: int) -> dict:
        answer = shuffle._pop_shard(name, target)
        if address != worker.address:
            await transfer(answer["shard"].data, address, worker.address)
        return answer

    distributed.worker.get_data_from_worker, shuffle._ask = get_data, ask


def _size(value: Any) -> int:
    """When pickled."""
    sizes = []

    class Scale(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if isinstance(part, np.ndarray | Blank):
                sizes.append(part.nbytes)
                return 0
            return None

    Scale(stream := io.BytesIO(), 5).dump(value)
    return stream.tell() + sum(sizes)


def stretch_client(clock: Clock) -> Callable[[], float]:
    """This thread pays for its work whenever it turns to the cluster. Returns the function that pays."""
    clock.install()
    calls.POLL_SECONDS *= clock.stretch
    pay = clock.payer(thread_seconds)
    start, send = calls.SchedulerCalls._start, Client._send_to_scheduler
    calls.SchedulerCalls._start = lambda *arguments: (pay(), start(*arguments))[1]

    def send_when_paid(client: Client, message: dict) -> None:
        if threading.current_thread() is threading.main_thread():
            pay()
        send(client, message)

    Client._send_to_scheduler = send_when_paid
    return pay
