"""The outputs of other programs, cut down to the lines that matter."""

import pytest
from ase.units import Bohr

from dasksparc.errors import InputError

RULE = " " + "-" * 69 + "\n"


def orientation(length, kind="Input"):
    return (f"{kind:>30} orientation:\n{RULE} Center Atomic Atomic Coordinates\n Number Number Type X Y Z\n{RULE}"
            f" 1 8 0 0.0 0.0 0.0\n 2 1 0 0.0 0.0 {length}\n 3 8 1000 0.0 0.0 4.0\n{RULE}")


GAUSSIAN = (
    " Entering Gaussian System\n Charge =  0 Multiplicity = 2\n AtmWgt=  15.9949146   2.0141018  15.9949146\n"
    + orientation(1.1) + orientation(1.1, "Standard") + orientation(0.98) + orientation(0.98, "Standard")
    + " Mulliken charges and spin densities:\n     1  O   -0.33   1.02\n Normal termination of Gaussian 16\n"
)
ORCA = """* O   R   C   A *
CARTESIAN COORDINATES (A.U.)
----------------------------
  NO LB      ZA    FRAG     MASS         X           Y           Z
   0 O     8.0000    0    15.999    0.000000    0.000000    0.000000
   1 H     1.0000    0     2.014    0.000000    0.000000    1.851932
   2 O     0.0000    0     0.000    0.000000    0.000000    8.000000

 Total Charge           Charge          ....    0
 Multiplicity           Mult            ....    2
****ORCA TERMINATED NORMALLY****
"""
FCHK = """title
SP        UPBEPBE                                                     STO-3G
Number of atoms                            I                2
Charge                                     I                1
Multiplicity                               I                3
Atomic numbers                             I   N=           2
           8           1
Current cartesian coordinates              R   N=           6
  0.00000000E+00  0.00000000E+00  0.00000000E+00  0.00000000E+00  0.00000000E+00
  2.00000000E+00
"""
QCHEM = """ A Quantum Leap Into The Future Of Chemistry
             Standard Nuclear Orientation (Angstroms)
    I     Atom           X                Y                Z
 ----------------------------------------------------------------
    1      O       0.0000000000     0.0000000000     0.0000000000
    2      H       0.0000000000     0.0000000000     0.9600000000
 ----------------------------------------------------------------
 Nuclear Repulsion Energy =           4.40980000 hartrees
 There are        5 alpha and        5 beta electrons

"""


@pytest.mark.parametrize("text", [GAUSSIAN, ORCA], ids=["gaussian", "orca"])
def test_an_open_shell_log_gives_its_last_geometry_without_ghosts(read, text):
    job = read(text, "a.out")
    assert str(job.atoms.symbols) == "OH" and job.settings == {"charge": 0, "spin": 1}
    assert job.atoms.get_distance(0, 1) == pytest.approx(0.98)
    assert job.atoms.get_masses() == pytest.approx([15.999, 2.014], abs=2e-4)


def test_each_step_of_a_log_is_one_frame(read):
    assert "2 frames" in read(GAUSSIAN, "a.log").notes[0]
    assert read(GAUSSIAN, "a.log", frame=0).atoms.get_distance(0, 1) == pytest.approx(1.1)


def test_a_log_that_was_cut_off_gives_its_last_whole_geometry_and_says_so(read):
    job = read(GAUSSIAN[: GAUSSIAN.index("0.98") + 3], "a.log")
    assert job.atoms.get_distance(0, 1) == pytest.approx(1.1) and "did not end normally" in "".join(job.notes)


def test_a_formatted_checkpoint_gives_its_geometry_charge_and_spin(read):
    job = read(FCHK, "a.fchk")
    assert job.settings == {"charge": 1, "spin": 2} and job.atoms.get_distance(0, 1) == pytest.approx(2 * Bohr)
    with pytest.raises(InputError, match="cut short"):
        read(FCHK[:-17], "a.fchk")


def test_cclib_reads_other_programs_outputs_and_its_failures_are_refusals(read):
    job = read(QCHEM, "a.out")
    assert job.settings == {"charge": -1, "spin": 0} and job.atoms.get_distance(0, 1) == pytest.approx(0.96)
    with pytest.raises(InputError, match="no whole geometry"):
        read(QCHEM.replace("0.96", "****"), "a.out")


def test_a_punch_file_with_half_a_molecule_is_refused(read):
    text = " $DATA\ntitle\nCNV 2\n\nO 8.0 0.0 0.0 0.1\n STO 3\n\nH 1.0 0.0 0.8 -0.5\n STO 3\n\n $END\n"
    with pytest.raises(InputError, match="symmetry"):
        read(text, "a.dat")
