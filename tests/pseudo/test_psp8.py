import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dasksparc.errors import InputError
from dasksparc.pseudo.library import parse_potential, read_potential
from dasksparc.pseudo.spacing import estimate_spacing

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
R = 0.02 * np.arange(250)
LOCAL = -3 / np.sqrt(R**2 + np.exp(-(R**2)))
BETA = np.exp(-2 * R**2)


def rows(*columns):
    table = np.transpose([R, *columns])
    return [f"{i} " + " ".join(f"{value:.13E}" for value in row) for i, row in enumerate(table, 1)]


# A made-up aluminium whose p channel is local, so that the local table lies between two projector tables.
SAMPLE = "\n".join(
    ["Al by formula", "13.0 3.0 0 zatom", "8 2 2 1 250 0", "4.98 1.0 0", "2 0 1 0 0", "0"]
    + ["0 3.5 -0.25", *rows(R * BETA, R**3 * BETA), "1", *rows(LOCAL), "2 -1.5", *rows(R**3 * BETA)]
    + [*rows(4 * np.pi * 0.1 * BETA), ""]
)
WORDS = [match.span() for match in re.finditer(r"\S+", SAMPLE)]


def parse(text):
    return parse_potential(text.encode(), "Al.psp8")


def test_tables_come_back_as_the_functions_that_were_written():
    potential = parse(SAMPLE)
    assert (potential.element, potential.valence, potential.xc, potential.step) == ("Al", 3, "lda_pz", 0.02)
    assert [(p.l, p.energy) for p in potential.projectors] == [(0, 3.5), (0, -0.25), (2, -1.5)]
    np.testing.assert_allclose(potential.local, LOCAL, rtol=1e-12)
    np.testing.assert_allclose(potential.core_density, 0.1 * BETA, rtol=1e-12)
    for projector, expected in zip(potential.projectors, [BETA, R**2 * BETA, R**2 * BETA], strict=True):
        np.testing.assert_allclose(projector.values, expected, atol=2e-8)  # r = 0 too, where the file has only r β


def test_projectors_end_just_beyond_the_radii_in_the_title(spms):
    radii = [float(word) for word in spms["O"].read_text().split("\n")[0].split()[-3:]]
    potential = read_potential(spms["O"])
    for projector in potential.projectors:
        assert radii[projector.l] < projector.radius < max(radii) + 0.05
        assert not projector.values[potential.radii >= projector.radius].any()


def test_spacing_is_the_files_own_or_an_estimate_close_to_it(spms):
    assert read_potential(spms["O"]).spacing == 0.25
    ratios = np.array([estimate_spacing(p) / p.spacing for p in map(read_potential, spms.values())])
    assert np.median(ratios) == pytest.approx(1, abs=0.02)
    assert np.mean(abs(ratios - 1) < 0.1) > 0.9
    assert ratios.max() < 1.3


@seeded
@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", " 0.5\n", "\n# a remark\n"]),
    st.sampled_from([" ", "\t", "\u00a0", "   "]),
    st.sampled_from("EeDd"),
    st.sampled_from(["Al, généré", "# a title", ""]),
    st.booleans(),
)
def test_spelling_does_not_change_the_potential(assert_same_physics, encoding, newline, space, letter, title, zipped):
    body = SAMPLE.split("\n", 1)[1].replace("E", letter).replace(" ", space).replace("\n", newline)
    source = f"{title}\n{body}".encode(encoding)
    assert_same_physics(parse_potential(gzip.compress(source) if zipped else source, "x"), parse(SAMPLE))


@seeded
@given(st.integers(0, len(SAMPLE) - 2) | st.integers(len(SAMPLE) - 60, len(SAMPLE) - 2))
def test_a_file_cut_anywhere_is_refused(end):
    with pytest.raises(InputError, match="truncated" if end > 60 else "Al.psp8"):
        parse(SAMPLE[:end])


@seeded
@given(st.integers(2, SAMPLE.count("\n") - 2), st.sampled_from([0, 2]))
def test_a_lost_or_repeated_line_is_refused(index, copies):
    lines = SAMPLE.split("\n")
    lines[index : index + 1] = [lines[index]] * copies
    with pytest.raises(InputError):
        parse("\n".join(lines))


@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=100)
@given(
    st.integers(0, 32) | st.integers(0, len(WORDS) - 1),
    st.sampled_from(["nan", "inf", "-1", "0", "9", "1e300", "1e9", "-1e9", "2.5", "x", "", "***"]),
)
def test_a_wrong_word_gives_an_input_error_or_finite_tables(index, word):
    start, end = WORDS[index]
    try:
        potential = parse(SAMPLE[:start] + word + SAMPLE[end:])
    except InputError:
        return
    assert np.isfinite([potential.local, *(projector.values for projector in potential.projectors)]).all()
    assert 0.05 <= potential.spacing <= 0.5


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0 0\n0\n", "0 0\n2\n", "spin-orbit"),
        ("8 2 2 1", "3 2 2 1", "HGH"),
        ("8 2 2 1", "7 2 2 1", "PAW"),
        ("13.0 3.0", "13.0 4.0", "non-Coulombic"),
        ("13.0 3.0", "1.0 3.0", "H cannot have a valence charge of 3"),
        ("\n3 4.0", "\n3 4.5", "uniform mesh"),
        ("\n3 4.0", "\n3 4,0", "line 10"),
    ],
)
def test_refusals_name_their_cause(old, new, cause):
    with pytest.raises(InputError, match=cause):
        parse(SAMPLE.replace(old, new))
