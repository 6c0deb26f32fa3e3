"""Each mistake ends before any worker starts, with exit code 2 and one line that has its cause and its remedy."""

import re
from pathlib import Path

import pytest
from ase.units import Bohr

from dasksparc.pseudo.library import find_potentials

pytestmark = pytest.mark.usefixtures("no_work")


def assert_refused(done, cause, remedy):
    assert done.code == 2 and done.err.startswith("Error: ") and done.err.count("\n") == 1, done.err
    assert re.search(f"{cause}.*{remedy}", done.err), done.err


@pytest.mark.parametrize(("text", "cause", "remedy"), [
    ("2\n\nH 0 0 0\nH 0 0 0.01\n", "Atoms 0 .* and 1 .* coincide", "Remove the duplicate"),
    ("2\n\nH 0 0 0\nH 0 0 nan\n", "line 4: a coordinate must be a finite number", "Correct it"),
    ('1\nLattice="9 0 0 0 9 0 0 0 9" pbc="T T T"\nHe 0 0 0\n', "periodic", "--isolate"),
    ("1\n\nU 0 0 0\n", "no PAW data set for U", "--pseudo U=FILE"),
    ("3\n\nO 0 0 0\nH 0 0 1\n", "3 atoms are announced but 2 follow", "restore the file"),
    ("", "is empty", "An XYZ file has"),
    ("2\n\nH 0 0 0\nH 9000 9000 9000\n", "limit is 1e", "Check the unit"),
    ("20001\n\n" + "H 0 0 0\n" * 20001, "limit is 20,000", "smaller structure"),
], ids=["coincident", "NaN", "periodic", "no potential", "truncated", "empty", "vast", "too many atoms"])
def test_a_mistake_in_the_structure(command, text, cause, remedy):
    Path("bad.xyz").write_text(text)
    assert_refused(command("run bad.xyz"), cause, remedy)


@pytest.mark.parametrize(("flags", "cause", "remedy"), [
    ("--charge 8", "leaves no electrons", "smaller charge"),
    ("--charge -40", "more electrons than 3 atoms can bind", "net charge"),
    ("--charge nan", "charge = nan", "finite"),
    ("--spin 1", "8 electrons cannot leave 1 unpaired", "give an even one"),
    ("--spin 10", "more than the 8", "smaller spin"),
    ("--spin 2 --unpolarized", "need spin polarisation", "drop either"),
    ("--states 3", "3 states cannot hold 8 electrons", "Ask for more than 4"),
    ("--states 60000 --spacing 0.2", "limit of 50000", "fewer states"),
    ("--spcing 0.3", "--spcing", "--spacing"),
    ("--spacing fine", "--spacing", "--help"),
    ("--spacing -0.3", "spacing = -0.3", "0.02"),
    ("--xc b3lip", "xc = 'b3lip'", "Did you mean b3lyp"),
    ("--pseudo smps", "smps, which does not exist", "Did you mean spms"),
    ("--json absent/out.json", "Cannot write absent", "writable folder"),
    ("--json .", "It is a folder", "Name a file"),
    ("--checkpoint water.xyz/run.zarr", "cannot be a checkpoint store", "Name a store's folder"),
    ("--checkpoint-every 60", "needs a store", "--checkpoint STORE"),
    ("--spacing 0.2 --vacuum 90 --states 5000", "need about .* TiB", "larger spacing"),
    ("--spacing 0.02 --vacuum 50", "limit is 1e", "larger spacing"),
    ("--workers 0", "0 workers", "Ask for 1"),
    ("--workers 2 --scheduler tcp://127.0.0.1:1", "both say where", "Give one"),
    ("--cluster absent.yaml", "absent.yaml does not exist", "Check its name"),
    ("--worker-timeout nan", "cannot wait nan", "0 or more"),
    ("--json water.xyz", "would overwrite the input", "another name"),
])
def test_a_mistake_in_the_flags(command, flags, cause, remedy):
    assert_refused(command(f"run water.xyz {flags}"), cause, remedy)


def test_a_potential_for_the_wrong_element_or_cut_short(command):
    [hydrogen] = find_potentials(["H"], "spms", "pbe")
    Path("H.psp8").write_bytes(hydrogen.source)
    Path("cut.psp8").write_bytes(hydrogen.source[:9000])
    assert_refused(command("run water.xyz --pseudo O=H.psp8"), "for H, but atom 0 is O", "--pseudo O=FILE")
    assert_refused(command("run water.xyz --pseudo H=cut.psp8"), "cut.psp8 is truncated", "copy the file again")


def test_an_atom_outside_the_box(command, reference_case):
    inpt, _ = reference_case("h2o")
    inpt.write_text(re.sub("(?m)^CELL:.*", "CELL: 6 6 6", inpt.read_text()))
    assert_refused(command("run h2o/h2o.inpt"), "outside", "Enlarge")


def test_coordinates_in_bohr_get_a_warning_even_in_a_dry_run(command, water):
    water.positions /= Bohr
    water.write("bohr.xyz")
    done = command("run bohr.xyz --dry-run")
    assert done.code == 0 and re.search("Warning: No two atoms are bonded.*multiply them by 0.529177", done.err)
