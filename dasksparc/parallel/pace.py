"""The pace of a cluster on this machine, where the scheduler shares the cores with the tasks.

Dask's timers would wake a thread 140 times a second, each time to cold caches, which takes a tenth of a core.
"""

from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin, SpecCluster, Worker

SLOW_TIMERS = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "1s",
    "distributed.scheduler.work-stealing-interval": "1s",
    "distributed.worker.memory.monitor-interval": "500ms",
}


def act_on_events(client: Client, own: SpecCluster) -> None:
    """Dask gathers messages for 2 to 10 ms, which cores here would spend waiting at each of a pass's ten stages."""
    scheduler: Any = own.scheduler
    streams = [client.scheduler_comm, *scheduler.stream_comms.values(), *scheduler.client_comms.values()]
    for stream in *streams, *(worker.batched_stream for worker in own.workers.values() if isinstance(worker, Worker)):
        stream.interval = 0
    client.sync(_equip, scheduler)


async def _equip(scheduler: Scheduler) -> None:
    for name in "idle-timeout", "no-workers-timeout":  # this scheduler ends with its client
        if timer := scheduler.periodic_callbacks.pop(name, None):
            timer.stop()
    if len(scheduler.workers) > 1 and "stealing" in scheduler.extensions:
        scheduler.add_plugin(_StealWhenIdle(scheduler))


class _StealWhenIdle(SchedulerPlugin):
    """A worker runs out of tasks only when one ends, so that is the time to look for others."""

    name = "dasksparc-steal-when-idle"

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.due = scheduler, False

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if start == "processing" and not self.due:
            self.due = True
            self.scheduler.loop.add_callback(self._balance)  # once the tasks that waited for this one are placed

    def _balance(self) -> None:
        self.due = False
        self.scheduler.extensions["stealing"].balance()
