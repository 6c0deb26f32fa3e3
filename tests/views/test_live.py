import asyncio
import base64
import socket
import subprocess
import sys
import threading
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, Scheduler, SpecCluster
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

import dasksparc
from dasksparc.cli import execute
from dasksparc.errors import InputError
from dasksparc.events import Finished, Notice, Underway
from dasksparc.views import address, page
from dasksparc.views.history import Board
from dasksparc.views.publisher import Publisher
from dasksparc.views.scheduler import NAME

WATER = str(Path(__file__).parents[2] / "examples" / "water.xyz")


def scheduler_alone(**options):
    options = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"} | options
    return SpecCluster(scheduler={"cls": Scheduler, "options": options})


def publish(client, *events):
    publisher = Publisher(client)
    for event in events:
        publisher(event)
    return publisher


def eventually(question):
    deadline = time.monotonic() + 20
    while not (answer := question()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return answer


def plane(get, publisher, query):
    answer = get(f"{publisher.link}/plane?run={publisher.run}&{query}")
    return np.frombuffer(base64.b64decode(answer["values"]), "<f2") if answer else None


def test_a_page_opened_after_a_run_has_its_history(client, water, coarse, get):
    events = []
    result = dasksparc.ground_state(water, client=client, callback=events.append, tolerance=1e-3, **coarse)
    [link] = [e.text.split()[1] for e in events if isinstance(e, Notice) and e.text.startswith("Dashboard: ")]
    assert link.startswith("http://127.0.0.1:")
    frame = get(f"{link}/frame")
    run = get(f"{link}/frame?run={frame['runs'][-1]['id']}")["run"]
    assert run["status"] == "converged" and run["workers"][0]["threads"] == 2
    assert run["panels"]["residual"]["models"]["points"]["data"]["y"] == [r["residual"] for r in result.scf_history]
    assert "run" not in get(f"{link}/frame?seen={frame['edition']}")


def test_two_runs_are_told_apart_and_each_has_its_planes(client, started, iteration, get):
    density = iteration(1).density[0]
    first = publish(client, started, iteration(1))
    second = publish(client, replace(started, title="other"), iteration(1, density=2 * density[None]))
    titles = [get(f"{first.link}/frame?run={publisher.run}")["run"]["title"] for publisher in (first, second)]
    assert titles == ["pair", "other"]
    np.testing.assert_allclose(plane(get, first, "axis=y&position=-1.4"), density[:, 3].ravel(), rtol=1e-3)
    np.testing.assert_allclose(plane(get, second, "axis=z&position=99"), 2 * density[:, :, -1].ravel(), rtol=1e-3)
    with pytest.raises(urllib.error.HTTPError, match="axis=x, y or z"):
        plane(get, first, "axis=x&position=nan")
    for publisher in first, second:
        publisher(Finished("stopped"))


def test_a_large_density_costs_an_iteration_nothing_and_is_let_go_at_the_end(client, started, iteration):
    event = iteration(1, density=np.zeros((1, 200, 200, 200)))
    publisher, before = publish(client, started), time.thread_time()
    for _ in range(100):
        publisher(event)
    assert time.thread_time() - before < 100 * 1e-3
    publisher(Finished("stopped"))
    runs = client.cluster.scheduler.extensions[NAME].runs
    eventually(lambda: publisher.run in runs and runs[publisher.run].field.values.nbytes < 2e6)
    assert runs[publisher.run].latest.density.size == 0


def test_a_waiting_page_hears_at_once_that_the_run_has_ended(client, started, get):
    publisher = publish(client, started)
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(get, f"{publisher.link}/ending?of={publisher.run}&run={publisher.run}")
        time.sleep(0.2)
        assert not answer.done()
        publisher(Finished("converged"))
        assert answer.result(timeout=5)["run"]["status"] == "converged"


def test_a_users_scheduler_gets_the_page_under_its_prefix_and_notices_a_lost_client(started, iteration, get):
    with scheduler_alone(http_prefix="/dask") as cluster:
        with Client(cluster.scheduler_address, set_as_default=False) as client:
            publisher = publish(client, started, iteration(1), Notice("recovery", "A worker was lost."))
            assert publisher.link.endswith("/dask/scf")
            run = eventually(lambda: (run := get(f"{publisher.link}/frame")["run"]) and run["field"] and run)
            assert run["status"] == "running"
            eventually(lambda: get(f"{publisher.link}/frame")["run"]["notices"])
            expected = iteration(1).density[0, 4].ravel()
            np.testing.assert_allclose(plane(get, publisher, "axis=x&position=0"), expected, rtol=1e-3)
        eventually(lambda: get(f"{publisher.link}/frame")["run"]["status"] == "failed, NOT CONVERGED")


@pytest.mark.slow
def test_a_batch_cluster_serves_the_page_unless_its_file_says_no(started, get, tmp_path):
    config = {"system": "local", "cores": 1, "memory": "2GB", "dashboard_address": 0, "log_directory": str(tmp_path)}
    with dasksparc.start_cluster(config) as client:
        link = publish(client, started, Notice("waiting", "There are no workers.")).link
        assert link == client.dashboard_link.replace("status", "scf")
        assert get(f"{link}/frame")["run"]["status"] == "waiting for workers"
        assert '<a href="scf">' in get(link.replace("scf", "groups"))
    with dasksparc.start_cluster(config | {"dashboard": False}) as client:
        assert publish(client, started).link is None
        with pytest.raises(urllib.error.HTTPError, match="404"):
            get(client.dashboard_link.replace("status", "scf"))


def test_a_scheduler_that_does_not_answer_holds_up_no_iteration(started, iteration):
    with scheduler_alone() as cluster, Client(cluster.scheduler_address, set_as_default=False) as client:
        publisher, stuck, release = publish(client, started), threading.Event(), threading.Event()
        cluster.scheduler.handlers["dasksparc_post"] = lambda run, news: (stuck.set(), release.wait(30))[1]
        assert stuck.wait(10)
        before = time.monotonic()
        for number in range(1, 50):
            publisher(iteration(number))
        spent = time.monotonic() - before
        release.set()
    assert spent < 2


def test_a_broken_board_does_not_stop_a_run(client, water, coarse, monkeypatch):
    def fail(*arguments):
        raise RuntimeError("broken")

    monkeypatch.setattr(Board, "post", fail)
    monkeypatch.setattr("dasksparc.views.field.Field.thinned", fail)
    assert dasksparc.ground_state(water, client=client, tolerance=1e-2, **coarse).converged


def test_without_bokeh_the_page_names_the_remedy(client, started, get, monkeypatch):
    monkeypatch.setattr(page, "find_spec", lambda name: None)
    publisher = publish(client, started, Finished("stopped"))
    with pytest.raises(urllib.error.HTTPError) as refusal:
        get(publisher.link)
    assert "pip install bokeh" in refusal.value.read().decode()


@pytest.mark.parametrize("dashboard", [False, True])
def test_dasks_pages_link_to_the_page(dashboard, started, get):
    with scheduler_alone(dashboard=dashboard) as cluster, Client(cluster, set_as_default=False) as client:
        link = publish(client, started).link
        publish(client, started)
        assert get(link.replace("scf", "groups")).count('<a href="scf">') == 1
        assert '"links": ["status"' in get(link)


def test_dasks_pages_take_a_tunnel_on_any_port_but_no_other_site(started, get):
    async def admitted(url, origin):
        try:
            (await websocket_connect(HTTPRequest(url, headers={"Origin": origin}))).close()
        except HTTPClientError as error:
            return error.code != 403
        return True

    with scheduler_alone() as cluster, Client(cluster, set_as_default=False) as client:
        url = publish(client, started).link.replace("scf", "groups")
        get(url)
        url = url.replace("http", "ws") + "/ws"
        assert asyncio.run(admitted(url, "http://localhost:9999"))
        assert not asyncio.run(admitted(url, "http://example.org"))


def test_a_run_prints_its_address_and_serves_its_page_without_importing_bokeh():
    page.figures()  # fills the cache, as the first page ever opened does
    program = f"""
import sys, urllib.request
from dasksparc.cli import execute, terminal

def say(self, text):
    if text.startswith("Dashboard: http://127.0.0.1:"):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({{}}))
        print([len(opener.open(text.split()[1] + path).read()) > 500 for path in ("", "/bokeh.js", "/frame")])

terminal.Terminal.say = say
print(execute(["run", {WATER!r}, *"--spacing 0.5 --vacuum 4 --tolerance 0.1 --dashboard-address 0".split()]))
print("bokeh" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=300)
    assert done.stdout.splitlines() == ["[True, True, True]", "0", "False"], done.stderr


def test_the_usual_port_is_preferred_and_another_taken_when_it_is_busy(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        monkeypatch.setattr(address, "USUAL_PORT", port)
        assert address.listening_address() == "127.0.0.1:0"
        with pytest.raises(InputError, match="cannot listen on 127.0.0.1"):
            address.listening_address(str(port))
    assert address.listening_address() == address.listening_address(f":{port}") == f"127.0.0.1:{port}"


@pytest.mark.parametrize(("flags", "message"), [
    (["--dashboard-address", "localhost"], "no dashboard address"),
    (["--dashboard-address", "99999"], "no port 99999"),
    (["--dashboard-address", "0", "--cluster", "any.yaml"], "in the cluster file"),
])
def test_a_bad_dashboard_address_is_refused(flags, message, capsys):
    assert execute(["run", WATER, *flags]) == 2
    assert message in capsys.readouterr().err


def test_progress_reaches_the_page_of_a_scheduler_elsewhere(started, get):
    with scheduler_alone() as cluster, Client(cluster.scheduler_address, set_as_default=False) as client:
        publisher, work = publish(client, started), Underway(None, None, "forces", 1, 4, 5.0, None, False, 0.25)
        line = {"text": "Forces 1/4, 5 s so far", "share": 0.25}
        for news, expected in (work, {publisher.run: line}), (None, {}):
            publisher.show_underway(news)
            deadline = time.monotonic() + 60
            while get(f"{publisher.link}/frame")["underway"] != expected:
                assert time.monotonic() < deadline
                time.sleep(0.05)
