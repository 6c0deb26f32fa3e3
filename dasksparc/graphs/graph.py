"""Task graphs, built stage by stage, with each task placed on the worker that holds its data."""

import math
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from operator import getitem
from typing import Any

import dask
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef
from distributed import Client, Future

from dasksparc.cluster import internals
from dasksparc.cluster.timing import perform
from dasksparc.graphs.layout import Layout
from dasksparc.threads import in_stretches, using_threads

FAN_IN, NARROW_FAN_IN = 8, 4


class Graph:
    """Every stage is keyed like the chunks of a field, (name, 0, i, 0, 0), so any can back a dask array."""

    def __init__(self, run: str) -> None:
        self.run = run
        self.tasks: dict[Any, Task | DataNode] = {}
        self.places: dict[Any, str | None] = {}
        self.urgent: set[Any] = set()  # before all others; the rest of a stage runs in its order

    def stage(
        self, phase: str, function: Callable, calls: Iterable[tuple[str | None, tuple]], name: str | None = None
    ) -> list[TaskRef]:
        """A task for each pair of a worker and arguments. References, futures and lists of them become values."""
        name, references = name or fresh_name(function), []
        for index, (worker, arguments) in enumerate(calls):
            key = name, 0, index, 0, 0
            self.tasks[key] = Task(key, perform, self.run, phase, function, *map(_argument, arguments))
            self.places[key] = worker
            references.append(TaskRef(key))
        return references

    def single(self, phase: str, worker: str, function: Callable, *arguments: Any) -> TaskRef:
        return self.stage(phase, function, [(worker, arguments)])[0]

    def threaded(self, phase: str, worker: tuple[str, int], function: Callable, *arguments: Any) -> TaskRef:
        """A task that the others wait for, and so may use the worker's threads. That is its address and their count."""
        address, count = worker
        return self.stage(phase, _with_threads, [(address, (count, function, *arguments))], fresh_name(function))[0]

    def threaded_stage(
        self, phase: str, function: Callable, layout: Layout, calls: Sequence[tuple[str, tuple]]
    ) -> list[TaskRef]:
        """A stage whose tasks share the threads of their workers."""
        threads, tasks = dict(layout.threads), Counter(worker for worker, _ in calls)
        return self.stage(phase, _with_threads, [(worker, (-(-threads[worker] // tasks[worker]), function, *arguments))
                                                 for worker, arguments in calls], fresh_name(function))

    def items(self, phase: str, tasks: Sequence[TaskRef], item: int) -> list[TaskRef]:
        """One item of each task's result, taken out where it is. The rest is not freed before."""
        taken = self.stage(phase, getitem, [(self.places[task.key], (task, item)) for task in tasks])
        self.urgent.update(task.key for task in taken)
        return taken

    def data(self, name: str, values: Iterable[tuple[str, Any]]) -> list[TaskRef]:
        """Values from the client. They travel in the graph, so the scheduler can send them again after a loss."""
        name, references = f"{name}-{uuid.uuid4().hex}", []
        for index, (worker, value) in enumerate(values):
            key = name, 0, index, 0, 0
            self.tasks[key], self.places[key] = DataNode(key, value), worker
            references.append(TaskRef(key))
        return references

    def reduce(self, phase: str, terms: Sequence[TaskRef], threads: Mapping[str, int] | None = None) -> list[TaskRef]:
        """The lower levels of a tree of sums: at most FAN_IN terms remain, for their consumer to add.

        Large terms come with each worker's `threads`. Each worker then adds its own first, and the tree is narrower.
        """
        terms, width = list(terms), NARROW_FAN_IN if threads else FAN_IN

        def sums(groups: list[list[TaskRef]]) -> list[TaskRef]:
            places = [self.places.get(group[0].key) for group in groups]
            return self.stage(phase, _with_threads, [(place, (threads[place] if threads and place else 1, add, group))
                                                     for place, group in zip(places, groups, strict=True)],
                              fresh_name(add))

        while len(terms) > width:
            runs = [list(run) for _, run in groupby(terms, lambda term: self.places.get(term.key))]
            if not threads or len(runs) > len(terms) / 2:
                terms = sums([terms[i : i + width] for i in range(0, len(terms), width)])
            else:
                terms = sums([run[i : i + FAN_IN] for run in runs for i in range(0, len(run), FAN_IN)])
        return terms

    def spread(self, value: TaskRef, workers: Sequence[str]) -> dict[str, TaskRef]:
        """Where each worker gets a large value of the first. Many form groups of √p, and one of each passes it on."""
        if len(workers) <= FAN_IN:
            return dict.fromkeys(workers, value)
        size = math.isqrt(len(workers))
        copies = self.stage("exchange", _copy, [(worker, (value,)) for worker in workers[size::size]])
        self.urgent.update(copy.key for copy in copies)
        return {worker: [value, *copies][index // size] for index, worker in enumerate(workers)}

    @property
    def _allowed(self) -> Callable[[Any], list[str]]:
        return {key: [worker] if worker else [] for key, worker in self.places.items()}.__getitem__

    def submit(self, client: Client, *outputs: Sequence[TaskRef]) -> list[list[Future]]:
        in_order = {key: 1 if key in self.urgent else -key[2] for key in self.tasks}.__getitem__
        # Placement is loose, so that tasks outlive a worker that retires.
        with dask.annotate(workers=self._allowed, allow_other_workers=True, priority=in_order):
            futures = internals.submit(client, self.tasks, [output.key for group in outputs for output in group])
        return [[futures[output.key] for output in group] for group in outputs]


def fresh_name(function: Callable) -> str:
    return f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"


def _with_threads(count: int, function: Callable, *arguments: Any) -> Any:
    with using_threads(count):
        return function(*arguments)


def add(terms: Sequence[Any]) -> Any:
    if len(terms) == 1 or not isinstance(terms[0], np.ndarray):
        return sum(terms[1:], terms[0])
    total = np.empty(terms[0].shape, terms[0].dtype)
    in_stretches(_add_into, total, *terms)
    return total


def _add_into(total: np.ndarray, first: np.ndarray, *others: np.ndarray) -> None:
    total[:] = first
    for other in others:
        total += other


def _copy(value: Any) -> Any:
    return value


def _argument(value: Any) -> Any:
    if isinstance(value, list):
        return List(*map(_argument, value))
    return TaskRef(value.key) if isinstance(value, Future) else value
