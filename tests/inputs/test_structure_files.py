"""PDB, GROMACS, MOL and MOL2 files: elements from names, isotopes, charges and missing hydrogens."""

import numpy as np
import pytest
from ase.build import molecule
from ase.units import fs

from dasksparc.errors import InputError
from dasksparc.inputs import check_atoms

SERINE = {
    "N": (1.525, 0.493, -0.608), "CA": (0.100, 0.469, -0.252), "C": (-0.053, 0.004, 1.173),
    "O": (0.751, -0.760, 1.649), "CB": (-0.642, -0.489, -1.184), "OG": (-0.496, -0.049, -2.535),
    "OXT": (-1.084, 0.440, 1.913), "H": (1.867, -0.449, -0.499), "2H": (1.574, 0.707, -1.593),
    "HA": (-0.316, 1.471, -0.354), "HB2": (-0.225, -1.491, -1.081), "HB3": (-1.699, -0.507, -0.920),
    "HG": (-0.978, -0.679, -3.088), "HXT": (-1.183, 0.142, 2.828),
}
WATER = [(0, 0, 0.119), (0, 0.768, -0.479), (0, -0.768, -0.479)]


def pdb(rows, shift=1):
    return "".join(f"ATOM  {i:5d} {' ' * shift + name:4.4} {residue:4}A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00\n"
                   for i, (name, residue, (x, y, z)) in enumerate(rows, 1)) + "END\n"


def gro(rows, velocity=""):
    lines = [f"    1{residue:5}{name:>5}{i:5d}{x / 10:9.4f}{y / 10:9.4f}{z / 10:9.4f}{velocity}\n"
             for i, (name, residue, (x, y, z)) in enumerate(rows, 1)]
    return f"title\n{len(rows)}\n{''.join(lines)} 0.0 0.0 0.0\n"


def g96(rows):
    lines = [f"1 {residue} {name} 1 {x / 10} {y / 10} {z / 10}\n" for name, residue, (x, y, z) in rows]
    return f"TITLE\nt\nEND\nPOSITION\n{''.join(lines)}END\n"


def pqr(rows, charge=0):
    return "".join(f"ATOM  1 {name} {residue} 1 {x} {y} {z} {charge} 1.5\n" for name, residue, (x, y, z) in rows)


def mol2(rows, types=None, charge=0):
    types = types or [name.lstrip("2").lower() for name, _, _ in rows]
    lines = [f"1 {name} {x} {y} {z} {kind} 1 {residue}1 {charge}\n"
             for (name, residue, (x, y, z)), kind in zip(rows, types, strict=True)]
    return f"@<TRIPOS>MOLECULE\nm\n{len(rows)} 0\nSMALL\nUSER_CHARGES\n\n@<TRIPOS>ATOM\n{''.join(lines)}"


def molfile(atoms, bonds=(), rest=""):
    """Each atom is its symbol and the fields after it."""
    rows = [f"{x:10.4f}{y:10.4f}{z:10.4f} {atom}\n" for atom, (x, y, z) in zip(atoms, WATER, strict=False)]
    rows += [f"{a:3d}{b:3d}{order:3d}  0\n" for a, b, order in bonds]
    return f"\n\n\n{len(atoms):3d}{len(bonds):3d}  0  0  0  0  0  0  0  0999 V2000\n{''.join(rows)}{rest}M  END\n"


WRITERS = {"a.pdb": pdb, "left.pdb": lambda rows: pdb(rows, 0), "a.gro": gro, "a.g96": g96, "a.pqr": pqr,
           "a.mol2": mol2}
