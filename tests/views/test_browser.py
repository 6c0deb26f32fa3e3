import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms

import dasksparc
from dasksparc.cli import execute
from dasksparc.cluster.connection import local_client
from dasksparc.events import Finished, Iteration, Underway
from dasksparc.result.table import Row, Table
from dasksparc.views.publisher import Publisher

pytestmark = pytest.mark.system

POINTS = "() => panels.residual?.get_model_by_name('points').data.x.length"
IMAGE = "() => Array.from(panels.density.get_model_by_name('plane').data.image[0])"


@contextmanager
def held_scf(atoms, **keywords):
    """A real SCF that waits after iterations 2 and 4. Yields a function that lets it go on to the next halt."""
    go, halted = threading.Semaphore(0), threading.Semaphore(0)

    def callback(event):
        if isinstance(event, Iteration) and event.number in (2, 4):
            halted.release()
            go.acquire()

    with ThreadPoolExecutor() as pool:
        run = pool.submit(dasksparc.ground_state, atoms, callback=callback, tolerance=1e-4, **keywords)
        try:
            assert halted.acquire(timeout=120), run.result(0)
            yield go.release
        finally:
            go.release(2)
    assert run.result().converged


def move_the_slice(page):
    """Returns the values before and after."""
    page.until(lambda: page.evaluate("() => !!panels.density && panels.density.is_idle"))
    plot = page.locator("#density .plot")
    values, pixels, where = page.evaluate(IMAGE), plot.screenshot(), page.inner_text("#where")
    page.locator("#position").press("PageUp")
    page.until(lambda: page.inner_text("#where") != where and plot.screenshot() != pixels)
    return np.array(values), np.array(page.evaluate(IMAGE))


def watch(page, link, go_on):
    page.goto(link)
    page.until(lambda: page.evaluate(POINTS) == 2)
    go_on()
    page.until(lambda: page.evaluate(POINTS) == 4)
    assert page.inner_text("#status").startswith("running") and "about" in page.inner_text("#tiles")
    before, after = move_the_slice(page)
    assert before.sum() > 1.2 * after.sum()  # away from the molecule's plane
    page.select_option("#axis", "z")
    page.until(lambda: page.evaluate("() => panels.density.get_model_by_name('y_axis').axis_label") == "y (Bohr)")
    assert not page.errors
    assert all(url.startswith(link) for url in page.urls)


def test_the_live_page_follows_an_scf_to_its_end_though_the_scheduler_ends_with_it(page, water, coarse):
    with local_client(threads=2) as client, held_scf(water, client=client, **coarse) as go_on:
        watch(page, f"http://127.0.0.1:{client.cluster.scheduler.http_server.port}/scf", go_on)
    page.until(lambda: page.inner_text("#status") == "converged")


def test_progress_comes_and_goes_without_moving_the_plots(page, started, iteration):
    with local_client(threads=1) as client:
        publisher, line = Publisher(client), page.locator("#underway")
        publisher(started)
        publisher(iteration(1))
        page.goto(publisher.link)
        page.until(lambda: page.evaluate(POINTS) == 1)
        assert line.is_hidden()
        publisher.show_underway(Underway(2, 1, "filter", 12, 30, 25.0, 75.0, True, 0.25))
        page.until(lambda: line.inner_text() == "Iteration 2: filter 12/30, 25 s so far, about 75 s left")
        assert line.locator("progress").get_attribute("value") == "0.25"
        place = page.locator("main").bounding_box()
        publisher.show_underway(None)
        page.until(line.is_hidden)
        assert page.locator("main").bounding_box() == place and not page.errors
        publisher(Finished("stopped"))


