"""How much longer a run takes while its live page is open.

    python benchmarks/dashboard_cost.py INPUT [--repeats 5] [--watchers remote tab browser] [-- FLAGS FOR dasksparc run]

Whole-process times of `dasksparc run`, unwatched and with each watcher in turn:

    remote   makes a page's requests and draws nothing, as when the browser is on another machine
    tab      headless Chromium on this machine, with the page left open from the run before
    browser  the same Chromium, opening the page in a new window when the run prints its address
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from http.client import HTTPException
from pathlib import Path
from typing import Any

from dasksparc.views.address import LOOPBACK, listen
from dasksparc.views.page import figures

WATCHERS = "remote", "tab", "browser"
OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
           "--disable-component-update", "--disable-sync"]
LAPTOP = {"width": 1366, "height": 768}
WATER = Path(__file__).parents[1] / "examples" / "water.xyz"
POINTS = "(old) => (run?.id !== old && run?.panels.residual.models?.points.data.x.length) || 0"
Watcher = Callable[[str, subprocess.Popen], object]


def timed(arguments: list[str], port: int, watch: Watcher | None = None) -> float:
    command = [sys.executable, "-m", "dasksparc", "run", *arguments, "--dashboard-address", str(port)]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
        assert run.stdout
        link = next((line.split()[1] for line in run.stdout if line.startswith("Dashboard: ")), None)
        if watch and link:
            watch(link, run)
        run.stdout.read()
    if run.returncode:
        sys.exit(f"`{' '.join(command)}` ended with code {run.returncode}. Give an input that converges.")
    return time.perf_counter() - start


def remote(arguments: list[str], port: int) -> tuple[float, int]:
    """The seconds, and the iterations that the watcher got to see."""
    opener, seen = urllib.request.build_opener(urllib.request.ProxyHandler({})), [0]

    def watch(link: str, process: subprocess.Popen) -> None:
        edition = ""
        with suppress(OSError, HTTPException):  # the server ends with the run
            for path in "", "/bokeh.js":
                opener.open(link + path).read()
            while process.poll() is None:
                frame = json.load(opener.open(f"{link}/frame?seen={edition}"))
                edition = frame.get("edition", edition)
                if (run := frame.get("run")) and run["field"]:
                    opener.open(f"{link}/plane?run={run['id']}&axis=z&position=0").read()
                    seen.append(len(run["panels"]["residual"]["models"]["points"]["data"]["x"]))
                with suppress(subprocess.TimeoutExpired):
                    process.wait(1.0)

    return timed(arguments, port, watch), seen[-1]


def in_chromium(browser: Any, left_open: bool, arguments: list[str], port: int) -> tuple[float, int]:
    page = browser.new_page(viewport=LAPTOP)

    def visit(link: str, process: subprocess.Popen) -> None:
        page.goto(link, wait_until="commit")

    try:
        if left_open:
            timed([str(WATER)], port, visit)
        page.wait_for_timeout(2000)  # for the browser to settle
        old = page.evaluate("() => run?.id") if left_open else None
        return timed(arguments, port, None if left_open else visit), page.evaluate(POINTS, old)
    finally:
        page.close()
        time.sleep(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--watchers", nargs="+", choices=WATCHERS, default=WATCHERS)
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    options = parser.parse_args(sys.argv[1:split])
    arguments = [options.input, *sys.argv[split + 1 :]]
    with listen(LOOPBACK, 0)[0] as free:
        port = free.getsockname()[1]

    with ExitStack() as stack:
        watchers: dict[str, Callable[[list[str], int], tuple[float, int]]] = {"remote": remote}
        if set(options.watchers) - {"remote"}:
            from playwright.sync_api import sync_playwright

            chromium = shutil.which("chromium") or shutil.which("chromium-browser")
            if not chromium:
                sys.exit("There is no chromium on PATH. Install it, or give --watchers remote.")
            browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=chromium, args=OFFLINE)
            stack.callback(browser.close)
            watchers |= {"tab": partial(in_chromium, browser, True), "browser": partial(in_chromium, browser, False)}

        figures()  # this and the first run fill the caches
        timed(arguments, port)
        seconds: dict[str, list[float]] = {name: [] for name in ("unwatched", *options.watchers)}
        for repeat in range(options.repeats):
            for name in list(seconds)[:: -1 if repeat % 2 else 1]:  # both ways round, so that a drift cancels
                spent, seen = watchers[name](arguments, port) if name in watchers else (timed(arguments, port), None)
                if seen == 0:
                    sys.exit(f"The watcher '{name}' saw no iteration. Give an input that runs for several seconds.")
                seconds[name].append(spent)
                print(f"{name:10} {spent:7.2f} s" + f", saw {seen} iterations" * bool(seen), flush=True)

    print(f"\n{'watcher':10} {'median':>9} {'range':>15} {'longer by':>10}")
    for name, times in seconds.items():
        ratio = statistics.median(t / base for t, base in zip(times, seconds["unwatched"], strict=True))
        print(f"{name:10} {statistics.median(times):7.2f} s {min(times):6.2f} - {max(times):6.2f} {ratio - 1:10.1%}")


if __name__ == "__main__":
    main()
