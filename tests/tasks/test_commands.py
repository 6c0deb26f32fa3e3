import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
from ase.units import Bohr

from dasksparc.cli import execute
from dasksparc.pseudo.library import find_potentials, read_potential

SOFT = ["--xc", "lda", "--spacing", "0.4", "--vacuum", "4.5"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, hydrogen):
    monkeypatch.chdir(tmp_path)
    hydrogen.write("h2.xyz")


def read(name):
    return json.loads(Path(name).read_text())


def test_a_relaxation_out_of_steps_is_marked_and_resumes_from_another_folder(capsys, tmp_path, monkeypatch, hydrogen):
    Path("h2.relax.extxyz").write_text("notes")
    flags = "--fix", "0", "--steps", "1", "--json", "a.json", "--checkpoint", "s"
    assert execute(["relax", "h2.xyz", *SOFT, *flags]) == 3
    assert "NOT CONVERGED" in capsys.readouterr().err
    assert not read("a.json")["converged"] and read("a.json")["scf_converged"]
    assert not ase.io.read("h2.relax.2.extxyz").info["relaxed"]

    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert execute(["resume", "../s", "--steps", "30", "--fmax", "2e-3", "--json", "b.json"]) == 0
    result, frames = read("b.json"), ase.io.read(tmp_path / "h2.relax.2.extxyz", ":")
    assert result["converged"] and frames[-1].info["relaxed"] and len(frames) == len(result["steps"]) > 2
    assert frames[-1].positions / Bohr == pytest.approx(np.array(result["positions_bohr"]), abs=1e-7)
    assert result["positions_bohr"][0] == pytest.approx(hydrogen.positions[0] / Bohr)
    assert (tmp_path / "h2.relax.extxyz").read_text() == "notes"


def write_sparc_input(task, spacing=0.4, held=""):
    Path("H.psp8").write_bytes(find_potentials(["H"], "tm", "lda")[0].source)
    grid = f"CELL: 10 10 10\nMESH_SPACING: {spacing}\nBC: D D D\n"
    Path("m.inpt").write_text(grid + "EXCHANGE_CORRELATION: LDA_PW\n" + task)
    Path("m.ion").write_text("ATOM_TYPE: H\nN_TYPE_ATOM: 2\nPSEUDO_POT: H.psp8\nCOORD:\n4.3 5 5\n5.6 5 5\n" + held)


@pytest.mark.slow
def test_run_gives_a_sparc_input_the_relaxation_it_asks_for():
    write_sparc_input("RELAX_FLAG: 1\nRELAX_METHOD: NLCG\nTOL_RELAX: 2e-3\n", 0.25, held="RELAX:\n0 0 0\n1 1 1\n")
    assert execute(["run", "m.inpt", "--json", "m.json", "--quiet"]) == 0
    held, free = np.array(read("m.json")["positions_bohr"])
    assert held == pytest.approx([4.3, 5, 5])
    assert np.linalg.norm(free - held) == pytest.approx(1.437, abs=0.02)
    assert ase.io.read("m.relax.extxyz").info["relaxed"]


def test_run_gives_a_sparc_input_the_dynamics_it_asks_for():
    write_sparc_input("MD_FLAG: 1\nMD_METHOD: NVE\nMD_NSTEP: 2\nMD_TIMESTEP: 0.3\nION_TEMP: 120\n")
    assert execute(["run", "m.inpt", "--json", "m.json", "--quiet"]) == 0
    first, second = read("m.json")["steps"]
    assert first["temperature_k"] == pytest.approx(120) and second["time_fs"] == 0.3
    assert read("m.json")["grid"]["shape"] == [26, 26, 26]


def test_a_frame_keeps_the_charge_and_spin_for_the_next_command(capsys):
    assert execute(["relax", "h2.xyz", *SOFT, "--charge", "1", "--spin", "1", "--fmax", "1"]) == 0
    capsys.readouterr()
    assert execute(["vibrations", "h2.relax.extxyz", "--dry-run"]) == 0
    assert "charge = 1 and spin = 1" in capsys.readouterr().out


def test_a_dry_run_writes_nothing_and_counts_the_free_coordinates(capsys):
    ase.io.write("c.xyz", ase.build.molecule("CH3OH"))
    assert execute(["md", "c.xyz", "--fix", "o,3-4", "--fix", "0", "--dry-run"]) == 0
    assert "6 free coordinates" in capsys.readouterr().out
    assert sorted(path.name for path in Path().iterdir()) == ["c.xyz", "h2.xyz"]


@pytest.mark.parametrize("flags, message", [
    (["--fix", "C"], "--fix C names no atom"),
    (["--fix", "1-7"], "no atom 2"),
    (["--trajectory", "h2.xyz"], "not this calculation's trajectory"),
    (["--trajectory", "out.xyz", "--json", "out.xyz"], "different names"),
])
def test_bad_flags_exit_with_2(capsys, flags, message):
    assert execute(["relax", "h2.xyz", *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_generated_potential_is_read_back_and_replaces_no_other_file(capsys):
    assert execute(["pseudo", "generate", "li", "--radii", "2.4", "2.4", "--local", "1"]) == 0
    potential = read_potential("Li.psp8")
    assert (potential.element, potential.valence, [p.l for p in potential.projectors]) == ("Li", 1, [0])
    assert execute(["pseudo", "generate", "H", "-o", "Li.psp8"]) == 2
    assert "--force" in capsys.readouterr().err and read_potential("Li.psp8").element == "Li"


@pytest.mark.slow
@pytest.mark.parametrize("command", [
    ["relax", "--fmax", "1e-4"],
    ["md", "--steps", "5", "--thermostat", "langevin", "--damping", "5"],
])
def test_a_run_killed_twice_ends_where_an_unbroken_one_does(command, aligned):
    aligned.write("h2.xyz")
    arguments = [*command, "h2.xyz", *SOFT, "--tolerance", "1e-7"]  # ends in double: single blurs energies by 5e-7
    assert execute([*arguments, "--json", "whole.json", "--trajectory", "whole.extxyz"]) == 0

    for words, fatal in ([*arguments, "--checkpoint", "s"], "Step 1:"), (["resume", "s"], "Step 2:"):
        with subprocess.Popen([sys.executable, "-m", "dasksparc", *words, "--checkpoint-every", "0"],
                              stdout=subprocess.PIPE, text=True) as process:
            next(line for line in process.stdout if line.startswith(fatal))
            next(line for line in process.stdout if line.startswith("  2 "))  # in the middle of the next SCF
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert execute(["resume", "s", "--json", "resumed.json"]) == 0

    whole, resumed = read("whole.json"), read("resumed.json")
    assert resumed["scf_iterations"] < whole["scf_iterations"] - 15
    assert resumed["free_energy_ha"] == pytest.approx(whole["free_energy_ha"], abs=1e-6)
    for ours, theirs in zip(ase.io.read(resumed["trajectory"], ":"), ase.io.read("whole.extxyz", ":"), strict=True):
        assert ours.positions == pytest.approx(theirs.positions, abs=2e-5)
        assert ours.get_momenta() == pytest.approx(theirs.get_momenta(), abs=1e-4)


def test_dynamics_with_the_papers_discretisation_gets_a_finer_grid_unless_a_spacing_is_given(capsys):
    def spacing(*words):
        assert execute([*words, "h2.xyz", "--discretisation", "paper", "--dry-run"]) == 0
        return float(re.search(r"([\d.]+) Bohr apart", capsys.readouterr().out)[1])

    assert spacing("md") == pytest.approx(0.8 * spacing("run"), abs=1e-3)
    assert spacing("md", "--spacing", "0.37") == 0.37
