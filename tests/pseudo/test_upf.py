import re
from math import gamma, sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

from dasksparc.errors import InputError
from dasksparc.pseudo.library import parse_potential, read_potential
from dasksparc.pseudo.pseudo_atom import pseudo_atom
from dasksparc.pseudo.upf_writer import write_upf

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

# Silicon in the analytic form of Hartwigsen, Goedecker and Hutter, whose s channel has a non-diagonal D.
MESH = np.exp(np.arange(-8, 3.5, 0.025))
OFF_DIAGONAL = -0.5 * sqrt(0.6) * 3.258196
D = np.array([[5.906928, OFF_DIAGONAL, 0], [OFF_DIAGONAL, 3.258196, 0], [0, 0, 2.727013]])
CHANNELS = [0, 0, 1]


def local(r):
    return -4 / r * erf(r / (sqrt(2) * 0.44)) - 7.336103 * np.exp(-((r / 0.44) ** 2) / 2)


def betas(r):
    shapes = [(0, 0.422738), (2, 0.422738), (1, 0.484278)]
    return np.array([r**n * np.exp(-((r / w) ** 2) / 2) * sqrt(2 / gamma(n + 1.5)) / w ** (n + 1.5) for n, w in shapes])


def table(values):
    return "\n".join(" ".join(f"{value:.11E}" for value in values[i : i + 4]) for i in range(0, len(values), 4))


def section(tag, body, attributes=""):
    return f"<{tag}{attributes}>\n{body}\n</{tag}>\n"


COMMON = section("PP_MESH", section("PP_R", table(MESH))) + section("PP_LOCAL", table(2 * local(MESH)))
ENTRIES = [f"{i + 1} {j + 1} {2 * D[i, j]:.12f}" for i, j in zip(*np.nonzero(np.triu(D)), strict=True)]
V1 = (
    section("PP_INFO", "Not XML: a < b & c")
    + section("PP_HEADER", f"0\nSi\nNC\nF\n SLA PZ NOGX NOGC PZ Exchange\n4.0\n0\n0 0\n1\n{len(MESH)}\n0 3\n")
    + COMMON
    + "".join(
        section("PP_BETA", f"1 {l}\n380\n{table(b[:380])}") for l, b in zip(CHANNELS, MESH * betas(MESH), strict=True)
    )
    + section("PP_DIJ", "\n".join([str(len(ENTRIES)), *ENTRIES]))
    + section("PP_RHOATOM", table(0 * MESH))
)
V2 = section(
    "UPF",
    f"""<PP_HEADER element="Si" comment='a > b' pseudo_type="NC" core_correction=".false." functional="PZ"
    z_valence="4.0" has_so="F" l_max="1" mesh_size="{len(MESH)}" number_of_proj="3"/>\n"""
    + COMMON
    + "".join(
        section(f"PP_BETA.{i + 1}", table(beta), f' angular_momentum="{CHANNELS[i]}"')
        for i, beta in enumerate(MESH * betas(MESH))
    )
    + section("PP_DIJ", table(2 * D.ravel())),
    ' version="2.0.1"',
)
either = st.sampled_from([V1, V2])
both = pytest.mark.parametrize("text", [V1, V2], ids=["v1", "v2"])


def parse(text):
    return parse_potential(text.encode(), "Si.upf")


@both
def test_a_logarithmic_mesh_and_a_full_matrix_give_the_analytic_operator(text):
    potential = parse(text)
    assert (potential.element, potential.valence, potential.xc) == ("Si", 4, "lda_pz")
    r = np.maximum(potential.radii, 1e-9)
    np.testing.assert_allclose(potential.local, local(r), atol=1e-7)
    for l in (0, 1):
        members = np.equal(CHANNELS, l)
        expected = betas(r)[members].T @ D[np.ix_(members, members)] @ betas(r)[members]
        found = sum(p.energy * np.outer(p.values, p.values) for p in potential.projectors if p.l == l)
        np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())


@both
def test_the_analytic_silicon_has_the_all_electron_levels(text):
    # ld1.x, scalar-relativistic LDA
    assert [shell.level for shell in pseudo_atom(parse(text)).shells] == pytest.approx([-0.3998, -0.1530], abs=5e-4)


@pytest.mark.parametrize("element", ["H", "O", "Au"])
def test_a_written_file_reads_back_as_the_same_potential(spms, assert_same_physics, element):
    original = read_potential(spms[element])
    copy = parse_potential(write_upf(original), "copy.upf")
    assert_same_physics(copy, original, tolerance=1e-9)
    assert copy.spacing == original.spacing


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (V1.replace("\nNC\n", "\nUS\n"), "ultrasoft"),
        (V1 + section("PP_ADDINFO", "3P 2 1 1.5 2.0"), "spin-orbit"),
        (V1.replace("\n1 2 ", "\n1 3 "), "couples different angular momenta"),
        (V2.replace('"NC"', '"USPP"'), "ultrasoft"),
        (V2.replace('"NC"', '"US" is_paw="T"'), "PAW"),
        (V2.replace('"NC"', '"1/r"'), "bare Coulomb"),
        (V2.replace('has_so="F"', 'has_so="true"'), "spin-orbit"),
        (V2.replace('proj="3"', 'proj="0"').replace("PP_BETA", "PP_VNL"), "semilocal"),
        (V2.replace('proj="3"', 'proj="2"'), "has 3 projectors"),
        (V2.replace(".false.", ".true."), "lacks PP_NLCC"),
        (V2.replace('"Si"', '"Qq"'), "not an element"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


@settings(seeded, max_examples=20)
@given(either, st.sampled_from(["utf-8-sig", "utf-16"]), st.sampled_from(["\r\n", "\n\n"]), st.sampled_from("eDd"))
def test_spelling_does_not_change_the_potential(assert_same_physics, text, encoding, newline, letter):
    respelt = re.sub(r"(?<=\d)E(?=[+-])", letter, text).replace("\n", newline).replace(" ", "\t")
    assert_same_physics(parse_potential(respelt.encode(encoding), "x"), parse(text))


@seeded
@given(either, st.floats(0, 1))
def test_a_file_cut_anywhere_is_refused(text, fraction):
    with pytest.raises(InputError):
        parse(text[: int(fraction * (len(text) - 2))])


@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=100)
@given(either, st.data(), st.sampled_from(["nan", "-1", "0", "9", "1e300", "1e9", "2.5", "x", "", "<", '"']))
def test_a_wrong_word_gives_an_input_error_or_finite_tables(text, data, word):
    spans = [match.span() for match in re.finditer(r'[^\s"]+', text)]
    structure = [(start, end) for start, end in spans if not re.search(r"\dE[+-]", text[start:end])]
    start, end = data.draw(st.sampled_from(structure) | st.sampled_from(spans))
    try:
        potential = parse(text[:start] + word + text[end:])
    except InputError:
        return
    assert np.isfinite([potential.local, *(projector.values for projector in potential.projectors)]).all()
    assert 0.05 <= potential.spacing <= 0.5
