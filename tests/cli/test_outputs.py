"""No output replaces a file of another kind, or is left half written; and a store tells what its last run told."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from ase import Atoms

import dasksparc
from dasksparc.checkpoint import read_journal, read_store
from dasksparc.events import Finding
from dasksparc.outputs import write_output
from dasksparc.result.table import Row, Table

SOFT = "--xc lda --spacing 0.5 --vacuum 4"
DIMER = "2\n\nH 0 0 0\nH 0 0 {}\n"


@pytest.fixture
def stored(command):
    Path("h2.xyz").write_text(DIMER.format(0.75))
    assert command(f"run h2.xyz {SOFT} --checkpoint s --json r.json --csv r.csv").code == 0


def test_an_output_replaces_only_its_own_kind(command, stored):
    Atoms("H").write("ase.json")
    Path("s-density.cube").write_text("another program's")
    for name, words in [
        ("water.xyz", f"run --csv water.xyz h2.xyz h2.xyz {SOFT}"), ("water.xyz", "resume s --json water.xyz"),
        ("water.xyz", "report s -o water.xyz"), ("water.xyz", f"vibrations h2.xyz --modes water.xyz {SOFT}"),
        ("ase.json", "resume s --json ase.json"), ("r.json", "resume s --csv r.json"), ("s-density.cube", "export s"),
    ]:
        before, done = Path(name).read_bytes(), command(words)
        assert done.code == 2 and "left as it is" in done.err and Path(name).read_bytes() == before, words
    for words in 2 * ["resume s --json r.json --csv r.csv", "report s", "export s --esp", "resume s --json /dev/null"]:
        assert command(words).code == 0, words


def test_a_write_that_fails_leaves_the_old_file(folder):
    def pieces():
        yield "input,formula,converged\nnew"
        raise OSError(28, "No space left on device")

    Path("t.csv").write_text(old := "input,formula,converged\nold")
    with pytest.raises(dasksparc.InputError, match="No space"):
        write_output("t.csv", "csv", pieces())
    assert Path("t.csv").read_text() == old and sorted(os.listdir()) == ["t.csv", "water.xyz"]


def test_any_name_makes_one_harmless_row():
    names = [os.fsdecode(b"caf\xe9.xyz"), "=1+1", "+a", "-b", "@c", "two\rlines"]
    Table("run", tuple(Row(name, {"failure": name}) for name in names)).write_csv("t.csv")
    rows = list(csv.DictReader(io.StringIO(Path("t.csv").read_text("utf-8"))))
    assert [row["input"] for row in rows] == ["caf\\udce9.xyz", "'=1+1", "'+a", "'-b", "'@c", "two\\rlines"]


def test_a_file_is_no_store_to_report(command):
    done = command("report water.xyz")
    assert done.code == 2 and "cannot be a checkpoint store" in done.err


def test_a_tighter_tolerance_that_allows_no_iteration_reaches_the_store(command, stored):
    assert command("resume s --tolerance 1e-9 --max-iterations 3").code == 3
    assert read_store("s").status == "not converged" and command("resume s").code == 3


@pytest.mark.slow
def test_another_temperature_reaches_the_store(command):
    Path("h2.xyz").write_text(DIMER.format(0.75))
    for flag in "", "--temperature 500":
        assert command(f"vibrations h2.xyz {SOFT} --fix 0 --checkpoint s {flag}").code == 0
    assert [event for event in read_journal("s") if isinstance(event, Finding)][-1].values["temperature_k"] == 500
    assert dasksparc.resume("s").conditions.temperature == 500


def test_what_is_left_out_of_an_input_is_a_warning_everywhere(command, client):
    Path("a.gjf").write_text("# svwn field=z+10\n\nt\n\n0 1\nH 0 0 0\nH 0 0 0.75\n\n")
    Path("b.xyz").write_text(DIMER.format(0.75))
    assert "electric field" in command(f"run a.gjf {SOFT} --quiet --json r.json --csv r.csv").err
    assert "electric field" in json.loads(Path("r.json").read_text())["warnings"][0]
    assert "electric field" in Path("r.csv").read_text()
    table = dasksparc.run_many(["a.gjf", "b.xyz"], client=client, xc="lda", spacing=0.5, vacuum=4, spin=0)
    assert ["electric field" in row.cells()["warnings"] for row in table] == [True, False]


@pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
def test_a_results_atoms_keep_their_charge_and_spin(client):
    ion, choices = Atoms("HeH", [(0, 0, 0), (0, 0, 0.8)]), {"client": client, "spacing": 0.5, "vacuum": 4}
    relaxed = dasksparc.relax(ion, charge=1, spin=0, steps=0, **choices)
    [row] = dasksparc.run_many([relaxed.atoms], **choices)
    for atoms in relaxed.atoms, relaxed.final.atoms, row.atoms:
        assert (atoms.info["charge"], atoms.info["unpaired"]) == (1, 0)


@pytest.mark.parametrize(("megabytes", "flags"), [(900, "--workers 2"), (2000, "--spacing 0.05 --dry-run")])
def test_a_limit_on_addresses_is_heeded(megabytes, flags):
    command = f"ulimit -v {megabytes << 10}; exec {sys.executable} -m dasksparc run water.xyz {flags}"
    done = subprocess.run(["sh", "-c", command], text=True, timeout=90, capture_output=True)
    assert done.returncode == 2 and "ulimit -v" in done.stderr and "Traceback" not in done.stderr
