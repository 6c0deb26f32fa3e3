"""The live page in Firefox, and a plot in a running Jupyter server."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest
from ase import Atoms
from tornado.websocket import websocket_connect

import dasksparc
from dasksparc.cluster.connection import local_client
from dasksparc.events import Iteration

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")]
OFFLINE = {"network.dns.disabled": True, "network.proxy.type": 0, "network.captive-portal-service.enabled": False,
           "network.connectivity-service.enabled": False}
STATE = """JSON.stringify(typeof run == "undefined" || !run ? null : [
    byId("status").textContent, panels.residual?.is_idle && panels.residual.get_model_by_name("points").data.x.length,
    !!panels.density?.is_idle, !!scene.volume, byId("atoms").querySelectorAll("tbody tr").length])"""


@contextmanager
def announced(command, pattern, **environment):
    """A server, and what its output says of its address."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                          env=os.environ | environment) as server:
        try:
            yield next(found[0] for line in server.stdout if (found := re.search(pattern, line)))
        finally:
            server.terminate()
            server.communicate()


class Firefox:
    """Through WebDriver BiDi, since Playwright drives only a build of its own."""

    def __init__(self, address):
        self.loop = asyncio.new_event_loop()
        self.socket = self.loop.run_until_complete(self._connect(address))
        self.send("session.new", capabilities={})
        self.context = self.send("browsingContext.getTree")["contexts"][0]["context"]

    async def _connect(self, address):
        return await websocket_connect(f"{address}/session")

    def send(self, method, **parameters):
        async def exchange():
            await self.socket.write_message(json.dumps({"id": 1, "method": method, "params": parameters}))
            while "id" not in (answer := json.loads(await self.socket.read_message())):
                pass
            return answer["result"]

        return self.loop.run_until_complete(exchange())

    def until(self, expected):
        for _ in range(300):
            found = self.send("script.evaluate", expression=STATE, target={"context": self.context}, awaitPromise=False)
            if json.loads(found["result"]["value"]) == expected:
                return
            self.loop.run_until_complete(asyncio.sleep(0.1))
        raise AssertionError(found)


def test_the_live_page_follows_a_run_in_firefox(tmp_path):
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    assert program, "This test needs Firefox on PATH."
    (tmp_path / "user.js").write_text("".join(f"user_pref({json.dumps(item)[1:-1]});\n" for item in OFFLINE.items()))
    command = [program, "--headless", "--no-remote", "--profile", tmp_path, "--remote-debugging-port", "0"]
    with announced(command, r"ws://127\.0\.0\.1:\d+", HOME=str(tmp_path)) as address:
        firefox = Firefox(address)

        def look(event):
            if isinstance(event, Iteration) and event.number == 2:
                link = f"http://127.0.0.1:{client.cluster.scheduler.http_server.port}/scf"
                firefox.send("browsingContext.navigate", context=firefox.context, url=link, wait="complete")
                firefox.until(["running", 2, True, True, 0])

        with local_client(threads=1) as client:
            result = dasksparc.ground_state(Atoms("H2", [(0, 0, 0), (0.8, 0, 0)]), spacing=0.5, vacuum=4, client=client,
                                            callback=look)
        firefox.until(["converged", result.scf_iterations, True, True, 2])


def test_a_cell_that_is_run_in_jupyter_draws_its_plot(page, cation, tmp_path):
    import nbformat

    cell = f"import dasksparc\ndasksparc.resume({str(cation[0])!r}).plot('levels')"
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)], metadata=kernel),
                   tmp_path / "plot.ipynb")
    command = [sys.executable, "-m", "notebook", "--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0",
               f"--notebook-dir={tmp_path}", "--LabApp.news_url=None"]
    folders = {f"JUPYTER_{kind}_DIR": str(tmp_path / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    with announced(command, r"http://127\.0\.0\.1:[1-9]\d*/tree\?token=\w+", **folders) as link:
        page.goto(link.replace("/tree", "/notebooks/plot.ipynb"))
        page.locator(".jp-Notebook-ExecutionIndicator[data-status=idle]").wait_for(state="attached", timeout=60_000)
        first = page.locator(".jp-CodeCell").first
        while first.locator(".jp-InputPrompt").inner_text() == "[ ]:":  # a kernel that has just started may miss it
            first.locator(".cm-content").press("Shift+Enter")
            page.wait_for_timeout(1000)
        drawn = "() => typeof panels == 'object' && panels.levels?.is_idle && run.panels.levels.models.levels.data.y"
        page.until(lambda: page.frames[1:] and page.frames[-1].evaluate(drawn))
        assert page.frames[-1].evaluate(drawn) == cation[1].eigenvalues.ravel().tolist()
        assert page.frames[-1].locator("#levels .plot").bounding_box()["height"] > 200
