"""The inputs of Gaussian, ORCA, NWChem, Q-Chem and Turbomole."""

import re

import numpy as np
import pytest
from ase.units import Bohr

from dasksparc.errors import InputError

WATER = "O 0.0 0.0 0.119\nH 0.0 0.768 -0.479\nH 0.0 -0.768 -0.479\n"
BOND = np.hypot(0.768, 0.598)
DEUTERIUM = 2.014102
ZMATRIX = "O\nO 1 1.45\nH 1 0.97 2 100.0\nH 2 0.96 1 99.0 3 -115.0\n"


def gaussian(atoms=WATER, route="", pairs="0 1", later=""):
    return f"%chk=a\n#p PBEPBE/6-31G*\n {route or 'nosymm'}\n\ntitle\n\n{pairs}\n{atoms}\n{later}\n"


def orca(atoms=WATER, head="", kind="xyz 0 1"):
    return f"! PBE def2-SVP # a comment\n{head}\n* {kind}\n{atoms}*\n"


def nwchem(atoms=WATER, options="", rest="task dft"):
    return f"start a\ngeometry {options}\n{atoms}end\n{rest}\n"


def qchem(atoms=WATER, pair="0 1", rest=""):
    return f"$molecule\n{pair}\n{atoms}$end\n$rem\nmethod pbe\n$end\n{rest}"


def turbomole(head="$coord angs", flag="", rest=""):
    return f"{head}\n0 0 0.119 o {flag}\n0 0.768 -0.479 h\n0 -0.768 -0.479 h\n{rest}\n$end\n"


def held(atoms):
    start = atoms.get_positions()
    atoms.set_positions(start + 1)
    return ["".join(np.array(list("xyz"))[abs(row) < 0.5]) for row in atoms.positions - start]


def named(cases):
    return pytest.mark.parametrize("name, text", cases, ids=[f"{name}-{i}" for i, (name, _) in enumerate(cases)])


@named([
    ("a.gjf", gaussian(pairs="1,2")),
    ("a.com", gaussian(WATER.replace(" ", ",").replace("O,", "8,"), pairs=" +1 , 2 ! cation")),
    ("a.txt", gaussian(pairs="1 2").replace("title", "0 1")),
    ("a.gjf", gaussian("O-OW--0.8 0 0 0 .119 H\nH-HW-0.4 0 0 .768 -.479 L H-HC 1\nH2 0 0 -.768 -.479 L\n",
                       "oniom(a:b)", "1 2 0 1 0 1")),
    ("a.gjf", gaussian("O 0 0 z\nBq 1 1 1\nH 0 y -.479\nO-Bq 0 0 5\nH 0 -y -.479\n", "", "1 2", "y=0.768\nz .119")),
    ("a.gjf", gaussian(pairs="1 2") + "--Link1--\n#p freq geom=allcheck\n\n"),
    ("a.inp", orca(kind="xyz 1 2")),
    ("a.in", orca(WATER.replace("O", "O(1)") + 'newgto\n"x" end\nH: 0 0 5\nDA 1 1 1\n', kind="XYZ 1 2")),
    ("a.inp", f"! PBE\n%coords\nCTyp xyz\nCharge 1\nMult 2\ncoords\n{WATER}end\nend\n"),
    ("a.inp", orca() + "$new_job\n" + orca(kind="xyz 1 2")),
    ("a.nw", nwchem(rest="charge 1\ndft; mult 2; end\ntask dft")),
    ("a.in", nwchem(WATER.replace("O", "oxygen1").replace("H", "hw"), rest="charge 1\nscf\ndoublet\nend\ntask mp2")),
    ("a.nw", nwchem("symmetry c2v\nO 0 0 11.9\nH 0 76.8 \\\n-47.9\n", "units pm", "charge 1\nscf; nopen 1; end")),
    ("a.nw", nwchem(options="w") + nwchem("He 0 0 0\n", "he", "set geometry w\ncharge 1\ndft\nmult -2\nend\ntask dft")),
    ("a.nw", nwchem(rest="charge 1\ndft; mult 2; end\ntask dft\ntask esp")),
    ("a.inp", orca(WATER.replace("0.119", "{z1}"), "%paras z1 = 0.119 end", "xyz 1 2")),
    ("a.in", qchem(pair="1 2")),
    ("coord", turbomole(rest="$eht charge=1 unpaired=1")),
    ("a.tmol", turbomole(rest="$periodic 0\n$chrg 1\n$spin 1")),
    ("a.ein", "3 1 1 2\n8 0 0 0.2249 0\n1 0 1.4513 -0.9052 0\n1 0 -1.4513 -0.9052 0\n"),
    ("a.json", '{"symbols": ["O", "H", "H"], "geometry": [0, 0, 0.2249, 0, 1.4513, -0.9052, 0, -1.4513, -0.9052],'
               '"molecular_charge": 1, "molecular_multiplicity": 2}'),
    ("a.xyz", f"3\n1 2\n{WATER}"),
])
def test_each_spelling_of_the_water_cation_is_read(read, name, text):
    for content in (text, text.replace("\n", " \r\n").encode("utf-16")):
        job = read(content, name)
        assert str(job.atoms.symbols) == "OH2" and job.settings == {"charge": 1, "spin": 1}
        assert job.atoms.get_distances(0, [1, 2]) == pytest.approx(BOND, abs=1e-4)


