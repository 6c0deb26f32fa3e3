"""Finding each atom's potential, and reading it whatever its format."""

import os
import re
import zlib
from collections.abc import Sequence
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

from ase.data import atomic_numbers

from dasksparc.errors import InputError, suggestion
from dasksparc.functionals.names import functional
from dasksparc.pseudo.paw.files import FOLDER, is_paw, parse_paw, paw_element
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.psp8 import abinit_header, parse_psp8
from dasksparc.pseudo.tables import damaged, unsupported
from dasksparc.text import decode, read_bytes

NORM_CONSERVING = "norm-conserving"
SETS = "paw", "spms", "tm", NORM_CONSERVING
TM_ELEMENTS = ("H", "C", "N", "O", "Si", "Pt", "Au")
_LARGEST_FILE = 64 << 20  # bytes; real potentials stay under 10 MB
_SUFFIXES = (".psp8", ".upf", ".psp", ".pot")  # SPARC's own examples call psp8 files .pot
_OTHER_FORMATS = (
    (r"<paw_(setup|dataset)", "a PAW data set in XML"),
    (r"<psml", "in the PSML format"),
    (r"<(fpmd:species|qe_pp:pseudo)", "in an XML format other than UPF"),
    (r"(?m)^\s*(PAW(_\w+)?|US) [A-Z][a-z]?\b", "a VASP POTCAR (PAW or ultrasoft)"),
)


@lru_cache(maxsize=128)  # each structure of a list, and each look at a store, asks for the same ones
def parse_potential(source: bytes, name: str) -> Pseudopotential:
    """The potential in a psp8 or UPF file, plain or gzipped. The content decides the format, not the name."""
    text = _text(source, name)
    if is_paw(text):
        return parse_paw(text, name, source)
    if _is_upf(text):
        from dasksparc.pseudo.upf import parse_upf

        return parse_upf(text, name, source)
    if abinit_header(text):
        return parse_psp8(text, name, source)
    if not text.strip():
        raise InputError(f"{name} is empty. Fetch or copy the file again.")
    for pattern, kind in _OTHER_FORMATS:
        if re.search(pattern, text[:4096]):
            raise unsupported(name, kind)
    if re.search(r"<(!doctype html|html)", text[:4096], re.IGNORECASE):
        raise InputError(f"{name} is a web page, not a potential. Download the raw file.")
    raise unsupported(name, "in another format than psp8 or UPF (or has lost its header)")


def read_potential(path: str | os.PathLike[str]) -> Pseudopotential:
    path = os.path.expanduser(path)
    if os.path.isfile(path) and os.path.getsize(path) > _LARGEST_FILE:
        raise InputError(f"{path} is over {_LARGEST_FILE >> 20} MB, too large for a potential. Check the name.")
    return parse_potential(read_bytes(path), os.path.basename(path))


def find_potentials(symbols: Sequence[str], pseudo: str | dict[str, str] | None, xc: str) -> list[Pseudopotential]:
    """One potential for each atom. Atoms that share a file share the object.

    `pseudo` is one of SETS, a folder, or a dict from an element, an atom's index or "default" to one of those or a
    file. An atom that it leaves open gets the norm-conserving set.
    """
    choices = _choices(symbols, pseudo)
    chosen: dict[tuple[str, str | None], Pseudopotential] = {}
    by_content: dict[str, Pseudopotential] = {}
    potentials = []
    for index, symbol in enumerate(symbols):
        choice = choices.get(str(index), choices.get(symbol, choices.get("default")))
        if (symbol, choice) not in chosen:
            potential = _load(symbol, choice, xc)
            if potential.element != symbol:
                raise InputError(
                    f"{potential.name} is a potential for {potential.element}, but atom {index} is {symbol}. "
                    f"Give a file for {symbol}, as in --pseudo {symbol}=FILE."
                )
            chosen[symbol, choice] = by_content.setdefault(potential.checksum, potential)
        potentials.append(chosen[symbol, choice])
    return potentials


def spms_folder() -> Path:
    """Where sparc-x-api keeps its table. Importing that package would take longer than a small run."""
    spec = find_spec("sparc")
    for location in (spec and spec.submodule_search_locations) or ():
        if (folder := Path(location, "psp")).is_dir():
            return folder
    raise InputError(
        "The SPMS potentials were not found. Install them with `pip install sparc-x-api`, rename any folder or "
        "script called sparc that hides that package, or give your own with --pseudo."
    )


