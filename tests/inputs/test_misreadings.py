"""Files that would give another molecule in silence, or were refused though ordinary. NWChem 7.0.2 gave the values."""

import gzip

import pytest
from ase.units import Bohr

from dasksparc import text
from dasksparc.errors import InputError
from dasksparc.inputs import check_atoms

HF, GHOSTS = "F 0 0 0\nH 0 0 0.93\n", "F{} 0 0 2.75\nH{} 0.86 0 3.1\n"
COORD = "$coord\n0 0 0 f\n0 0 1.76 h\n0 0 5.2 f\n1.6 0 5.9 h\n"
FRAMES = "".join(f"2\n\nH 0 0 0\nH 0 0 {length}\n" for length in (0.7, 0.8, 0.9))
NWCHEM = """ Northwest Computational Chemistry Package (NWChem) 7.0.2
 Output coordinates in a.u. (scale by  1.000000000 to convert to a.u.)

  No.       Tag          Charge          X              Y              Z
 ---- ---------------- ---------- -------------- -------------- --------------
    1 O                    8.0000     0.00000000     0.00000000    -0.20126211
    2 H                    1.0000     0.00000000     0.00000000     1.69873789
    3 bq                   1.0000     0.00000000     0.00000000     8.79873789

  open shells     =     2
  charge          =   2.00
 Total times  cpu:        0.1s     wall:        0.1s
"""
MOLPRO = """         ***  PROGRAM SYSTEM MOLPRO  ***
 ATOMIC COORDINATES

 NR  ATOM    CHARGE       X              Y              Z

   1  SN     22.00    0.000000000    0.000000000    0.000000000
   2  O       8.00    0.000000000    0.000000000    3.460000000

 NUCLEAR CHARGE:                   30
"""


@pytest.mark.parametrize(("name", "content"), [
    ("a.xyz", "4\n\n" + HF + GHOSTS.format("_ghost", "-Bq")),
    ("a.xyz", "4\n\n" + HF + "ghost-F 0 0 2.75\nGh(H) 0.86 0 3.1\n"),
    ("a.inp", "%geom GhostFrags {2} end end\n* xyz 0 1\n" + HF + GHOSTS.format("(2)", "(2)") + "*\n"),
    ("a.gjf", "# pbepbe massage\n\nt\n\n0 1\n" + HF + GHOSTS.format("", "") + "\n3 Nuc 0.0\n4 Nuc 0.0\n\n"),
    ("control", COORD + "$atoms\nf 1 \\\n basis=f def2\nf 3 \\\n charge=0.0\nh 4 \\\n charge=0.0\n$end\n"),
    ("a.nw", "geometry\n" + HF + "F 0 0 2.75 charge 0\nbqH 0.86 0 3.1\nend\ntask dft\n"),
])
def test_ghosts_get_no_nucleus(read, name, content):
    job = read(content, name)
    assert str(job.atoms.symbols) == "FH" and "2 dummy or ghost atoms" in "".join(job.notes)


def test_a_coord_file_has_the_ghosts_of_its_control_file(read):
    (read.folder / "control").write_text("$coord file=coord\n$atoms\nf 3 \\\n charge=0.0\n$end\n")
    assert str(read(COORD + "$end\n", "coord").atoms.symbols) == "FH2"


def test_nwchems_output_gives_its_spin_its_unit_and_no_atom_for_a_point_charge(read):
    job = read(NWCHEM, "a.out")
    assert str(job.atoms.symbols) == "OH" and job.settings == {"charge": 1, "spin": 2}
    assert job.atoms.get_distance(0, 1) == pytest.approx(1.9 * Bohr) and "point charges" in job.warnings[0]


def test_an_element_under_a_core_potential_is_not_taken_for_another(read):
    with pytest.raises(InputError, match="gives Sn a nuclear charge of 22"):
        read(MOLPRO, "a.out")


@pytest.mark.parametrize(("load", "length"), [("\nload", 0.7), ("\nload format xyz frame 2", 0.8),
                                              (" units au\nload", 0.7 * Bohr)])
def test_nwchem_loads_the_first_frame_unless_it_names_another(read, load, length):
    (read.folder / "f.xyz").write_text(FRAMES)
    assert read(f"geometry{load} f.xyz\nend\ntask dft\n", "a.nw").atoms.get_distance(0, 1) == pytest.approx(length)
    with pytest.raises(InputError, match="not select"):
        read("geometry\nload select id 1 f.xyz\nend\ntask dft\n", "a.nw")


@pytest.mark.parametrize(("rest", "held"), [("", 0), ("set constraints mine\n", 1)])
def test_nwchems_named_constraints_hold_only_once_they_are_set(read, rest, held):
    job = read(f"geometry\n{HF}end\nconstraints mine\nfix atom 1\nend\n{rest}task dft optimize\n", "a.nw")
    assert len(job.atoms.constraints) == held


def test_qm9s_files_and_orcas_scans_are_read(read):
    qm9 = "2\ngdb 7\t1.0\t2.0\nF\t1.5*^-6\t0.\t0.\t-0.4\nH\t0.\t0.\t0.93\t0.4\n4000.1\nF\tF\nInChI=1S/FH/h1H\n"
    assert read(qm9 * 2).atoms.positions[0, 0] == 1.5e-6
    scan = FRAMES.replace("\n2\n", "\n>\n2\n")
    assert read(scan, "a.allxyz", frame=1).atoms.get_distance(0, 1) == pytest.approx(0.8)


def test_what_an_input_asks_for_in_vain_goes_with_its_atoms(read):
    job = read(f"# pbepbe field=z+10\n\nt\n\n0 1\n{HF}\n", "a.gjf")
    assert "electric field" in job.warnings[0] and check_atoms(job.atoms.copy()) == list(job.warnings)


def test_a_file_past_a_limit_is_refused(read, monkeypatch):
    with pytest.raises(InputError, match="over 100 levels"):
        read('{"symbols": ["H"], "geometry": ' + "[" * 100_000, "a.json")
    member = gzip.compress(bytes(2**24))
    with pytest.raises(InputError, match="over 512 MiB"):
        read(member * 320, "a.xyz.gz")
    monkeypatch.setattr(text, "MOST_BYTES", 2**20)
    with pytest.raises(InputError, match="the limit for one input"):
        text.read_bytes("/dev/zero")
