"""A cluster inside the Slurm job that this process is in. The scheduler is here, and every task is a worker.

dask-jobqueue's SLURMRunner spends a task each on the scheduler and the client, is one step that any lost node ends,
restarts no worker, and finds the scheduler through a file that a requeued job would read again.
"""

import math
import os
import socket
import time

from distributed import Client
from distributed.utils import get_ip_interface

from dasksparc.cluster.batch.cluster import STEP, SupervisedCluster, owning_client
from dasksparc.cluster.batch.nodes import Node, allocated_nodes
from dasksparc.cluster.batch.steps import JobSteps
from dasksparc.cluster.batch.supervisor import logger
from dasksparc.cluster.connection import LOOPBACK
from dasksparc.cluster.keyed import PROTOCOL, ClusterKey
from dasksparc.errors import ClusterError, InputError

START_SECONDS = 60.0  # seconds for which the start waits for the last worker
SETTLED = 5.0  # seconds in which a run has seen the workers that there are


def allocation_client(interface: str | None, dashboard_address: str) -> Client:
    nodes = allocated_nodes()
    client = owning_client(lambda: AllocationCluster(nodes, interface, dashboard_address))
    try:
        client.cluster.await_workers()
    except BaseException:
        client.close()
        raise
    return client


class AllocationCluster(SupervisedCluster):
    def __init__(self, nodes: list[Node], interface: str | None, dashboard_address: str) -> None:
        host, security = _scheduler_host(nodes, interface), ClusterKey()
        self._whole_since = math.inf
        options = {"host": host, "port": 0, "protocol": f"{PROTOCOL}://", "security": security, "dashboard": False,
                   "dashboard_address": dashboard_address}
        super().__init__(options, host, "Name the nodes' network with --interface.")
        self.steps = JobSteps(nodes, {"scheduler": self.scheduler.address, "key": security.key.hex(),
                                      "interface": interface})
        self._thread.start()

    @property
    def most_workers(self) -> int:
        return self.steps.workers

    @property
    def failure(self) -> str:
        """Why no more workers will come; empty while they may."""
        if not self.steps.given_up or (self.most_workers and time.monotonic() - self._whole_since < SETTLED):
            return ""
        return (f"The workers on {', '.join(self.steps.given_up)} keep ending, and too few are left. The job's output "
                "above has their messages. Check that the nodes have this Python and enough memory, and that they "
                f"reach {self.scheduler.address} (--interface names another network).")

    def await_workers(self) -> None:
        """They all start at once, and a first iteration on the quickest alone would be slow."""
        deadline = time.monotonic() + START_SECONDS
        while len(self.scheduler.workers) < self.most_workers and time.monotonic() < deadline:
            time.sleep(STEP / 5)
        if not self.most_workers:
            raise ClusterError(self.failure)
        if (count := len(self.scheduler.workers)) < self.most_workers:
            logger.warning("Only %d of %d workers have reached %s in %g s. The others may join later.", count,
                           self.most_workers, self.scheduler.address, START_SECONDS)

    def _supervise(self) -> None:
        try:
            while not self._stopping.is_set():
                self.steps.poll(now := time.monotonic())
                whole = len(self.scheduler.workers) >= self.most_workers
                self._whole_since = min(self._whole_since, now) if whole else math.inf
                self._stopping.wait(STEP)
        finally:
            self.steps.close()


def _scheduler_host(nodes: list[Node], interface: str | None) -> str:
    if interface:
        try:
            return get_ip_interface(interface)
        except ValueError as error:
            raise InputError(f"--interface: {error}") from None
    if [node.name for node in nodes] == [os.environ.get("SLURMD_NODENAME")]:
        return LOOPBACK
    return socket.gethostname()
