import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dasksparc.errors import InputError
from dasksparc.pseudo import cache
from dasksparc.pseudo.library import find_potentials, parse_potential, read_potential
from dasksparc.pseudo.upf_writer import write_upf


def test_the_default_is_spms_and_atoms_of_an_element_share_it(spms):
    oxygen, first, second = find_potentials(["O", "H", "H"], None, "pbe")
    assert first is second
    assert (oxygen.source, first.source) == (spms["O"].read_bytes(), spms["H"].read_bytes())


@pytest.mark.parametrize("xc", ["lda", "lda_pz"])
def test_lda_takes_the_papers_set_and_falls_back_to_spms(xc):
    assert [potential.xc for potential in find_potentials(["H", "Cl"], None, xc)] == ["lda", "pbe"]


def test_an_index_wins_over_a_symbol_and_a_symbol_over_the_default(spms, tmp_path):
    own = shutil.copy(spms["H"], tmp_path / "my hydrogen.dat")
    potentials = find_potentials(["H", "H", "C"], {"1": str(own), "h": "tm", "default": "spms"}, "lda")
    assert [potential.name for potential in potentials] == ["H.tm.psp8", "my hydrogen.dat", spms["C"].name]


def test_a_folder_is_searched_by_name_and_by_content(spms, tmp_path):
    shutil.copy(spms["O"], tmp_path / "08_O_pbe_n.psp8")  # its "n" is not nitrogen
    shutil.copy(spms["N"], tmp_path / "nitrogen.psp8")
    (tmp_path / "h.UPF").write_bytes(write_upf(read_potential(spms["H"])))
    (tmp_path / "H.txt").write_text("notes")
    names = [potential.name for potential in find_potentials(["N", "O", "H"], str(tmp_path), "pbe")]
    assert names == ["nitrogen.psp8", "08_O_pbe_n.psp8", "h.UPF"]
    with pytest.raises(InputError, match="no psp8 or UPF file for C"):
        find_potentials(["C"], str(tmp_path), "pbe")
    shutil.copy(spms["H"], tmp_path / "H.psp8")
    with pytest.raises(InputError, match="several potentials for H: H.psp8, h.UPF"):
        find_potentials(["H"], str(tmp_path), "pbe")


@pytest.mark.parametrize(
    ("symbol", "pseudo", "cause"),
    [
        ("U", None, "no potential for U"),
        ("Fe", "tm", "pseudo generate Fe"),
        ("H", "smps", "Did you mean spms"),
        ("H", {"H": "absent.psp8"}, "does not exist"),
        ("H", {"1": "tm"}, "from 0 to 0"),
        ("H", {"defualt": "tm"}, "Did you mean default"),
        ("H", {"H": "tm", "h": "spms"}, "two potentials"),
    ],
)
def test_a_bad_choice_is_explained(symbol, pseudo, cause):
    with pytest.raises(InputError, match=cause):
        find_potentials([symbol], pseudo, "pbe")


def test_a_potential_for_another_element_is_refused(spms):
    with pytest.raises(InputError, match="for O, but atom 1 is N"):
        find_potentials(["H", "N"], {"N": str(spms["O"])}, "pbe")


@pytest.mark.parametrize(
    ("source", "kind"),
    [(b"", "empty"), (b"<!DOCTYPE html>", "web page"), (b"<paw_setup>", "PAW"), (b"1\n\nH 0 0 0\n", "another format")],
)
def test_other_files_are_refused_by_kind(source, kind):
    with pytest.raises(InputError, match=kind):
        parse_potential(source, "x")


def test_start_up_with_a_warm_cache_imports_nothing_heavy():
    find_potentials(["H"], "tm", "lda")
    script = """
import sys
from dasksparc.pseudo.library import find_potentials
from dasksparc.pseudo.pseudo_atom import pseudo_atom
[pseudo_atom(potential) for potential in find_potentials(["H", "Cl"], None, "lda")]
print([name for name in ("scipy", "numba", "sparc", "ase.io") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_a_damaged_cache_is_repaired(private_cache):
    source = cache.paper_potential("H").source
    (path,) = private_cache.glob("*/*")
    path.write_bytes(source[:9000])
    assert cache.paper_potential("H").source == path.read_bytes() == source


def test_racing_writers_leave_one_whole_file(private_cache):
    with ThreadPoolExecutor(4) as pool:
        (source,) = {potential.source for potential in pool.map(cache.paper_potential, "HHHH")}
    assert [path.read_bytes() for path in private_cache.glob("*/*")] == [source]


def test_a_cache_that_cannot_be_written_is_no_obstacle(private_cache):
    private_cache.write_text("a file where the folder should be")
    assert cache.paper_potential("H").valence == 1
