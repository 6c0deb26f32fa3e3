# Workers from Grid Engine: dasksparc run INPUT --cluster cluster_configs/sge.yaml
# Add --dry-run to see the job script. docs/clusters.md lists every key.
system: sge

# One job. A whole node, or one socket of it, as a single wide worker moves the least data.
cores: 32
memory: 120 GiB
processes: 1
walltime: "04:00:00"

# Each site names its own resources, so cores and memory only size the workers. Ask for the same amounts here:
# `qconf -spl` lists the parallel environments, and `qconf -sc` the resources. Memory is usually per core.
job_extra_directives:
  - -pe smp 32
resource_spec: m_mem_free=3840M

# queue: all.q
# project: my-project

# How many jobs to keep. Those that expire, die or are cancelled are replaced.
jobs: 4
# Or follow what the calculation can use:
# minimum_jobs: 0
# maximum_jobs: 8

# The fast network, if this machine and the nodes both have it (`ip -brief address` lists the names).
# Without it the workers connect to this machine's host name.
# interface: ib0

# Run in each job before its workers start. They use the Python that submits them, unless `python` names another.
# job_script_prologue:
#   - module load python

# Scripts, logs and the temporary TLS key go here, so the nodes must share it.
log_directory: dasksparc-logs
