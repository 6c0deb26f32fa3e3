"""The paper's Troullier-Martins set, generated on first use and kept in the user's cache folder."""

import contextlib
import os
import uuid
from functools import cache
from pathlib import Path

from dasksparc.errors import InputError
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.psp8 import parse_psp8
from dasksparc.text import decode, read_bytes

_EDITION = "tm-1"  # change it whenever the generator's output changes


def cache_folder() -> Path:
    if chosen := os.environ.get("DASKSPARC_CACHE"):
        return Path(os.path.expanduser(chosen))
    from platformdirs import user_cache_path

    return user_cache_path("dasksparc")


def paper_potential(element: str) -> Pseudopotential:
    name = f"{element}.tm.psp8"
    path = cache_folder() / _EDITION / name
    with contextlib.suppress(InputError):  # a missing or damaged file is made anew
        source = read_bytes(path)
        potential = parse_psp8(decode(source, name), name, source)
        if potential.element == element:
            return potential
    source = _generated(element)
    write_to_cache(path, source)
    return parse_psp8(source.decode(), name, source)


@cache
def _generated(element: str) -> bytes:
    from dasksparc.pseudo.generator import generate  # it brings scipy, which a warm cache never needs

    return generate(element)


def write_to_cache(path: Path, source: bytes) -> None:
    """A rename shows other processes the whole file or none. Where nothing can be written, the run goes on."""
    draft = path.with_name(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(source)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
