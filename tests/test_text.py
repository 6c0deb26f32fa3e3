import gzip
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dasksparc.errors import InputError
from dasksparc.text import decode, number, read_text

seeded = settings(derandomize=True, database=None, deadline=None)
TEXT = "2\nmolécule à 1 Å\nH 0 0 0\nH 0 0 0.74\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_encoding_and_line_end_gives_the_same_text(encoding, newline):
    assert decode(TEXT.replace("\n", newline).encode(encoding), "h2.xyz") == TEXT


@pytest.mark.parametrize(
    "data", ["H\u00a0\u22121.5".encode(), b"H\xa0-1.5", "H\u202f-1.\u200b5".encode(), b"H -1.5\x1a"]
)
def test_typeset_spaces_and_signs_become_plain(data):
    assert decode(data, "x") == "H -1.5"


@pytest.mark.parametrize(
    "data", [gzip.compress(TEXT.encode(), mtime=0), b"\x89PNG\r\n\x1a\n\0\0\0\r", TEXT.encode("utf-16")[:-1]]
)
def test_binary_and_half_characters_are_refused_by_name(data):
    with pytest.raises(InputError, match="thing.xyz"):
        decode(data, "thing.xyz")


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent.xyz")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    ("word", "value"),
    [("1.5D+01", 15), ("-2.5d-1", -0.25), ("1.0-100", 1e-100), ("+.5", 0.5), ("3.", 3), ("7", 7), ("1E3", 1000)],
)
def test_fortran_spellings_have_their_value(word, value):
    assert number(word) == value


@pytest.mark.parametrize(
    "word", ["", "nan", "inf", "1e999", "1_000", "1,5", "1.5-2", "1-100", "1.0D", "0x10", "١", "."]
)
def test_junk_is_not_a_number(word):
    with pytest.raises(ValueError, match="number"):
        number(word)


@seeded
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("EeDd"))
def test_any_float_survives_printing(value, letter):
    assert number(f"{value:.17E}".replace("E", letter)) == value


@seeded
@given(st.binary(max_size=40))
def test_any_bytes_give_plain_text_or_an_input_error(data):
    try:
        text = decode(data, "x")
    except InputError:
        return
    assert not set(text) & set("\0\r\ufeff\u00a0")


@seeded
@given(st.text("0123456789+-.eEdD_ ", max_size=8))
def test_any_word_gives_a_finite_number_or_a_value_error(word):
    try:
        value = number(word)
    except ValueError:
        return
    assert math.isfinite(value)
