"""Workers from a batch system, in jobs that a cluster file describes or in this very job; see docs/clusters.md."""

from dasksparc.cluster.batch.cluster import start_cluster
from dasksparc.cluster.batch.reader import read_config
from dasksparc.cluster.batch.scripts import job_script, worker_shape

__all__ = ["job_script", "read_config", "start_cluster", "worker_shape"]
