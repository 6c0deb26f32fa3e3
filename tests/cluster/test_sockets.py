"""Whoever reaches a scheduler or a worker can run code, so on one machine nothing may listen beyond loopback."""

from http.client import HTTPConnection

import psutil
import pytest

import dasksparc
from dasksparc.cli import execute
from dasksparc.cli.terminal import Terminal
from dasksparc.cluster.connection import local_client
from dasksparc.events import Iteration


def listening():
    """The sockets of this process and its children that wait for anyone: (pid, host, port)."""
    own = psutil.Process()
    return {(process.pid, *socket.laddr) for process in (own, *own.children(recursive=True))
            if process.status() != psutil.STATUS_ZOMBIE
            for socket in process.net_connections("inet") if not socket.raddr and socket.laddr}


def test_ground_state_listens_only_on_loopback_and_only_while_it_runs(water, monkeypatch):
    monkeypatch.setattr("dasksparc.api.session.active_client", lambda: None)
    before, during = listening(), set()
    dasksparc.ground_state(water, spacing=0.5, vacuum=4, max_iterations=1,
                           callback=lambda event: during.update(listening() if isinstance(event, Iteration) else ()))
    assert {host for _, host, _ in during - before} == {"127.0.0.1"}
    assert listening() <= before


@pytest.mark.parametrize(("flags", "processes"), [
    pytest.param([], 1, id="embedded"),
    pytest.param(["--workers", "2"], 3, id="two workers", marks=pytest.mark.slow),
])
def test_so_does_the_command(water, tmp_path, monkeypatch, flags, processes):
    water.write(path := tmp_path / "water.xyz")
    before, during = listening(), set()
    monkeypatch.setattr(Terminal, "_iteration", lambda self, event: during.update(listening()))
    assert execute(["run", str(path), "--spacing", "0.5", "--vacuum", "4", "--max-iterations", "1", *flags]) == 3
    assert {host for _, host, _ in during - before} == {"127.0.0.1"}
    assert len({pid for pid, _, _ in during - before}) == processes
    assert listening() <= before


def status(port, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request(method, path, headers=headers)
        return connection.getresponse().status
    finally:
        connection.close()


def test_the_scheduler_serves_only_what_reads_and_only_under_its_own_names(client, monkeypatch):
    port = client.cluster.scheduler.http_server.port
    assert status(port, "/health") == status(port, "/health", Host="localhost:9000") == 200
    for path in "/hardware", "/hardware/ws", "/proxy/1/127.0.0.1/status", "/api/v1/get_workers":
        assert status(port, path) == 403
    assert status(port, "/health", "POST") == status(port, "/health", Origin="http://site.example") == 403
    assert status(port, "/health", Host="site.example") == 403
    monkeypatch.setenv("DASKSPARC_DASHBOARD_HOSTS", "site.example")
    assert status(port, "/health", Host="site.example") == 200


@pytest.mark.parametrize("workers", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_a_worker_has_no_http_port(workers):
    with local_client(workers) as client:
        [port] = client.run(lambda dask_worker: dask_worker.http_server.port).values()
        assert port not in {own for _, _, own in listening()}