def test_the_page_of_a_store_follows_the_run_that_writes_it(page, client, water, coarse, tmp_path):
    store = tmp_path / "run.zarr"
    command = [sys.executable, "-m", "dasksparc", "dashboard", str(store), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            with held_scf(water, client=client, checkpoint=store, checkpoint_every=0, **coarse) as go_on:
                link = re.fullmatch(r"Dashboard: (http://127.0.0.1:\d+/scf)\n", server.stdout.readline())[1]
                watch(page, link, go_on)
            page.until(lambda: page.inner_text("#status") == "converged")
            assert "Saved" in page.inner_text("#notices") and not page.errors
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 0


def test_a_report_works_alone_and_keeps_its_title_as_text(page, unconverged, hostile, tmp_path):
    path = tmp_path / "report.html"
    assert execute(["report", str(unconverged[0]), "-o", str(path)]) == 0
    page.goto(path.as_uri())
    before, after = move_the_slice(page)
    assert before.sum() > 1.2 * after.sum()
    assert page.text_content("#title").startswith(hostile) and not page.locator("img").count()
    assert "NOT CONVERGED" in page.inner_text("#status")
    assert page.urls == [path.as_uri()] and not page.errors


def test_a_notebook_plot_shows_the_plane_that_was_asked_for(page, cation):
    result = cation[1]
    position = result.grid.origin[1] + 15 * result.grid.spacing[1]
    page.set_content(result.plot("spin_density", axis="y", position=position)._repr_html_())
    page.until(lambda: page.frames[-1].evaluate("() => typeof panels == 'object' && !!panels.density"))
    expected = result.spin_density[:, 15].compute(scheduler="synchronous").T  # an image's rows run along x
    np.testing.assert_allclose(page.frames[-1].evaluate(IMAGE), expected.ravel(), rtol=2e-3, atol=2e-7)
    assert not page.errors


def test_the_example_notebook_runs(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(Path(__file__).parents[2] / "examples" / "water.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = "".join(output.get("data", {}).get("text/html", "") for cell in notebook.cells
                    for output in cell.get("outputs", ()))
    assert "converged in" in shown and "NOT CONVERGED after" in shown and shown.count("<iframe") == 2


def coloured(page, channel):
    """The pixels of the structure's canvas in which this channel far outweighs the opposite one."""
    return page.evaluate("""(c) => {
        const {data} = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
        return data.filter((x, i) => i % 4 == c && x > data[i + 2 - 2 * c] + 40 && data[i + 1 - c] > 60).length;
    }""", channel)


def test_an_isosurface_has_the_size_of_its_field_and_an_orbital_has_two_signs(page, cation, tmp_path):
    store, result = cation
    path = tmp_path / "report.html"
    assert execute(["report", str(store), "-o", str(path), "--orbitals", "4"]) == 0
    page.goto(path.as_uri())
    page.until(lambda: coloured(page, 2) > 0)
    page.evaluate("() => { scene.turn = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]; paint(); }")
    reach = np.linalg.norm(result.positions - result.positions.mean(axis=0), axis=1).max() + 2.4
    pixel = 2 * reach / page.evaluate("() => Math.min(canvas.width, canvas.height)")
    shadow = (result.density.max(axis=2) > 0.05).sum().compute(scheduler="synchronous") * result.grid.spacing[0] ** 2
    drawn = page.evaluate("() => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data"
                          ".filter((x, i) => i % 4 == 3 && x > 60).length")
    assert drawn * pixel**2 == pytest.approx(shadow, rel=0.15) and coloured(page, 0) < 0.03 * drawn

    page.select_option("#surface", "HOMO up (orbital 4)")
    page.until(lambda: min(coloured(page, 0), coloured(page, 2)) > 0.1 * drawn)
    assert "O p" in page.inner_text("#dos .legend") and page.urls == [path.as_uri()] and not page.errors


def test_a_spectrum_has_its_own_panels_and_plays_the_mode_that_is_clicked(page, client, tmp_path):
    found = dasksparc.vibrations(Atoms("H2", [(0, 0, 0), (0.77, 0, 0)]), client=client, xc="lda", spacing=0.5,
                                 vacuum=4.0, fix=[0], checkpoint=tmp_path / "s")
    assert execute(["report", str(tmp_path / "s"), "-o", str(tmp_path / "report.html")]) == 0
    found.plot().save(tmp_path / "notebook.html")
    for name in "report.html", "notebook.html":
        page.goto((tmp_path / name).as_uri())
        page.until(lambda: page.evaluate("() => !!panels.spectrum?.is_idle"))
        titles = page.locator("#plots section:visible h2").all_inner_texts()
        assert titles == ["Infrared spectrum", "Modes", "Structure", "Atoms"]
        assert page.evaluate("() => panels.spectrum.get_model_by_name('lines').data.x") == found.frequencies.tolist()
        assert f"{found.gibbs_energy:.6f}" in page.inner_text("#tiles")
    page.click("#table tbody tr:last-child")
    still = page.evaluate("() => canvas.toDataURL()")
    page.until(lambda: page.evaluate("() => canvas.toDataURL()") != still)
    assert not page.errors


def test_the_table_of_a_list_sorts_and_keeps_names_as_text(page, hostile, cation, tmp_path):
    def row(name, energy):
        return Row(name, cation[1].to_dict() | {"free_energy_ha": energy, "charge": 0})

    Table("run", (row("b", -2.0), Row(hostile, {"failure": hostile}), row("a", -10.0))).plot().save(tmp_path / "t.html")
    page.goto((tmp_path / "t.html").as_uri())
    page.click("#table th:has-text('Electronic energy')")
    assert page.locator("#table tr:not(.remark) td:first-child").all_text_contents() == ["a", "b", hostile]
    assert "NOT DONE" in page.inner_text("#status") and not page.locator("img").count() and not page.errors
