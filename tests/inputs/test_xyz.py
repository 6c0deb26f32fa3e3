import subprocess
import sys

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.constraints import FixAtoms, FixCartesian
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.inputs import read_input

ROWS = "C 0.00 0.10 -0.25\nCl 0.00 0.00 1.50\n"
PLAIN = f"2\ntitle\n{ROWS}"
POSITIONS = [[0, 0.1, -0.25], [0, 0, 1.5]]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("title", "géométrie, Å").encode("cp1252"),
        PLAIN.replace(" ", "\t"),
        PLAIN.replace(" ", ","),
        PLAIN.replace(" ", ", "),
        PLAIN.replace("Cl", "CL").replace("C ", "c "),
        PLAIN.replace("Cl", "Cl12").replace("C ", "C1 "),
        PLAIN.replace("Cl", "17").replace("C ", "6 "),
        PLAIN.replace("Cl", "chlorine"),
        PLAIN.replace("1.50", "0.15D+01"),
        PLAIN.replace("title", ""),
        PLAIN.replace("title", "# 1 2 3"),
        PLAIN.replace("title", "12"),
        PLAIN.rstrip(),
        "\n# made by hand\n2 # atoms\ntitle\nC 0 0.1 -0.25 ! first\n\n# second\nCl 0 0 1.5\n\n\n",
        "2\ntitle\nC 0.0 0.1 -0.25 0.3 x\nCl 0.0 0.0 1.5 -0.3 y\n",
    ],
)
def test_spelling_does_not_change_the_structure(read, content):
    job = read(content)
    assert job.atoms.get_chemical_symbols() == ["C", "Cl"]
    assert job.atoms.positions.tolist() == POSITIONS
    assert (job.settings, job.task, job.notes) == ({}, "run", ())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (ROWS, "line 1: expected the number of atoms"),
        (f"2\n{ROWS}", "line 1: .* add a title line"),
        (f"3\ntitle\n{ROWS}", "line 1: 3 atoms are announced but 2 follow"),
        (f"3\ntitle\n{ROWS}{PLAIN}", "line 1: 3 atoms are announced but 2 follow"),
        (f"1\ntitle\n{ROWS}", "line 4: there are more atoms than the 1"),
        (PLAIN + PLAIN[:-18], "line 5: 2 atoms are announced but 1 follow"),
        (PLAIN[:-6], "line 4: expected an element and x, y, z"),
        (PLAIN.replace("1.50", "nan"), "line 4: a coordinate must be a finite number"),
        (PLAIN.replace(".", ","), "line 3: .* decimal point"),
        (PLAIN.replace("Cl", "Qq"), "line 4: 'Qq' is not an element"),
        (PLAIN.replace("Cl", "X"), "line 4: 'X' is a dummy atom"),
        ("2\n\nC 6.0 0.0 0.1 0.2\nCl 17.0 0.0 0.0 1.5\n", "line 3: the second column looks like"),
        ("2\n\nC 1 0.0 0.1 0.2\nCl 2 0.0 0.0 1.5\n", "line 3: the second column looks like"),
        (PLAIN.replace("title", "Properties=species:S:1:pos:R:3:masses:R:1"), "line 3: expected the 5 columns"),
        (PLAIN.replace("title", "Properties=species:S:1:pos:R:2"), "line 2: pos must have 3 columns"),
        (PLAIN.replace("title", "charge=1 Charge=2"), "line 2: charge is given twice"),
        (PLAIN.replace("title", "spin=2"), "may mean S, 2S or 2S"),
        (PLAIN.replace("title", "pbc=F T T"), "periodic"),
        (PLAIN + "VEC1 9 0 0\n", "line 5: .* periodic"),
    ],
)
def test_a_damaged_or_ambiguous_file_is_refused_with_its_line(read, content, message):
    with pytest.raises(InputError, match=f"a.xyz.*{message}"):
        read(content)


def test_the_last_frame_is_the_default_and_a_note_says_so(read):
    frames = "\n".join(f"1\nframe\nH 0 0 {z}\n" for z in range(3))
    job = read(frames)
    assert job.atoms.positions[0, 2] == 2
    assert "3 frames; using the last" in job.notes[0]
    assert [read(frames, frame=i).atoms.positions[0, 2] for i in (0, 1, -3)] == [0, 1, 0]
    with pytest.raises(InputError, match="frames 0 to 2"):
        read(frames, frame=3)


