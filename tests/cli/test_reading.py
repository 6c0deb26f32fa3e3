"""What a chemist reads in the terminal, and takes into a paper."""

import csv
import io
import json
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import dasksparc
from dasksparc.views import underway
from dasksparc.views.forecast import Pace

SOFT = "--spacing 0.5 --vacuum 4.5"


@pytest.fixture
def hydrogen():
    Path("h2.xyz").write_text("2\nfirst, stretched\nH 0 0 0\nH 0.8 0 0\n2\nits cation charge=1\nH 0 0 0\nH 1 0 0\n")


def test_a_relaxation_ends_in_angstrom_with_bonds_angles_and_a_paper(command):
    done = command(f"relax water.xyz {SOFT} --fmax 0.01 --xc pbe-d3bj --json w.json --methods w.txt")
    values = json.loads(Path("w.json").read_text())
    atoms = Atoms(values["symbols"], np.multiply(values["positions_bohr"], Bohr))
    assert done.out.startswith(f"dasksparc {dasksparc.__version__}\n") and "ree energy" not in done.out
    for words in (f"Electronic energy +{values['free_energy_ha']:.8f}", "HOMO +-0", "LUMO +", r"\(aim 0.01\)",
                  f"dispersion +{values['energy_terms_ha']['dispersion']:.8f}", f"0 O +{atoms.positions[0, 0]:.6f}",
                  f"O0-H1 {atoms.get_distance(0, 1):.4f}", f"H1-O0-H2 {atoms.get_angle(1, 0, 2):6.2f}"):
        assert re.search(words, done.out), words

    _, paragraph, _, references, _, coordinates = (text := Path("w.txt").read_text("utf-8")).split("\n\n")
    cited = {int(number) for group in re.findall(r"\[([\d, ]+)\]", paragraph) for number in group.split(",")}
    assert cited == set(range(1, len(references.splitlines()) + 1))
    assert all(name in references for name in ("Suryanarayana", "Burke", "Blöchl", "Goerigk"))
    assert "Marenich" not in references and "0.265 Å" in paragraph and "0.01 Ha/Bohr" in paragraph
    listed = ase.io.read(io.StringIO(coordinates), format="xyz")
    np.testing.assert_allclose(listed.positions, atoms.positions, atol=1e-6)
    assert command("methods w.json").out.strip() == text.strip()
    assert command("methods water.xyz").code == 2


def test_an_unconverged_result_says_so_in_its_coordinates_and_a_solvent_is_cited(command, hydrogen):
    assert command("run h2.xyz --spacing 0.5 --solvent water --xc b3lyp --max-iterations 1 --methods m.txt").code == 3
    assert all(words in Path("m.txt").read_text("utf-8")
               for words in ("charge=1 multiplicity=2", "NOT CONVERGED", "Marenich", "Devlin", "libxc", "unrestricted"))


def test_vibrations_and_bands_say_how_far_they_are(command, hydrogen):
    out = command(f"vibrations h2.xyz --frame 0 --fix 0 {SOFT} --xc lda --tolerance 1e-3").out
    assert re.search(r"Step 2:.*; 2 of 7 done; about \d+ s left", out) and "7 of 7 done\n" in out
    Atoms("H2", [(0, 0, 0), (0.6, 0, 0)]).write("short.xyz")
    ase.io.read("h2.xyz", 0).write("long.xyz")
    out = command(f"neb long.xyz short.xyz --images 1 --steps 0 {SOFT} --xc lda --tolerance 1e-3").out
    assert re.search(r"Step 0:.*barrier (\S+) kcal/mol", out)[1] == re.search(r"Barrier .*\((\S+) kcal/mol", out)[1]


@pytest.mark.parametrize("where", ["", pytest.param("--workers 2", marks=pytest.mark.slow)])
def test_a_list_shows_its_progress_and_keeps_titles_and_charges(command, hydrogen, monkeypatch, where):
    for name in "cli.terminal.FIRST_GAP", "views.underway.DELAY", "views.underway.INTERVAL":
        monkeypatch.setattr(f"dasksparc.{name}", 0.0)
    monkeypatch.setattr("dasksparc.tasks.side_by_side.dispatch.POLL_SECONDS", 0.1)
    done = command(f"relax h2.xyz none.xyz --frame all --vacuum 5 --fmax 1e-4 --csv t.csv --xc lda {where}")
    assert re.search(r"Structures [12]/3.* \| h2.xyz@[01]: (step|iteration) \d", done.out)
    assert "none.xyz: REFUSED" in done.err and "NOT CONVERGED" not in done.out + done.err
    with open("t.csv") as file:
        assert [(row["title"], row["charge"], row["status"]) for row in csv.DictReader(file)] == [
            ("first, stretched", "0.0", "converged"), ("its cation", "1.0", "converged"), ("", "", "refused")]


def test_the_time_left_follows_the_pace_and_the_fall_of_the_force(monkeypatch):
    clock = iter([0, 50, 60, 70, 80])
    monkeypatch.setattr("dasksparc.views.forecast.time", type("Clock", (), {"monotonic": clock.__next__}))
    pace = Pace()
    assert [pace.seconds_left(force, 1e-6) for force in (1e-1, 1e-2, 1e-3)] == [None, None, 30]
    assert underway.time_left(pace.seconds_left(1.0, steps=12)) == "; about 2.0 min left"
