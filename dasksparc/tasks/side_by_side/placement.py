"""Which workers the next calculation gets: its share of the work left, within what its size needs and can use."""

from collections.abc import Iterable
from dataclasses import dataclass

from dasksparc.graphs.memory import PROCESS, estimate
from dasksparc.physics.model.problem import Problem

VALUES_PER_THREAD = 6e6  # of the orbitals; with fewer, more workers mostly add messages
CUBIC_FROM = 300  # states, at which projection and rotation cost as much as the filter


@dataclass(frozen=True)
class Placement:
    workers: tuple[str, ...]
    threads: int  # on each
    memory: int  # bytes on each, beyond those of an idle process


def cost(problem: Problem) -> float:
    return _values(problem) * (1 + problem.states / CUBIC_FROM)


def useful_threads(problem: Problem) -> float:
    return max(min(_values(problem) / VALUES_PER_THREAD, problem.states), 1)


def _values(problem: Problem) -> int:
    return problem.spins * problem.states * problem.grid.size


def fewest_workers(problem: Problem, workers: int, threads: int, limit: int) -> int | None:
    """None if not even all have the memory."""
    return next((n for n in range(1, workers + 1) if estimate(problem, n, threads).per_worker <= limit), None)


def place(problem: Problem, share: float, threads: dict[str, int], limit: int,
          taken: Iterable[Placement]) -> Placement | None:
    """`threads` are each worker's, and `limit` its bytes. None if the calculation must wait for others to end."""
    free, room = dict(threads), dict.fromkeys(threads, limit - PROCESS)
    for placement in taken:
        for worker in free.keys() & placement.workers:
            free[worker] -= placement.threads
            room[worker] -= placement.memory
    each, idle = max(threads.values()), [worker for worker in threads if free[worker] == threads[worker]]
    fewest = fewest_workers(problem, len(threads), each, limit)
    if fewest is None or len(idle) < fewest > 1:
        return None
    size = max(fewest, int(min(share * len(threads) + 1e-6, useful_threads(problem) / each, len(idle))))
    if size > 1:
        return Placement(tuple(idle[:size]), each, limit)
    worker = max(free, key=lambda worker: (free[worker], room[worker]))
    if free[worker] < 1:
        return None
    count = min(max(int(share * sum(threads.values()) + 1e-6), 1), free[worker])
    needs = estimate(problem, 1, count, limit=limit)
    memory = needs.per_worker + needs.client - PROCESS
    if worker in idle and 2 * memory > room[worker]:  # there is room for no other like it, so the threads are its own
        count = free[worker]
    return Placement((worker,), count, memory) if memory <= room[worker] or worker in idle else None
