"""The frames of a structure file: through our own reader of its format, or else through ASE."""

import bz2
import gzip
import io
import lzma
import re
import tempfile
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from ase import Atoms

from dasksparc.errors import InputError
from dasksparc.inputs import smiles
from dasksparc.inputs.declarations import complete
from dasksparc.inputs.lines import Frames
from dasksparc.inputs.results import result_frames
from dasksparc.inputs.xyz import xyz_frames
from dasksparc.outputs import KINDS
from dasksparc.text import MOST_BYTES, decode, read_bytes, too_large

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
MOST_LINES = 20_000_000
DEEPEST = 100  # levels of JSON
# ASE takes a file for one of these by its suffix alone, when formats/ has found that it is none.
_MISREAD = {"gaussian-out", "gaussian-in"}
_DATABASES = {"db", "aselmdb"}


def frames_of(path: Path) -> Frames:
    if given := smiles.in_name(path):
        return smiles.smiles_frames(given)
    data, name = _unpacked(path)
    if name.lower().endswith((".smi", ".smiles")):
        return smiles.smiles_frames(decode(data, str(path)))
    if name.lower().endswith((".xyz", ".extxyz", ".allxyz")):
        return xyz_frames(decode(data, str(path)), str(path))
    if not data.strip():
        raise InputError(f"{path} is empty. Give a file that holds a structure.")

    from dasksparc.inputs.formats import Source, reader_for
    from dasksparc.inputs.formats.outputs import UnreadOutputError

    try:
        text = decode(data, str(path))
    except InputError:
        if reader_for(name, ""):  # its suffix promises text
            raise
        text = ""
    _check_depth(text, path)
    if re.match(KINDS["json"][1], text[:2048]) and '"positions_bohr"' in text:
        return result_frames(text, str(path))
    if text and (reader := reader_for(name, text)):
        try:
            return Source(path, text).frames(reader)
        except UnreadOutputError as error:
            with suppress(InputError):
                return _ase_frames(path, data, name)
            raise error
    return _ase_frames(path, data, name)


def _ase_frames(path: Path, data: bytes, name: str) -> Frames:
    from ase.io.formats import ioformats  # slow to import

    # Some of ASE's readers take only a path, so the decoded text goes to a file of the same name.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name)
        copy.write_bytes(data)
        kind, text = _format(copy), ""
        if kind is None or not (kind in _DATABASES or (ioformats[kind].isbinary and kind != "cif")):
            try:
                text = decode(data, str(path))
            except InputError as error:
                raise (error if kind else _unknown(path)) from None
            if kind == "gen":  # ASE counts comments as lines of atoms
                text = re.sub(r"(?m)^[ \t]*(#.*)?\n", "", text)
            copy.write_bytes(text.encode("ascii", "replace"))  # a byte for each character: columns stay in place
            kind = _format(copy)
            if kind in ("xyz", "extxyz") or (kind is None and text.lstrip().partition("\n")[0].strip().isdigit()):
                return xyz_frames(text, str(path))
        if kind is None:
            raise _unknown(path)
        # An unchanged file is read in place, where a reader can find its companions (a POSCAR's POTCAR).
        unchanged = name == path.name and copy.read_bytes() == data and path.is_file()
        frames, remarks = _frames(path if unchanged else copy, kind, path)

    def read(index: int) -> tuple[Atoms, list[str]]:
        atoms = _without_results(frames[index])
        return atoms, remarks + complete(atoms, kind, text, str(path))

    return Frames(len(frames), read)


def _unpacked(path: Path) -> tuple[bytes, str]:
    """The file's bytes and name, both without any compression, and within the limits."""
    data, name = read_bytes(path), PurePath(path.name)
    while opener := _OPENERS.get(name.suffix.lower()):
        try:
            with opener(io.BytesIO(data)) as file:
                if file.seek(MOST_BYTES + 1) > MOST_BYTES:  # which keeps nothing in memory
                    raise too_large(path)
                file.seek(0)
                data, name = file.read(), name.with_suffix("")
        except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
            raise InputError(f"Cannot decompress {path}: {error}. Check that it is complete.") from None
    if max(data.count(b"\n"), data.count(b"\r")) > MOST_LINES:
        raise InputError(f"{path} has over {MOST_LINES:,} lines, the limit for one input. Split it.")
    return data, name.name


def _check_depth(text: str, path: Path) -> None:
    if not re.match(r"\s*[\[{]", text):
        return
    depth = 0
    for token in re.finditer(r'"(?:[^"\\\n]|\\.)*+"|([\[{])|([\]}])', text):
        if (depth := depth + bool(token[1]) - bool(token[2])) > DEEPEST:
            raise InputError(f"{path} nests its JSON over {DEEPEST} levels deep, which no structure does. Check it.")


def _unknown(path: Path) -> InputError:
    return InputError(
        f"Cannot tell the format of {path}. Give it the usual suffix: .xyz, .inpt, .pdb, .mol, .mol2, .gjf, .nw, "
        "or another that `ase info --formats` lists."
    )


def _format(path: Path) -> str | None:
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    try:
        kind = filetype(str(path))
    except (UnknownFileTypeError, OSError, ValueError):
        return None
    if kind == "json" and re.search(rb'"chemical ?[jJ]son"', path.read_bytes()):
        return "cjson"
    return kind if kind in ioformats and ioformats[kind].can_read and kind not in _MISREAD else None


def _frames(source: Path, kind: str, path: Path) -> tuple[list[Atoms], list[str]]:
    from ase.io import read

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frames = list(read(source, ":", format=kind, parallel=False, do_not_split_by_at_sign=True))
        except Exception as error:  # ASE's readers raise whatever their parsing happens to hit
            cause = f"{type(error).__name__}: {error}".rstrip(": ")[:200]
            raise InputError(
                f"ASE cannot read {path} as {kind} ({cause}). Check that it is complete, or convert it to XYZ."
            ) from None
    frames = [atoms for atoms in frames if isinstance(atoms, Atoms) and len(atoms)]
    if not frames:
        raise InputError(f"ASE finds no atoms in {path}, read as {kind}. Check the file, or convert it to XYZ.")
    remarks = dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)
    return frames, [f"ASE, reading {path}: {remark}" for remark in list(remarks)[:3]]


def _without_results(atoms: Atoms) -> Atoms:
    """The structure alone, with the moments of an earlier calculation as its starting ones."""
    moments = getattr(atoms.calc, "results", {}).get("magmoms")
    if moments is not None and not atoms.has("initial_magmoms"):
        atoms.set_initial_magnetic_moments(moments)
    atoms.calc = None
    return atoms
