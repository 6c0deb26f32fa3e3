"""The pages as a chemist uses them, in Chromium: what they say, how they fit a window, and what a click or key does."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, Debye

import dasksparc
from dasksparc.cli import execute
from dasksparc.cluster.connection import local_client
from dasksparc.events import Finished, Iteration, Step
from dasksparc.views.publisher import Publisher

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")]
SOFT = {"xc": "lda", "spacing": 0.5, "vacuum": 4.5}
HYDROGEN = Atoms("H2", [(0, 0, 0), (0.82, 0, 0)])
DRAWN = "() => Object.keys(run.panels).every((name) => !run.panels[name].models || panels[name]?.is_idle)"


@pytest.fixture
def show(page, tmp_path):
    """Opens a result's plot, or a store's report."""

    def open_it(source):
        path = tmp_path / f"{len(page.urls)}.html"
        if hasattr(source, "plot"):
            source.plot().save(path)
        else:
            assert execute(["report", str(source), "-o", str(path)]) == 0
        page.goto(path.as_uri())
        page.until(lambda: page.evaluate(DRAWN))
        assert not page.errors

    return open_it


def titles(page):
    return page.locator("#plots section:visible h2").all_inner_texts()


def tile(page, name):
    return page.locator("#tiles div", has_text=name).locator("dd").inner_text()


def test_charges_dipole_forces_net_charge_and_field(page, show, client, cation):
    store, result = cation
    for source in store, result:
        show(source)
        assert "charge +1" in page.inner_text("#system")
        assert tile(page, "Dipole") == f"{np.linalg.norm(result.dipole) * Bohr / Debye:.3f} D"
        cells = [row.split("\t")[1:] for row in page.locator("#atoms tbody tr").all_inner_texts()]
        np.testing.assert_allclose(np.array(cells, float), np.column_stack(
            [result.hirshfeld_charges, result.hirshfeld_moments, result.forces]), atol=6e-5)
    assert "ree energy" not in page.inner_text("body")
    show(dasksparc.ground_state(HYDROGEN, field=(0, 0, 0.01), client=client, **SOFT))
    assert "field (0, 0, 0.01)" in page.inner_text("#system")


@pytest.mark.parametrize("width", [720, 800, 960, 1400])
def test_plots_keep_their_size_and_causes_and_warnings_are_in_sight(page, show, client, width):
    page.set_viewport_size({"width": width, "height": 700})
    show(dasksparc.ground_state(HYDROGEN, max_iterations=2, client=client, **SOFT | {"vacuum": 3}))
    boxes = [plot.bounding_box() for plot in page.locator("section:visible .plot").all()]
    assert len(boxes) == 7 and all(box["width"] > 290 and box["height"] > 190 for box in boxes)
    assert page.evaluate("() => document.documentElement.scrollWidth") <= width
    cause, *warnings = page.locator("#alerts li").all()
    assert re.search("residual of .* after 2 iterations. Raise", cause.inner_text())
    assert "edge" in warnings[-1].inner_text() and warnings[-1].bounding_box()["y"] < 200


def test_the_wheel_scrolls_past_the_structure_and_zooms_with_ctrl(page, show, cation):
    page.set_viewport_size({"width": 720, "height": 500})
    show(cation[1])
    page.hover("#structure canvas")
    top = page.evaluate("() => scrollY")
    page.mouse.wheel(0, -150)
    page.until(lambda: page.evaluate("() => scrollY") < top)
    assert page.evaluate("() => scene.zoom") == 1
    page.hover("#structure canvas")
    page.keyboard.down("Control")
    page.mouse.wheel(0, -150)
    page.until(lambda: page.evaluate("() => scene.zoom") > 1)


def test_a_list_names_a_refusal_and_opens_its_rows_by_mouse_and_keyboard(page, show, client, tmp_path):
    structures = {"short": HYDROGEN, "lost": tmp_path / "none.xyz", "long": Atoms("H2", [(0, 0, 0), (0.9, 0, 0)])}
    table = dasksparc.run_many(structures, client=client, checkpoint=tmp_path / "list", **SOFT)
    page.set_viewport_size({"width": 720, "height": 700})
    for source in table, tmp_path / "list":
        show(source)
        assert page.inner_text("#status") == "some REFUSED" and "NOT CONVERGED" not in page.inner_text("body")
        assert page.inner_text("#alerts").startswith("lost: REFUSED.") and "none.xyz" in page.inner_text("#alerts")
        page.click("#table tbody tr")
        page.until(lambda: page.inner_text("#title") == "short")
        assert tile(page, "Electronic energy") == f"{table['short'].free_energy:.8f} Ha" and "Atoms" in titles(page)
        page.keyboard.press("Enter")  # on the way back
        page.until(lambda: titles(page) == ["Structures"])
        page.focus("#table th:last-child button")
        for key in "Tab", "ArrowDown", "Enter":
            page.keyboard.press(key)
        page.until(lambda: page.inner_text("#title") == "long")
    assert not page.errors


def test_a_page_opened_at_the_last_moment_gets_the_final_structure_and_working_controls(page):
    last_step, opened = threading.Event(), threading.Event()

    def hold(event):
        if isinstance(event, Step) and event.largest_force < 1e-3:
            last_step.set()
            opened.wait(60)

    def relax():
        with local_client(threads=1) as client:
            ports.append(client.cluster.scheduler.http_server.port)
            return dasksparc.relax(HYDROGEN, fmax=1e-3, client=client, callback=hold, **SOFT)

    ports = []
    with ThreadPoolExecutor() as pool:
        running = pool.submit(relax)
        assert last_step.wait(120), running.result(0)
        page.goto(f"http://127.0.0.1:{ports[0]}/scf", wait_until="commit")
        opened.set()
        relaxed = running.result()
    page.until(lambda: "has ended" in page.inner_text("#remark"))
    assert page.inner_text("#status") == "converged"
    np.testing.assert_allclose(page.evaluate("() => scene.atoms"), relaxed.positions, atol=1e-3)
    page.select_option("#axis", "x")
    page.until(lambda: page.evaluate("() => panels.density.get_model_by_name('axis').axis_label") == "y (Bohr)")
    for name in "", "density":
        page.select_option("#surface", name)
        page.until(lambda name=name: page.evaluate("() => scene.volume?.name ?? ''") == name)


def test_a_page_that_loses_its_server_says_so_and_turns_its_controls_off(page, started, iteration):
    with local_client(threads=1) as client:
        publisher = Publisher(client)
        publisher(started)
        publisher(iteration(1))
        page.goto(publisher.link)
        page.until(lambda: page.is_visible("#axis") and page.is_enabled("#axis"))
    page.until(lambda: "NOT FINAL" in page.inner_text("#status"))
    assert page.is_disabled("#axis") and page.is_disabled("#surface")


def test_a_resume_is_no_loss_and_its_pause_is_no_running_time(page, show, client, tmp_path, monkeypatch):
    import time

    def interrupt(event):
        if isinstance(event, Iteration) and event.number == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dasksparc.ground_state(HYDROGEN, client=client, checkpoint=tmp_path / "s", callback=interrupt, **SOFT)
    show(tmp_path / "s")
    assert "stopped before its end" in page.inner_text("#alerts .bad")
    later = type("Clock", (), {"time": staticmethod(lambda: time.time() + 7200)})
    monkeypatch.setattr("dasksparc.checkpoint.journal.time", later)
    events = []
    dasksparc.resume(tmp_path / "s", client=client, callback=events.append)
    show(tmp_path / "s")
    assert events[-1] == Finished("converged") and tile(page, "Running time").endswith(" s")
    assert not page.locator("#notices .recovery, #alerts .bad").count() and "lost" not in page.inner_text("#notices")


def test_with_fixed_atoms_the_largest_force_is_the_terminals(page, show, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Atoms("H3", [(0, 0, 0), (0.6, 0, 0), (0.3, 0.85, 0)]).write("h3.xyz")
    words = "relax h3.xyz --charge 1 --fix 0,1 --fmax 2e-3 --xc lda --spacing 0.5 --vacuum 4 --checkpoint s"
    assert execute(words.split()) == 0
    [printed] = re.findall(r"Largest force +(\S+)", capsys.readouterr().out)
    show(tmp_path / "s")
    assert float(tile(page, "Largest force").split()[0]) == pytest.approx(float(printed), rel=0.06, abs=1e-6)
    assert float(printed) < 2e-3 and "0 H, fixed" in page.inner_text("#atoms")


def test_an_inactive_mode_is_flat_and_its_bond_stays_as_it_moves(page, show, client):
    show(dasksparc.vibrations(Atoms("H2", [(0, 0, 0), (0.75, 0, 0)]), raman=True, client=client, **SOFT))
    assert titles(page)[:3] == ["Infrared spectrum", "Raman spectrum", "Modes"]
    infrared, raman = (page.evaluate(
        "(name) => panels[name].get_model_by_name('lines').data.y[0] / panels[name].get_model_by_name('heights').end",
        name) for name in ("spectrum", "raman"))
    assert infrared < 0.01 and raman > 0.8
    page.locator("#table tbody tr").press("Enter")
    sticks = page.evaluate("""() => [0, 1, 2, 3, 4, 5].map((phase) => {
        const pen = canvas.getContext("2d"), lineTo = pen.lineTo;
        let count = 0;
        performance.now = () => 180 * phase;
        pen.lineTo = (...place) => count++;
        paint();
        pen.lineTo = lineTo;
        return count;
    })""")
    assert page.evaluate("() => scene.motion") == 0 and sticks == [2] * 6


def test_excited_states_have_a_spectrum_and_surfaces(page, show, client, tmp_path):
    found = dasksparc.excitations(HYDROGEN, roots=3, client=client, checkpoint=tmp_path / "s", **SOFT)
    for source in found, tmp_path / "s":
        show(source)
        assert titles(page)[:2] == ["Absorption spectrum", "Excited states"]
        heights = page.evaluate("() => panels.absorption.get_model_by_name('lines').data.y")
        assert heights == found.oscillator_strengths.tolist()
        page.click("#table tbody tr:nth-child(2)")
        page.until(lambda: page.evaluate("() => scene.volume?.name") == "State 2, electron")


def test_a_saddle_point_and_a_scan_have_their_panels(page, show, client):
    guess = Atoms("H3", [(-0.9, 0, 0), (0.03, 0, 0), (0.95, 0, 0)])
    show(dasksparc.saddle(guess, fmax=2e-3, client=client, **SOFT | {"xc": "hf", "spacing": 0.55}))
    assert "Energy by step" in titles(page) and "The reaction's mode" in page.inner_text("#motion")
    show(dasksparc.scan(HYDROGEN, coordinate=(0, 1), to=1.0, points=2, client=client, **SOFT))
    assert "Energy along the path" in titles(page) and "Along the scan" in page.inner_text("#motion")
