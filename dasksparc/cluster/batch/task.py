"""One task of a Slurm step: a worker, and the nanny that restarts it.

Its options are one line of JSON on its standard input, so that the key is in no file and on no command line. The end
of that input ends the task, so it cannot outlive the run.
"""

import asyncio
import json
import logging
import os
import signal
import sys
import threading
from typing import Any

from distributed.comm import get_address_host
from distributed.utils import get_ip, get_ip_interface

from dasksparc.cluster import internals, processes
from dasksparc.cluster.connection import LOOPBACK
from dasksparc.cluster.keyed import PROTOCOL, ClusterKey
from dasksparc.cluster.quiet import WORKER_CONFIG

CONNECT_SECONDS = 120
CLOSE_SECONDS = 2.0  # seconds for a worker to close, before it is killed


async def serve(options: dict[str, Any]) -> None:
    security, scheduler = ClusterKey(), options["scheduler"]
    security.key = bytes.fromhex(options["key"])
    nanny = internals.new_nanny(
        scheduler, name=f"{options['name']}-{os.environ['SLURM_PROCID']}", nthreads=options["threads"],
        memory_limit=options["memory"], protocol=f"{PROTOCOL}://", security=security, config=WORKER_CONFIG,
        host=get_ip_interface(options["interface"]) if options["interface"] else get_ip(get_address_host(scheduler)),
        env=processes.ENVIRONMENT, death_timeout=CONNECT_SECONDS, dashboard=False, dashboard_address=f"{LOOPBACK}:0",
    )
    loop = asyncio.get_running_loop()

    def leave_with_the_run() -> None:
        while os.read(sys.stdin.fileno(), 1024):
            pass
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # a busy worker is killed, and that is no news
        asyncio.run_coroutine_threadsafe(nanny.close(timeout=CLOSE_SECONDS), loop)

    threading.Thread(target=leave_with_the_run, daemon=True).start()
    await nanny
    await nanny.finished()


def main() -> None:
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # without B:, --signal warns the tasks
    logging.getLogger("distributed").setLevel(logging.WARNING)
    if line := sys.stdin.readline():
        options = json.loads(line)
        try:
            asyncio.run(serve(options))
        except (OSError, RuntimeError, ValueError) as error:
            sys.exit(f"No worker could start on {options['name']}: {error.__cause__ or error}")


if __name__ == "__main__":
    main()