def _choices(symbols: Sequence[str], pseudo: str | dict[str, str] | None) -> dict[str, str]:
    if not isinstance(pseudo, dict):
        return {} if pseudo is None else {"default": os.fspath(pseudo)}
    choices: dict[str, str] = {}
    for given, choice in pseudo.items():
        key = str(given).strip().capitalize()
        if key.isdecimal():
            key = str(int(key))
            if int(key) >= len(symbols):
                raise InputError(f"`pseudo` names atom {key}, but atoms count from 0 to {len(symbols) - 1}.")
        elif key == "Default":
            key = "default"
        elif key not in atomic_numbers:
            raise InputError(
                f"`pseudo` has the key {given!r}. Use an element, an atom's index or 'default'."
                + suggestion(key, [*symbols, "default"])
            )
        if choices.setdefault(key, os.fspath(choice)) != os.fspath(choice):
            raise InputError(f"`pseudo` gives two potentials for {key}. Keep one.")
    return choices


def _load(symbol: str, choice: str | None, xc: str) -> Pseudopotential:
    if choice is None or choice.lower() == NORM_CONSERVING:
        choice = "tm" if functional(xc).potentials == "lda" and symbol in TM_ELEMENTS else "spms"
    if choice.lower() == "paw":
        if not (FOLDER / f"{symbol}.json").exists():
            raise InputError(f"There is no PAW data set for {symbol}: they cover H to Rn. Give a psp8 or UPF file with "
                             f"--pseudo {symbol}=FILE.")
        return read_potential(FOLDER / f"{symbol}.json")
    if choice.lower() == "spms":
        paths = sorted(spms_folder().glob(f"[0-9][0-9]_{symbol}_*.psp8"))
        if not paths:
            raise InputError(
                f"The SPMS table has no potential for {symbol}: it covers H to La and Hf to Bi. "
                f"Give a psp8 or UPF file with --pseudo {symbol}=FILE."
            )
        return read_potential(paths[0])
    if choice.lower() == "tm":
        if symbol not in TM_ELEMENTS:
            raise InputError(
                f"The tm set has no potential for {symbol}, only for {', '.join(TM_ELEMENTS)}. "
                f"Make one with `dasksparc pseudo generate {symbol}` and give it with --pseudo {symbol}=FILE."
            )
        from dasksparc.pseudo.cache import paper_potential

        return paper_potential(symbol)
    path = os.path.expanduser(choice)
    if os.path.isdir(path):
        return read_potential(_in_folder(Path(path), symbol))
    if not os.path.lexists(path):
        raise InputError(
            f"The potential for {symbol} should come from {choice}, which does not exist. "
            "Give paw, spms, tm, a folder or a file." + suggestion(choice, SETS)
        )
    return read_potential(path)


def _in_folder(folder: Path, symbol: str) -> Path:
    """The one file whose content is for this element. Those that also carry its symbol in their name come first."""
    try:
        files = sorted(path for path in folder.iterdir() if not path.name.startswith(".") and path.is_file())
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be read: {error.strerror}. Check its permissions.") from None
    named = [path for path in files if symbol.lower() in re.split("[^a-z]+", path.name.lower())]
    typed = [path for path in files if path.name.lower().removesuffix(".gz").endswith(_SUFFIXES)]
    for candidates in ([path for path in named if path in typed], named, typed):
        matches = [path for path in candidates if _element_in(path) == symbol]
        if len({read_bytes(path) for path in matches}) > 1:
            raise InputError(
                f"{folder} has several potentials for {symbol}: {', '.join(path.name for path in matches)}. "
                f"Choose one with --pseudo {symbol}=FILE."
            )
        if matches:
            return matches[0]
    for path in named:
        if path in typed and re.match(rf"[\W\d_]*{symbol}[^a-z]", path.name, re.IGNORECASE):
            return path  # reading it will say what is wrong with it
    raise InputError(f"{folder} has no psp8 or UPF file for {symbol}. Add one, or give it with --pseudo {symbol}=FILE.")


def _element_in(path: Path) -> str | None:
    try:
        text = _text(read_bytes(path), path.name) if path.stat().st_size <= _LARGEST_FILE else ""
    except InputError:
        return None
    if is_paw(text):
        return paw_element(text)
    if _is_upf(text):
        from dasksparc.pseudo.upf import upf_element

        return upf_element(text)
    header = abinit_header(text)
    return header[0] if header and header[1] == 8 else None


def _is_upf(text: str) -> bool:
    return re.search(r"<(UPF\s|PP_INFO|PP_HEADER)", text[:16384], re.IGNORECASE) is not None


def _text(source: bytes, name: str) -> str:
    if source.startswith(b"\x1f\x8b"):
        stream = zlib.decompressobj(wbits=31)
        try:
            source = stream.decompress(source, _LARGEST_FILE)
        except zlib.error:
            raise damaged(name, "it cannot be unzipped") from None
        if not stream.eof:
            raise damaged(name, f"its gzip stream is truncated, or holds over {_LARGEST_FILE >> 20} MB")
    return decode(source, name)
