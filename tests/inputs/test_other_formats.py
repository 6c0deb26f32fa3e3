import gzip

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.inputs import read_frames

WATER = molecule("H2O")
HYDROXIDE = """hydroxide
  program           3D

  2  1  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.0000 O   0  0  0  0  0  0
    0.0000    0.0000    0.9700 H   0  0  0  0  0  0
  1  2  1  0
M  CHG  1   1  -1
M  END
"""


def written(read, name, atoms=WATER, **options):
    ase.io.write(read.folder / name, atoms, **options)
    return (read.folder / name).read_bytes()


def assert_water(job):
    assert job.atoms.get_chemical_symbols() == ["O", "H", "H"]
    assert np.allclose(job.atoms.get_all_distances(), WATER.get_all_distances(), atol=2e-3)
    assert not job.atoms.pbc.any()


@pytest.mark.filterwarnings("ignore:FHI-aims IO is moving")
@pytest.mark.parametrize("name", ["a.pdb", "a.gjf", "a.json", "coord", "geometry.in", "a@1.gen"])
def test_text_formats_survive_a_windows_editor(read, name):
    data = written(read, name)
    assert_water(read(data, name))
    assert_water(read(data.decode().replace("\n", "\r\n").encode("utf-16"), name))


def test_compressed_and_misnamed_files_are_read(read):
    assert_water(read(gzip.compress(written(read, "a.pdb")), "a.pdb.gz"))
    assert_water(read(gzip.compress(written(read, "a.xyz")), "a.xyz.gz"))
    assert_water(read(written(read, "a.xyz"), "a.txt"))


def test_a_trajectory_gives_the_chosen_frame_with_its_moments(read):
    oxygen = molecule("O2")
    oxygen.set_initial_magnetic_moments(None)
    oxygen.calc = SinglePointCalculator(oxygen, magmoms=[0.9, 1.1])
    data = written(read, "a.traj", [WATER, oxygen])
    job = read(data, "a.traj")
    assert job.atoms.get_initial_magnetic_moments().tolist() == [0.9, 1.1]
    assert job.atoms.calc is None
    assert "2 frames" in job.notes[0]
    assert_water(read(data, "a.traj", frame=0))


def test_a_box_that_is_only_a_container_is_dropped(read):
    assert_water(read(written(read, "a.cube", molecule("H2O", vacuum=3)), "a.cube"))
    placeholder = b"CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n"
    assert_water(read(placeholder + written(read, "a.pdb"), "a.pdb"))


@pytest.mark.parametrize("name", ["POSCAR", "a.cif", "a.pdb"])
def test_a_crystal_is_refused_unless_isolated(read, name):
    data = written(read, name, molecule("H2O", vacuum=3, pbc=True))
    with pytest.raises(InputError, match="periodic.*--isolate"):
        read(data, name)
    assert_water(read(data, name, isolate=True))


def test_a_molfile_gives_its_charge_and_radicals(read):
    assert read(HYDROXIDE, "a.mol").settings == {"charge": -1}
    in_column = HYDROXIDE.replace("M  CHG  1   1  -1\n", "").replace("O   0  0", "O   0  5")
    assert read(in_column, "a.mol").settings == {"charge": -1}
    radical = read(HYDROXIDE.replace("CHG  1   1  -1", "RAD  1   1   2"), "a.mol")
    assert radical.atoms.get_initial_magnetic_moments().tolist() == [1, 0]


def test_each_molecule_of_an_sdf_file_is_a_frame(read):
    both = f"{HYDROXIDE}$$$$\n{HYDROXIDE.replace('  -1', '   1')}$$$$\n"
    assert read(both, "a.sdf", frame=0).settings == {"charge": -1}
    assert read(both, "a.sdf").settings == {"charge": 1}
    assert "2 frames" in read(both, "a.sdf").notes[0]


@pytest.mark.parametrize("name, good, end", [
    ("a.sdf", HYDROXIDE, "$$$$\n"), ("a.xyz", "2\ncharge=-1\nO 0 0 0\nH 0 0 0.97\n", ""),
], ids=["sdf", "xyz"])
def test_a_bad_frame_does_not_keep_the_others_from_being_read(read, name, good, end):
    bad = good.replace("0.97", "?")
    assert read(end.join([good, bad, good.replace("-1", " 1"), bad, ""]), name, frame=0).settings == {"charge": -1}
    first, second, third, fourth = read_frames(read.folder / name)
    assert (first.settings, third.settings) == ({"charge": -1}, {"charge": 1})
    assert isinstance(second, InputError) and isinstance(fourth, InputError)
    assert not any("frame" in note.replace(str(read.folder), "") for note in first.notes)


def test_a_pdb_file_gives_its_formal_charges(read):
    assert read(written(read, "a.pdb").replace(b" O  \n", b" O1+\n"), "a.pdb").settings == {"charge": 1}


def test_a_gaussian_input_gives_its_charge_multiplicity_and_unit(read):
    job = read("#P PBEPBE\n Units=Bohr\n\ntitle\n\n1 2\nH 0.0 0.0 0.0\nH 0.0 0.0 2.0\n\n", "a.gjf")
    assert job.settings == {"charge": 1, "spin": 1}
    assert job.atoms.get_distance(0, 1) == pytest.approx(2 * Bohr)


def test_a_format_whose_charge_is_not_read_says_so(read):
    assert "--charge" in read(written(read, "a.gen"), "a.gen").notes[0]


@pytest.mark.parametrize(("name", "lines"), [("a.mol", 5), ("a.gen", 4), ("coord", 3), ("a.gro", 4), ("a.json", 3)])
def test_a_truncated_file_is_refused(read, name, lines):
    data = HYDROXIDE.encode() if name == "a.mol" else written(read, name)
    with pytest.raises(InputError, match=name):
        read(b"".join(data.splitlines(keepends=True)[:lines]), name)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.docx", bytes(range(256)), "Cannot tell the format"),
        ("a.txt", b"hello", "Cannot tell the format"),
        ("a.pdb", b"hello", "holds no atoms"),
        ("a.traj", b"hello", "cannot read"),
        ("a.pdb.gz", b"hello", "Cannot decompress"),
        ("a.mol", b"\n", "is empty"),
    ],
)
def test_a_file_that_is_no_structure_is_refused(read, name, data, message):
    with pytest.raises(InputError, match=message):
        read(data, name)
