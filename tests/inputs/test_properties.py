"""Any spelling of a structure reads back exactly, and any damage gives a usable job or an InputError."""

import re
from contextlib import suppress

import numpy as np
import pytest
from ase.data import chemical_symbols
from ase.units import Bohr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dasksparc.errors import InputError
from dasksparc.inputs import check_atoms, keywords
from dasksparc.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)

XYZ = """2
Properties=species:S:1:pos:R:3:magmoms:R:1:initial_charges:R:1:move_mask:L:1 charge=1 Lattice="9 0 0 0 9 0 0 0 9" pbc=F
O 0.0 0.0 0.0 1.0 0.5 T
H 0.0 0.0 1.0 0.0 0.5 F
"""
INPT = """LATVEC_SCALE: 10 10 10
LATVEC:
1 0 0
0 1 0
0 0 1
ECUT: 30
FD_ORDER: 12
BC: D D D
EXCHANGE_CORRELATION: LDA_PW
SPIN_TYP: 1
ELEC_TEMP: 300
SCF_FORCE_ACC: 1e-4
MD_FLAG: 1
ION_TEMP: 300
"""
ION = """ATOM_TYPE: H
N_TYPE_ATOM: 2
PSEUDO_POT: H.psp8
COORD_FRAC:
.5 .5 .4
.5 .5 .6
SPIN:
1
1
RELAX:
0 0 0
1 0 1
"""
JUNK = ["", "\n", "0", "-1", "2", "1e308", "1e-320", "nan", "9" * 30, '"', "#", ":", "=", ",", "~", "é", "²", "[", "T"]

structures = st.lists(st.tuples(st.integers(1, 118), st.tuples(*[st.floats(-99, 99)] * 3)), min_size=1, max_size=4)


@st.composite
def styles(draw):
    """Functions that spell an element, a row of numbers, and a whole file."""
    label = draw(st.sampled_from([str, str.upper, str.lower, "{}12".format, lambda s: str(chemical_symbols.index(s))]))
    exponent, gap = draw(st.sampled_from("eEdD")), draw(st.sampled_from([" ", "\t", "   ", "\u00a0"]))
    end = draw(st.sampled_from(["", " ", " # é"])) + draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return (
        lambda z: label(chemical_symbols[z]),
        lambda row: "".join(f"{gap}{x:.17e}".replace("e", exponent) for x in row),
        lambda lines: "".join(line + end for line in lines).encode(encoding),
    )


@st.composite
def damaged(draw, text):
    pieces = re.split(r"([\s:=]+)", text)
    junk = st.sampled_from(JUNK) | st.sampled_from([f"\n{key}: " for key in sorted(keywords.HONOURED | keywords.ION)])
    for _ in range(draw(st.integers(1, 2))):
        pieces[draw(st.integers(0, len(pieces) - 1))] = draw(junk | st.text(max_size=3))
    return "".join(pieces[: draw(st.none() | st.integers(0, len(pieces)))])


def assert_usable_or_refused(read, content, name):
    try:
        job = read(content, name)
    except InputError as error:
        assert str(read.folder) in str(error)
        return
    Settings.of(**job.settings)
    assert len(job.atoms) and np.isfinite(job.atoms.positions).all() and not job.atoms.pbc.any()
    try:
        check_atoms(job.atoms)
    except InputError as error:
        assert "Atom" in str(error)


@seeded
@given(structures, styles())
def test_any_spelling_of_an_xyz_file_reads_back(read, structure, style):
    label, row, save = style
    atoms = read(save([str(len(structure)), "title", *(label(z) + row(r) for z, r in structure)])).atoms
    assert list(zip(atoms.numbers, map(tuple, atoms.positions), strict=True)) == structure


@seeded
@given(structures, styles())
def test_any_spelling_of_an_ion_file_reads_back(read, structure, style):
    label, row, save = style
    (read.folder / "a.inpt").write_bytes(save(INPT.splitlines()))
    lines = [line for z, r in structure for line in (f"ATOM_TYPE: {label(z)}", "N_TYPE_ATOM: 1", "COORD:", row(r))]
    atoms = read(save(lines), "a.ion").atoms
    assert atoms.numbers.tolist() == [z for z, _ in structure]
    assert np.allclose(atoms.positions / Bohr, [r for _, r in structure], rtol=1e-14, atol=1e-14)


@seeded
@given(damaged(XYZ))
def test_a_damaged_xyz_file_never_crashes(read, text):
    assert_usable_or_refused(read, text, "a.xyz")


@seeded
@given(damaged(INPT))
def test_a_damaged_inpt_file_never_crashes(read, text):
    (read.folder / "a.ion").write_text(ION)
    assert_usable_or_refused(read, text, "a.inpt")


@seeded
@given(damaged(ION))
def test_a_damaged_ion_file_never_crashes(read, text):
    (read.folder / "a.inpt").write_text(INPT)
    assert_usable_or_refused(read, text, "a.ion")


def test_an_xyz_file_cut_anywhere_is_refused_or_draws_a_warning(read):
    text = "2\ntitle\nO 0.000 0.000 0.119\nH 0.000 0.763 -0.477\n"
    for end in range(len(text) - 1):
        with suppress(InputError):
            assert "cut short" in read(text[:end]).warnings[0]
    assert read(text[:-1]).atoms == read(text).atoms