@named([
    ("a.gjf", gaussian(route="Units=(AU,Deg)")),
    ("a.inp", orca(head="! Bohrs")),
    ("a.nw", nwchem(options="noautoz units au")),
    ("a.in", qchem().replace("method pbe", "INPUT_BOHR = true")),
    ("coord", turbomole("$coord")),
])
def test_coordinates_in_bohr_are_converted(read, name, text):
    assert read(text, name).atoms.get_distance(0, 1) == pytest.approx(BOND * Bohr)


@named([
    ("a.gjf", gaussian(ZMATRIX)),
    ("a.gjf", gaussian(ZMATRIX.replace("\n", " H\n"), "oniom(a:b) gen", later="H 0\n6-31G*\n****")),
    ("a.gjf", gaussian("O 1 -1.45 0\nO 1 0 0\nH 1 0.97 2 100.\nH2 2 0.96 1 99. H -115.\n")),
    ("a.gjf", gaussian("O1\nO2,O1,r\nH,O1,0.97,O2,a\nH,O2,0.96,1,99.,3,-d,0\n Variables:\nr=1.45\na 100.\n"
                       " Constants:\nd = 115.\n")),
    ("a.gjf", gaussian("O 1. 2. 3.\nO 1. 3.45 3.\nH 1 0.97 2 a\nH 2 0.96 1 99. 3 d\n", later="a=100.\n\nd=-115.")),
    ("a.inp", orca(ZMATRIX, kind="gzmt 0 1")),
    ("a.inp", orca("O 0 0 0 0 0 0\nO 1 0 0 {r} 0 0\nH 1 2 0 .97 100 0\nH 2 1 3 .96 99 -115\n", "%paras\nr = 1.45\nend",
                   "int 0 1")),
    ("a.nw", nwchem("zmatrix\n" + ZMATRIX.replace("-115.0", "-d") + "variables\nd 115\nend\n")),
    ("a.in", qchem(ZMATRIX.replace("1.45", "r") + "\nr = 1.45\n")),
])
def test_a_z_matrix_gives_its_bonds_angles_and_handedness(read, name, text):
    atoms = read(text, name).atoms
    assert [atoms.get_distance(*pair) for pair in ((0, 1), (0, 2), (1, 3))] == pytest.approx([1.45, 0.97, 0.96])
    assert [atoms.get_angle(2, 0, 1), atoms.get_angle(3, 1, 0)] == pytest.approx([100, 99])
    assert atoms.get_dihedral(3, 1, 0, 2) == pytest.approx(360 - 115)


def test_a_z_matrix_may_have_dummy_atoms_and_two_bond_angles(read):
    linear = read(gaussian("C\nN 1 1.16\nX 1 1.0 2 90.0\nH 1 1.07 3 90.0 2 180.0\n"), "a.gjf").atoms
    assert str(linear.symbols) == "CNH" and linear.get_distance(1, 2) == pytest.approx(2.23)
    rows = "C\nF 1 1.4\nH 1 1.1 2 108.\nH 1 1.1 2 107. 3 111. 1\nH 1 1.1 2 107. 3 111. -1\n"
    atoms = read(gaussian(rows), "a.gjf").atoms
    assert atoms.get_angles([(3, 0, 1), (3, 0, 2), (4, 0, 2)]) == pytest.approx([107, 111, 111])
    assert atoms.get_distance(3, 4) > 1.7