@pytest.mark.parametrize(
    "title",
    [
        "charge=-1 multiplicity=3",
        'Charge = "-1" name="a charge=5" MULT=3',
        "E=-3.2,charge=-1;unpaired=2",
        "name= charge=-1 uhf=2",
        "#charge=-1 spin=1 multiplicity=3",
        "an anion (charge=-1, multiplicity=3)",
    ],
)
def test_charge_and_multiplicity_in_the_title_become_settings(read, title):
    assert read(PLAIN.replace("title", title)).settings == {"charge": -1, "spin": 2}


def test_a_charge_in_prose_is_pointed_out_but_not_used(read):
    job = read(PLAIN.replace("title", "cation, charge: 1"))
    assert job.settings == {}
    assert "charge=VALUE" in job.notes[0]


def test_a_total_moment_is_shared_among_the_atoms(read):
    assert read(PLAIN.replace("title", "magmom=3")).atoms.get_initial_magnetic_moments().tolist() == [1.5, 1.5]


def test_bohr_is_used_only_when_declared(read):
    assert np.allclose(read(PLAIN.replace("title", "units=Bohr")).atoms.positions / Bohr, POSITIONS)
    job = read(PLAIN.replace("title", "in bohr"))
    assert job.atoms.positions.tolist() == POSITIONS
    assert "units=bohr" in job.notes[0]


@pytest.mark.parametrize("constraint", [FixAtoms([0, 2]), FixCartesian([1], mask=[True, False, True])])
def test_everything_that_ase_writes_comes_back(tmp_path, constraint):
    atoms = molecule("H2O", vacuum=3)
    atoms.set_initial_magnetic_moments([1, 0, 0])
    atoms.set_initial_charges([0.2, 0.4, 0.4])
    atoms.set_masses([16, 2, 2])
    atoms.set_velocities(np.arange(9).reshape(3, 3) / 10)
    atoms.set_constraint(constraint)
    ase.io.write(tmp_path / "a.xyz", atoms)
    job = read_input(tmp_path / "a.xyz")
    assert job.settings == {"charge": 1}
    for name in ("numbers", "positions", "initial_magmoms", "masses", "momenta"):
        assert np.allclose(job.atoms.arrays[name], atoms.arrays[name])
    for each in (atoms, job.atoms):
        each.set_positions(each.positions + 1)
    assert np.allclose(job.atoms.positions, atoms.positions)


def test_a_lattice_is_periodic_unless_the_file_or_the_user_says_otherwise(read):
    boxed = PLAIN.replace("title", 'Lattice="9 0 0 0 9 0 0 0 9"')
    with pytest.raises(InputError, match="periodic.*--isolate"):
        read(boxed)
    for job in (read(boxed, isolate=True), read(boxed.replace('9"', '9" pbc="F F F"'))):
        assert not job.atoms.pbc.any()
        assert job.atoms.positions.tolist() == POSITIONS


def test_a_misspelt_path_gets_a_suggestion(read):
    read(PLAIN, "water.xyz")
    with pytest.raises(InputError, match="Did you mean water.xyz"):
        read_input(read.folder / "watr.xyz")
    with pytest.raises(InputError, match="is a folder"):
        read_input(read.folder)


def test_the_common_formats_need_no_slow_import(tmp_path):
    (tmp_path / "a.xyz").write_text(PLAIN.replace("title", "charge=1"))
    (tmp_path / "a.inpt").write_text("CELL: 9 9 9\nECUT: 20\nBC: D D D\nEXCHANGE_CORRELATION: GGA_PBE\n")
    (tmp_path / "a.ion").write_text("ATOM_TYPE: H\nN_TYPE_ATOM: 1\nCOORD:\n4 4 4\nRELAX:\n1 1 1\n")
    script = (
        "import sys; from dasksparc.inputs import read_input, check_atoms\n"
        "for name in ('a.xyz', 'a.inpt'): check_atoms(read_input(name).atoms)\n"
        "print(sorted({'scipy', 'ase.io', 'ase.constraints'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip() == "[]"
