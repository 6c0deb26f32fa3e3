"""Water on the workers of a batch system: python examples/cluster.py [cluster_configs/slurm.yaml]"""

import sys
from pathlib import Path

from ase.build import molecule

import dasksparc

config = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "cluster_configs" / "local.yaml"

# The jobs are submitted here, and cancelled when the block ends, however it ends.
with dasksparc.start_cluster(config) as client:
    print(f"Dashboard: {client.dashboard_link}")
    result = dasksparc.ground_state(molecule("H2O"), client=client)

print(f"Electronic energy: {result.electronic_energy:.6f} Ha")
print(f"Forces (Ha/Bohr):\n{result.forces}")