OH = [(1, 2, 1), (1, 3, 1)]
V3000 = """


  0  0  0     0  0            999 V3000
M  V30 BEGIN CTAB
M  V30 COUNTS 3 2 0 0 0
M  V30 BEGIN ATOM
M  V30 7 O 0 0 0.119 0 CHG=1 -
M  V30 RAD=2
M  V30 8 H 0 0.768 -0.479 0 MASS=2
M  V30 9 T 0 -0.768 -0.479 0
M  V30 END ATOM
M  V30 BEGIN BOND
M  V30 1 1 7 8
M  V30 2 1 7 9
M  V30 END BOND
M  V30 END CTAB
M  END
"""


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("residue", ["SER", "LIG"])
def test_names_give_carbon_in_a_molecule_and_calcium_beside_it(read, name, residue):
    rows = [(atom, residue, place) for atom, place in SERINE.items()]
    rows += [("CA", "CA", (2.2, -2.2, 2.8)), ("HG", "UNK", (9, 0, 0)), ("CL1", "UNK", (9, 0, 2.25)),
             ("ZN", "ZN", (0, 9, 0)), ("NA", "NA", (0, -9, 0))]
    atoms = read(WRITERS[name](rows), name).atoms
    assert str(atoms.symbols) == "NC2OCO2H7CaHgClZnNa"
    assert atoms.positions == pytest.approx(np.array([place for _, _, place in rows]), abs=1e-3)
    assert [text for text in check_atoms(atoms) if "formal charges" not in text] == []


@pytest.mark.parametrize("name, partner, length, symbol", [
    ("CL", "C", 1.77, "Cl"), ("CL", "H", 1.27, "Cl"), ("SI", "C", 1.87, "Si"), ("SE", "C", 1.95, "Se"),
    ("BR", "C", 1.93, "Br"), ("CO", "C", 1.8, "Co"), ("CA", "O", 1.82, "Ca"), ("CD", "S", 2.5, "Cd"),
    ("FE", "N", 2.0, "Fe"), ("PB", "O", 1.5, "P"), ("NA", "C", 1.38, "N"), ("SG", "C", 1.81, "S"),
    ("HE1", "C", 1.09, "H"), ("CD", "C", 1.53, "C"), ("OS", "C", 1.43, "O"), ("HO", "O", 0.96, "H"),
    ("CR", "O", 1.6, "Cr"), ("PT", "C", 1.9, "Pt"), ("FE", "N", 1.52, "Fe"), ("NE", "C", 1.46, "N"),
    ("BAA", "C", 1.57, "B"), ("BRA", "C", 1.9, "Br"),
])
def test_the_nearest_bond_settles_a_doubtful_name(read, name, partner, length, symbol):
    assert read(gro([(name, "LIG", (0, 0, 0)), (partner, "LIG", (0, 0, length))]), "a.gro").atoms[0].symbol == symbol


def test_a_water_model_loses_its_virtual_site_and_keeps_its_velocities(read):
    rows = list(zip(["OW", "MW", "HW1", "DW2"], ["SOL"] * 4, [WATER[0], (0, 0, 0), *WATER[1:]], strict=True))
    atoms = read(gro(rows, f"{1:9.5f}{0:9.5f}{0:9.5f}"), "a.gro").atoms
    assert atoms.get_masses() == pytest.approx([15.999, 1.008, 2.014], abs=1e-3)
    assert atoms.get_velocities()[:, 0] * fs == pytest.approx(0.01)  # Å/fs


def test_no_atom_is_lost_to_a_spoilt_line(read):
    first, *rest = pdb([("O", "HOH", WATER[0]), ("H", "HOH", WATER[1])]).splitlines(keepends=True)
    assert len(read(f"\x1b[31m{first}\x1b[0m{''.join(rest)}", "a.pdb").atoms) == 2
    with pytest.raises(InputError, match="line 1: this looks like an atom"):
        read(first.replace("ATOM", "ATON") + "".join(rest), "a.pdb")
    with pytest.raises(InputError, match="line 1: expected"):
        read(pqr([("O", "HOH", WATER[0])]).replace("\n", " a remark\n"), "a.pqr")


