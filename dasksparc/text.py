"""Text as people's editors and Fortran programs save it. Every reader of files starts here."""

import codecs
import math
import os
import re
from itertools import islice
from typing import IO

from dasksparc.errors import InputError

MOST_BYTES = 512 * 2**20  # of any input, once it is unpacked

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
    | dict.fromkeys("\u0085\u2028\u2029", "\n")
    | {"\u2212": "-"}
)
_CONTROLS = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])
# Fortran drops the exponent's letter only to make room for a third digit, so "1.5-2" stays junk.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EeDdQq]([+-]?\d+))?|([+-]?(?:\d+\.\d*|\.\d+))([+-]\d{3})", re.ASCII
)


def decode(data: bytes, name: str) -> str:
    """The text in `data`, with plain spaces and "\\n" between lines. `name` is for messages."""
    encoding = _wide_encoding(data)
    if encoding:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{name} is cut short or is not text. Copy it again, or save it as UTF-8.") from None
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            # Code pages agree on digits and keywords. A wrong guess can only garble an accent in a title.
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    head = text[:4096].encode("ascii", errors="replace")
    if "\0" in text or len(head.translate(None, _CONTROLS)) < 0.98 * len(head):
        raise InputError(
            f"{name} is not text: it holds NUL or other control bytes. Copy it again, or save it as plain text."
        )
    if not text.isascii():
        text = text.translate(_LOOKALIKES)
    if "\x1b" in text:  # a terminal's colours
        text = re.sub(r"\x1b\[[\d;]*[mK]", "", text)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")  # DOS's end-of-file mark


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > MOST_BYTES or len(data := read_up_to(file)) > MOST_BYTES:
                raise too_large(path)
            return data
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and its folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None
    except ValueError:
        raise InputError(f"{path!r} is not a possible file name. Check it for stray characters.") from None


def read_up_to(file: IO[bytes]) -> bytes:
    """A little more than MOST_BYTES at most, since a device or a pipe may never end."""
    return b"".join(islice(iter(lambda: file.read(2**20), b""), MOST_BYTES // 2**20 + 1))


def too_large(path: str | os.PathLike[str]) -> InputError:
    return InputError(f"{path} holds over {MOST_BYTES >> 20} MiB, the limit for one input. Split it, or keep only the "
                      "frames that you need.")


def read_text(path: str | os.PathLike[str]) -> str:
    return decode(read_bytes(path), os.fspath(path))


def number(word: str) -> float:
    """A finite number in C's or Fortran's spelling (1.5e-3, 1.5D-03, 1.5-100). Anything else is a ValueError."""
    match = _NUMBER.fullmatch(word.strip())
    if not match:
        raise ValueError(f"{word!r} is not a number")
    value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    if not math.isfinite(value):
        raise ValueError(f"{word!r} is too large a number")
    return value
