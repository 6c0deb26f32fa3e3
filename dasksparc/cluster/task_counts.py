"""The scheduler's count of the tasks behind some results. It is taken on request, so short steps pay nothing for it."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from types import MethodType
from typing import Any

from distributed import Scheduler
from distributed.metrics import time

from dasksparc.cluster.internals import optional
from dasksparc.cluster.timing import perform

HANDLER = "dasksparc_count_tasks"
DONE = "memory", "released"
SLACK = 1.0  # seconds: a graph starts before the wait for it does, and the question takes time to arrive


@dataclass
class TaskCount:
    """Of the tasks that call one function in one phase, and so cost about the same."""

    phase: str
    function: str
    total: int = 0
    done: int = 0
    ready: int = 0  # handed to a worker
    seconds: float = 0.0  # that those done took
    running: tuple[float, ...] = ()  # the seconds of each that runs, as of its worker's last heartbeat

    @property
    def kind(self) -> tuple[str, str]:
        return self.phase, self.function


def add_count_handler(dask_scheduler: Scheduler) -> None:
    dask_scheduler.handlers[HANDLER] = MethodType(_count_tasks, dask_scheduler)


def _count_tasks(scheduler: Scheduler, keys: Sequence[Any], age: float) -> list[tuple]:
    """Without the stages that had ended before the client began to wait, `age` seconds ago."""
    with optional("count a graph's tasks"):
        began, counts = time() - age - SLACK, dict[tuple[str, str], TaskCount]()
        running = {task: spent for worker in scheduler.workers.values() for task, spent in worker.executing.items()}
        for stage, tasks in _stages(scheduler.tasks[key] for key in keys if key in scheduler.tasks).items():
            call, states = tasks[0].run_spec, [task.state for task in tasks]
            done = sum(state in DONE for state in states)
            if getattr(call, "func", None) is not perform or done == len(tasks) and stage.stop < began:
                continue
            kind = call.args[1], stage.name.rpartition("-")[0]
            count = counts.setdefault(kind, TaskCount(*kind))
            count.total += len(tasks)
            count.done += done
            count.ready += states.count("processing")
            count.running += tuple(running[task] for task in tasks if task in running and task.state == "processing")
            count.seconds += stage.all_durations.get("compute", 0.0)
        return [astuple(count) for count in counts.values()]
    return []


def _stages(results: Iterable[Any]) -> dict[Any, list]:
    """These tasks and all that they need, by Dask's groups."""
    stages: dict[Any, list] = {}
    seen = set(results)
    unread = list(seen)
    while unread:
        task = unread.pop()
        stages.setdefault(task.group, []).append(task)
        unread += task.dependencies - seen
        seen |= task.dependencies
    return stages
