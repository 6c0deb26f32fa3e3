"""What keeping strangers out costs a transfer between two worker processes on this machine.

    python benchmarks/transfers.py [--megabytes 64] [--repeats 15]

The protocols take turns. CPU seconds are those of both workers, and mean more than the rate on a busy machine.
"""

import argparse
import logging
import statistics
import time
from contextlib import ExitStack

import numpy as np
from distributed import Client, LocalCluster, Security, wait

from dasksparc.cluster.connection import local_client


def transfer(client: Client, megabytes: int) -> tuple[float, float]:
    """Wall and CPU seconds."""
    source, target = sorted(client.nthreads())
    with client.as_current():
        wait(block := client.submit(np.ones, megabytes * 10**6, np.uint8, workers=source, pure=False))
    cpu, start = sum(client.run(time.process_time).values()), time.perf_counter()
    client.submit(len, block, workers=target).result()
    return time.perf_counter() - start, sum(client.run(time.process_time).values()) - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--megabytes", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=15)
    options = parser.parse_args()
    shape = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0",
             "silence_logs": logging.ERROR}
    with ExitStack() as stack:
        clients = {"keyed": stack.enter_context(local_client(workers=2, threads=1))}
        for name, security in ("tcp", None), ("tls", Security.temporary()):
            cluster = stack.enter_context(LocalCluster(protocol=f"{name}://", security=security, **shape))
            clients[name] = stack.enter_context(Client(cluster, set_as_default=False))
        rounds = [[transfer(client, options.megabytes) for client in clients.values()] for _ in range(options.repeats)]
    print("protocol     MB/s   CPU s/GB")
    for name, times in zip(clients, zip(*rounds, strict=True), strict=True):
        wall, cpu = map(statistics.median, zip(*times, strict=True))
        print(f"{name:8} {options.megabytes / wall:8.0f} {1000 * cpu / options.megabytes:10.2f}")


if __name__ == "__main__":
    main()