def test_alternate_locations_are_refused(read):
    first = pdb([("O", "HOH", WATER[0])]).replace(" HOH", "AHOH").removesuffix("END\n")
    with pytest.raises(InputError, match="line 2: .*alternate locations"):
        read(first + first.replace("AHOH", "BHOH"), "a.pdb")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept, said", [((), "no hydrogen"), (("H", "2H", "HG", "HXT"), "seems to lack hydrogen")])
def test_a_structure_without_its_hydrogens_gets_a_warning(read, name, kept, said):
    rows = [(atom, "SER", place) for atom, place in SERINE.items() if "H" not in atom or atom in kept]
    assert said in check_atoms(read(WRITERS[name](rows), name).atoms)[0]


@pytest.mark.parametrize("name", ["CO2", "CCl4", "C60", "C2F4", "CF3CN", "NCCN", "O3", "SO2", "CS2", "C5H5N", "CH3"])
def test_a_whole_molecule_in_a_pdb_file_gets_none(read, name):
    rows = [(atom.symbol.upper(), "UNL", atom.position) for atom in molecule(name)]
    atoms = read(pdb(rows), "a.pdb").atoms
    assert str(atoms.symbols) == str(molecule(name).symbols) and check_atoms(atoms) == []


@pytest.mark.parametrize("text, said", [
    (molfile(["O", "H"], OH[:1]), "1 of the 2 hydrogen"),
    (molfile(["N   0  3"]), "0 of the 4 hydrogen"),
    (molfile(["O   0  5", "H"], OH[:1]), ""),
    (molfile(["O   0  4", "H"], OH[:1]), ""),
    (molfile(["O", "H"], OH[:1]) + "> <multiplicity>\n2\n\n", ""),
    (molfile(["C   0  0  0  0  0 15"]), ""),
    (molfile(["O", "H", "H"]), ""),
    (V3000, ""),
], ids=range(8))
def test_a_molfiles_bonds_tell_how_many_hydrogens_it_lacks(read, text, said):
    found = check_atoms(read(text, "a.mol").atoms)
    assert said in found[0] if said else found == []


@pytest.mark.parametrize("text", [
    molfile(["O", "D", "T"], OH),
    molfile(["O", "H   1", "H   2"], OH),
    molfile(["O", "H", "H"], OH, "M  ISO  2   2   2   3   3\n"),
    V3000,
], ids=range(4))
def test_a_molfile_gives_its_isotopes(read, text):
    assert read(text, "a.sdf").atoms.get_masses() == pytest.approx([15.999, 2.014102, 3.016049])


def test_v3000_gives_charges_and_radicals(read):
    job = read(V3000, "a.mol")
    assert job.settings == {"charge": 1} and job.atoms.get_initial_magnetic_moments().tolist() == [1, 0, 0]
    assert job.atoms.positions == pytest.approx(np.array(WATER))


def test_partial_charges_give_the_net_charge_if_their_sum_is_whole(read):
    rows = list(zip(["A1", "A2", "A3"], ["UNL"] * 3, WATER, strict=True))
    job = read(mol2(rows, ["O.3", "H", "H"], 0.3333), "a.mol2")
    assert str(job.atoms.symbols) == "OH2" and job.settings == {"charge": 1}
    job = read(mol2(rows, ["O.3", "H", "H"], 0.2), "a.mol2")
    assert job.settings == {} and "sum to 0.6" in job.notes[0]
    assert read(pqr([("CL", "CL", (0, 0, 0))], -1), "a.pqr").settings == {"charge": -1}


def test_autodocks_types_are_not_taken_for_elements(read):
    lines = pdb([("N1", "LIG", (0, 0, 0)), ("C1", "LIG", (0, 0, 1.16))]).splitlines()
    job = read(f"{lines[0]}    -0.600 NA\n{lines[1]}    -0.400 A\n", "a.pdbqt")
    assert str(job.atoms.symbols) == "NC" and job.settings == {"charge": -1}