@named([
    ("a.gjf", gaussian(WATER.replace("H", "H(Iso=2)"))),
    ("a.gjf", gaussian(WATER.replace("H", "H(Fragment=1, iso=2.014102)"))),
    ("a.gjf", gaussian(route="freq=ReadIsotopes", later="298.15 1.0\n15.999\n2\n2\n")),
    ("a.inp", orca(WATER.replace("479", "479 M = 2.014102"))),
    ("a.nw", nwchem(WATER.replace("479", "479 mass 2.014102"))),
    ("coord", turbomole().replace(" h", " d")),
    ("a.xyz", "3\n\n" + WATER.replace("H", "D", 1).replace("H", "2H")),
])
def test_isotopes_get_their_masses(read, name, text):
    atoms = read(text, name).atoms
    assert str(atoms.symbols) == "OH2" and atoms.get_masses() == pytest.approx([15.999, DEUTERIUM, DEUTERIUM])


@named([
    ("a.gjf", gaussian(WATER.replace("O", "O -1").replace("H", "H 0"))),
    ("a.gjf", gaussian("X 1 1 1\n" + WATER, "opt=ModRedundant", later="X 2 F")),
    ("a.gjf", gaussian(route="opt=ReadOptimize", later="noatoms atoms=1-3 notatoms=O")),
    ("a.inp", orca(head="%geom Constraints\n{ C 0 C }\nend end")),
    ("a.inp", orca(head="%geom Constraints {C 1:2 C} end\ninvertConstraints true end")),
    ("a.inp", orca(WATER.replace("O 0.0 0.0 0.119", "O 0.0$ 0.0 $ 0.119$"))),
    ("a.inp", orca(head="%geom optimizeHydrogens true end")),
    ("a.nw", nwchem(rest="constraints\nfix atom 1\nend\ntask dft optimize")),
    ("a.nw", nwchem(rest="set geometry:actlist 2:3\ntask dft optimize")),
    ("a.in", qchem(rest="$opt\nFIXED\n1 XYZ\nENDFIXED\n$end\n")),
    ("coord", turbomole(flag="f")),
    ("coord", turbomole(rest="$fix\n atoms: 1")),
])
def test_frozen_atoms_are_held(read, name, text):
    assert held(read(text, name).atoms) == ["xyz", "", ""]


@named([
    ("a.gjf", gaussian("H(Fragment=1) 0 0 0\nH(Fragment=2) 0 0 3.0\n", "guess=fragment=2", "0 1 0 2 0 -2")),
    ("a.in", qchem("--\n0 2\nH 0 0 0\n--\n0 -2\nH 0 0 3.0\n")),
])
def test_the_spins_of_fragments_become_starting_moments(read, name, text):
    job = read(text, name)
    assert job.atoms.get_initial_magnetic_moments().tolist() == [1, -1] and job.settings["spin"] == 0


@pytest.mark.parametrize("name, text, said", [
    ("a.gjf", gaussian(route="opt=modredundant", later="A 2 1 3 S 5 2.0"), "is not honoured"),
    ("a.gjf", gaussian(route="scrf=(solvent=water)"), "a solvent"),
    ("a.inp", orca(WATER + "Q -0.8 0 0 5\n"), "point charges"),
    ("a.inp", orca(head="%scf BrokenSym 1,1 end"), "broken-symmetry"),
    ("a.nw", nwchem(WATER + "bq 0 0 5 charge 1\n"), "point charges"),
    ("coord", turbomole(rest="$cosmo\n epsilon=80"), "a solvent"),
    ("a.xyz", f"3\n2 2\n{WATER}", "not read as a charge"),
    ("a.xyz", f"3\n0 3\n{WATER}3\n1 2\n{WATER}", "not read as a charge"),
    ("a.xyz", "2\n\nN 0 0 0\nCA 0 0 1.46\n", "read as calcium"),
], ids=lambda value: value[:12])
def test_what_is_not_honoured_is_said(read, name, text, said):
    job = read(text, name)
    assert said in "".join(job.notes) and not job.settings.get("charge")


@named([
    ("a.gjf", gaussian(WATER + "Tv 5.0 0.0 0.0\n")),
    ("coord", turbomole(rest="$periodic 1\n$cell\n10")),
    ("coord", turbomole("$coord frac", rest="$periodic 3\n$lattice angs\n1 0 0\n0 1 0\n0 0 1")),
    ("coord", turbomole("$coord frac", rest="$periodic 3\n$cell angs\n1 1 1 90 90 90")),
])
def test_a_periodic_input_is_refused_unless_isolated(read, name, text):
    with pytest.raises(InputError, match="periodic"):
        read(text, name)
    assert read(text, name, isolate=True).atoms.get_distance(0, 1) == pytest.approx(BOND)


