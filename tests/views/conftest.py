import json
import shutil
import urllib.request
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

import dasksparc
from dasksparc.events import Iteration, Started, WorkerLoad

HOSTILE = """</script><img src=x onerror="document.title='taken'"> $title é"""
OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
           "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "These tests need chromium on PATH."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """With `errors` from its console, the `urls` that it asked for, and `until` to wait for something."""

    def until(question):
        """Playwright's own waiting evaluates text, which the page's content policy forbids."""
        for _ in range(600):
            if question():
                return
            page.wait_for_timeout(100)
        raise AssertionError(f"The page never got there. Its errors: {page.errors}")

    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.errors, page.urls, page.until = [], [], until
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: page.urls.append(request.url))
    yield page
    page.close()


@pytest.fixture
def hostile():
    return HOSTILE


@pytest.fixture
def started():
    positions = np.array([[0.0, 0.0, 0.0], [0.0, 1.4, 0.0]])
    grid = (-2.0, -3.0, -4.0), (0.5, 0.5, 0.5), (9, 13, 17)
    return Started("pair", ("H", "H"), positions, *grid, 2.0, 1, 3, "pbe", 1e-6)


@pytest.fixture
def iteration(started):
    """(number, **changes) -> an iteration of two seconds, with a residual that falls tenfold each time"""

    def make(number, **changes):
        density = np.arange(9 * 13 * 17.0).reshape(1, 9, 13, 17) / 1000
        return replace(Iteration(
            number, -1.0, 10.0**-number, False, 0.0, -0.2, np.array([[-0.4, 0.1, 0.2]]), np.array([[2.0, 0.0, 0.0]]),
            density, started.positions, 2.0, {"filter": 1.5, "other": 0.5}, (WorkerLoad("a", 2, 2**30, 2**32),),
        ), **changes)

    return make


@pytest.fixture(scope="session")
def get():
    """url -> the answer of a server that the test started, as JSON or as text"""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def fetch(url):
        with opener.open(url, timeout=60) as answer:
            return json.load(answer) if "json" in answer.headers["Content-Type"] else answer.read().decode()

    return fetch


@pytest.fixture(scope="session")
def cation(client, tmp_path_factory):
    """The store and the result of H2O+, which has spin, a charge, a core correction and three unequal axes."""
    store = tmp_path_factory.mktemp("views") / "cation.zarr"
    atoms = Atoms("OH2", [(0.02, -0.01, 0.12), (0.21, 0.74, -0.48), (-0.13, -0.78, -0.44)])
    result = dasksparc.ground_state(atoms, charge=1, spacing=0.4, vacuum=5.0, tolerance=1e-4, client=client,
                                    checkpoint=store)
    return store, result


@pytest.fixture(scope="session")
def unconverged(client, tmp_path_factory):
    """The store and the result of a run with a hostile title that a callback stopped."""
    from dasksparc.api.session import RunOptions, carry_out, running
    from dasksparc.physics.model.prepare import prepare

    store = tmp_path_factory.mktemp("views") / "early.zarr"
    problem, _ = prepare(Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]), {"spacing": 0.5, "vacuum": 5.0}, HOSTILE + "\nmore")
    stop = [lambda event: getattr(event, "number", 0) == 2]
    with running(problem, [], RunOptions(client=client, checkpoint=store), listeners=stop) as solver:
        result = carry_out(solver)
    return store, result
