"""Whoever can talk to a cluster can run code in it. The stranger here is an ordinary Dask client without the key."""

import asyncio
import stat
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import Client, Security
from distributed.comm import connect, listen

import dasksparc
from dasksparc.cluster import keyed
from dasksparc.cluster.connection import local_client


@contextmanager
def batch(folder, tls):
    config = {"system": "local", "cores": 1, "memory": "2GB", "dashboard": False, "dashboard_address": 0}
    with dasksparc.start_cluster(config | {"tls": tls, "log_directory": folder}) as client:
        client.wait_for_workers(1, timeout=60)
        assert {stat.S_IMODE(path.stat().st_mode) for path in folder.glob(".*/key*")} == {0o600}
        yield client


CLUSTERS = {
    "workers": lambda folder: local_client(workers=2, threads=1),
    "batch without tls": lambda folder: batch(folder, False),
    "batch": lambda folder: batch(folder, True),
}


@pytest.mark.parametrize("kind", ["workers", *(pytest.param(kind, marks=pytest.mark.slow)
                                              for kind in ("batch without tls", "batch"))])
def test_every_port_refuses_a_stranger_and_serves_the_owner(kind, tmp_path):
    with CLUSTERS[kind](tmp_path) as client:
        workers = client.scheduler_info(n_workers=-1)["workers"]
        addresses = [client.scheduler.address, *workers, *(worker["nanny"] for worker in workers.values())]
        with pytest.raises(OSError):
            Client("tcp://" + addresses[0].partition("://")[2], timeout=1, set_as_default=False).close()

        other_key = Security.temporary() if kind == "batch" else keyed.ClusterKey()
        for address in addresses:
            plain = "tcp://" + address.partition("://")[2]
            for attempt in connect(plain, 1), connect(address, 1, **other_key.get_connection_args("client")):
                with pytest.raises(OSError):
                    asyncio.run(attempt)

        ones = client.submit(np.ones, 10**6, workers=min(workers))
        assert client.submit(np.sum, ones, workers=max(workers)).result() == 10**6


def test_a_caller_that_ignores_the_listeners_proof_is_still_refused(monkeypatch):
    async def call_with_another_key():
        served, proof = [], keyed._proof
        async with listen("keyed://127.0.0.1:0", served.append, key=b"right") as listener:
            monkeypatch.setattr(keyed, "_proof", lambda key, role, *rest: proof(
                b"right" if role == "listener" else key, role, *rest))
            with pytest.raises(OSError):
                await connect(listener.contact_address, 5, key=b"wrong")
        return served

    assert asyncio.run(call_with_another_key()) == []
