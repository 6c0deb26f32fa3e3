"""Task graphs, built stage by stage, with each task placed on the worker that holds its data."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask
from dask.task_spec import DataNode, List, Task, TaskRef
from distributed import Client, Future

from dasksparc.parallel import internals
from dasksparc.parallel.tasks import perform
from dasksparc.threads import using_threads

FAN_IN = 8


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

    def data(self, name: str, values: Iterable[tuple[str, Any]]) -> list[TaskRef]:
        """Values from the client. They travel in the graph, so the scheduler can send them again after a loss."""
        name, references = f"{name}-{uuid.uuid4().hex}", []
        for index, (worker, value) in enumerate(values):
            key = name, 0, index, 0, 0
            self.tasks[key], self.places[key] = DataNode(key, value), worker
            references.append(TaskRef(key))
        return references

    def reduce(self, phase: str, terms: Sequence[TaskRef]) -> list[TaskRef]:
        """The lower levels of a tree of sums: at most FAN_IN terms remain, for their consumer to add."""
        terms = list(terms)
        while len(terms) > FAN_IN:
            groups = [terms[i : i + FAN_IN] for i in range(0, len(terms), FAN_IN)]
            terms = self.stage(phase, add, [(self.places.get(group[0].key), (group,)) for group in groups])
        return terms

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
    return sum(terms[1:], terms[0])


def _argument(value: Any) -> Any:
    if isinstance(value, list):
        return List(*map(_argument, value))
    return TaskRef(value.key) if isinstance(value, Future) else value
