"""Every other structure format, through ASE."""

import bz2
import gzip
import lzma
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ase import Atoms

from dasksparc.errors import InputError
from dasksparc.inputs.lines import choose_frame
from dasksparc.inputs.xyz import read_xyz
from dasksparc.text import decode

_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# ASE marks these periodic, but their box is the extent of a plotted field.
_BOX_IS_A_CONTAINER = {"cube"}
_DATABASES = {"db", "aselmdb"}


def read_with_ase(path: Path, frame: int | None) -> tuple[Atoms, list[str]]:
    data, name = _unpacked(path)
    if not data.strip():
        raise InputError(f"{path} is empty. Give a file that holds a structure.")
    if name.lower().endswith((".xyz", ".extxyz")):
        return read_xyz(decode(data, str(path)), str(path), frame)

    from ase.io.formats import ioformats  # slow to import

    # Some of ASE's readers take only a path, so the decoded text goes to a file of the same name.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name)
        copy.write_bytes(data)
        kind = _format(copy)
        if kind is None or not (kind in _DATABASES or ioformats[kind].isbinary and kind != "cif"):
            text = _text(data, path, known=kind is not None)
            copy.write_bytes(text.encode("ascii", "replace"))  # a character each: columns stay in place
            kind = _format(copy)
            if kind in ("xyz", "extxyz") or (kind is None and text.lstrip().partition("\n")[0].strip().isdigit()):
                return read_xyz(text, str(path), frame)
        if kind is None:
            raise _unknown(path)
        # An unchanged file is read in place, where a reader can find its companions (a POSCAR's POTCAR).
        unchanged = name == path.name and copy.read_bytes() == data and path.is_file()
        frames, notes = _frames(path if unchanged else copy, kind, path)
    index, chosen = choose_frame(frames, frame, str(path))
    return _without_results(frames[index], kind), chosen + notes


def _unpacked(path: Path) -> tuple[bytes, str]:
    """The file's bytes and name, both without any compression."""
    try:
        data = path.read_bytes()
        if decompress := _DECOMPRESS.get(path.suffix.lower()):
            return decompress(data), path.stem
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {error}. Check that it is readable and complete.") from None
    return data, path.name


def _text(data: bytes, path: Path, known: bool) -> str:
    try:
        return decode(data, str(path))
    except InputError:
        if known:
            raise
        raise _unknown(path) from None


def _unknown(path: Path) -> InputError:
    return InputError(
        f"Cannot tell the format of {path}. Give it the usual suffix: .xyz, .inpt, .pdb, .mol, .cube, .traj, or "
        "another that `ase info --formats` lists."
    )


def _format(path: Path) -> str | None:
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    try:
        kind = filetype(str(path))
    except UnknownFileTypeError:
        return None
    return kind if kind in ioformats and ioformats[kind].can_read else None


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


def _without_results(atoms: Atoms, kind: str) -> Atoms:
    """The structure alone, with the moments of an earlier calculation as its starting ones."""
    moments = getattr(atoms.calc, "results", {}).get("magmoms")
    if moments is not None and not atoms.has("initial_magmoms"):
        atoms.set_initial_magnetic_moments(moments)
    atoms.calc = None
    placeholder = kind == "proteindatabank" and np.allclose(atoms.cell.lengths(), 1)  # the PDB's way to say "no cell"
    if placeholder:
        atoms.cell = None
    if placeholder or kind in _BOX_IS_A_CONTAINER:
        atoms.pbc = False
    return atoms