@pytest.mark.parametrize("group, rows, formula", [
    ("td", "C 0 0 0\nH .63 .63 .63\n", "CH4"),
    ("oh", "S 0 0 0\nF 0 0 1.56\n", "F6S"),
    ("d6h", "C .9885 .9885 0\nH 1.755 1.755 0\n", "C6H6"),
    ("d2h", "C 0 0 .67\nH 0 .92 1.23\n", "C2H4"),
    ("d2d", "C 0 0 0\nC 0 0 1.3\nH .66 .66 1.86\n", "C3H4"),
    ("c3v", "N 0 0 0\nH .67 .67 .38\n", "H3N"),
])
def test_nwchems_symmetry_adds_the_equivalent_atoms(read, group, rows, formula):
    assert read(nwchem(f"{rows}symmetry group {group}\n"), "a.nw").atoms.get_chemical_formula() == formula


def test_coordinates_may_be_in_another_file(read):
    read(f"3\n\n{WATER}", "w.xyz")
    read(turbomole(), "coord")
    texts = {"a.inp": "! PBE\n* xyzfile 0 1 w.xyz\n", "a.nw": nwchem("load w.xyz\n"),
             "control": "$coord file=coord\n$end"}
    for name, text in texts.items():
        assert read(text, name).atoms.get_distance(0, 1) == pytest.approx(BOND)
    assert "control are not read" in read(turbomole(), "coord").notes[0]


@pytest.mark.parametrize("name, text, message", [
    ("a.gjf", gaussian("O\nH 1 r\n"), "line 9: the variable 'r' has no value"),
    ("a.gjf", gaussian("O\nH 2 1.0\n"), "line 9: there is no atom 2"),
    ("a.gjf", gaussian("C\nC 1 1.2\nH 1 1.1 2 180.\nH 2 1.1 1 120. 3 0.\n"), "line 11: .* on a line"),
    ("a.gjf", gaussian(WATER.replace("O", "O(Iso=99)")), "line 8: O has no isotope"),
    ("a.gjf", gaussian(WATER[:-8] + "\n"), "line 10: expected x, y and z"),
    ("a.gjf", gaussian("", "geom=check"), "checkpoint"),
    ("a.inp", orca()[:-2], "cut short"),
    ("a.inp", "* xyzfile 0 1 gone.xyz\n", "line 1: .*gone.xyz does not exist"),
    ("a.nw", nwchem("system crystal\nlat_a 4.0\nend\nMg 0 0 0\n"), "line 3: the structure is periodic"),
    ("a.nw", nwchem(rest="").replace("end", ""), "cut short"),
    ("a.nw", nwchem("N 0 0 0\nH .94 0 .38\nsymmetry c3v\n"), "line 5: .* puts atoms on top of one another"),
    ("a.nw", nwchem("C 0 0 3.5\nsymmetry ih\n"), "line 4: .* which atoms the symmetry ih adds"),
], ids=lambda value: value[:12])
def test_a_mistake_is_refused_by_its_cause(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(text, name)


@named([
    ("a.gjf", gaussian("O(Iso=18) -1 0 0 0\nX 1 r\nH 1 r 2 90.\n", "opt=modredundant", later="r=1.\n\nX 3 F")),
    ("a.inp", orca(ZMATRIX, "%geom Constraints {C 0:1 C} end end", "gzmt 0 1")),
    ("a.nw", nwchem(WATER + "symmetry c2v\n", rest="charge 1\ndft; mult 2; end\ntask dft")),
    ("a.in", qchem("--\n0 2\nH 0 0 0\n--\n0 -2\nH 0 0 3.0\n")),
    ("coord", turbomole("$coord frac", rest="$periodic 1\n$cell\n10\n$eht charge=1")),
])
def test_an_input_with_any_word_lost_or_spoilt_is_read_or_refused(read, name, text):
    refused = 0
    for word in re.finditer(r"\S+", text):
        for other in ("", "-7", "x"):
            try:
                read(text[: word.start()] + other + text[word.end() :], name, isolate=True)
            except InputError as error:
                assert name in str(error)
                refused += 1
    assert refused > 20
