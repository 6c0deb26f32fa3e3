# Jobs as processes on this machine: dasksparc run INPUT --cluster cluster_configs/local.yaml
# It rehearses a batch run, with its scripts, logs, TLS and replacement. docs/clusters.md lists every key.
system: local

# One job.
cores: 1
memory: 4 GiB

jobs: 2

# With a wall time, workers are retired and replaced as on a batch system.
# walltime: 10min

log_directory: dasksparc-logs
