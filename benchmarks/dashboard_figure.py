"""Makes docs/figures/dashboard.png from a run of benzene. It needs playwright, and chromium on PATH."""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from ase.build import molecule
from playwright.sync_api import sync_playwright

from dasksparc.cli import execute

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "dashboard.png"

with tempfile.TemporaryDirectory() as folder:
    structure, store, report = (Path(folder, f"benzene.{suffix}") for suffix in ("xyz", "zarr", "html"))
    molecule("C6H6").write(structure)
    with chdir(folder):
        assert execute(["run", structure.name, "--checkpoint", store.name, "--quiet"]) == 0
        assert execute(["report", store.name]) == 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1400, "height": 760})
        page.goto(report.as_uri())
        page.select_option("#surface", "HOMO (orbital 15)")
        page.wait_for_timeout(3000)
        page.screenshot(path=FIGURE)
