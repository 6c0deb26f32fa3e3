"""From a path to a Job: pick the reader, and settle what every structure format shares."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ase import Atoms

from dasksparc.errors import InputError, suggestion
from dasksparc.inputs.checks import stored_charge_and_spin
from dasksparc.inputs.job import Caution, Job
from dasksparc.inputs.lines import choose_frame
from dasksparc.inputs.other_formats import frames_of
from dasksparc.inputs.smiles import in_name
from dasksparc.inputs.sparc import read_sparc
from dasksparc.solvents import solvent

_SPARC = (".inpt", ".ion")


def read_input(path: str | os.PathLike[str], frame: int | None = None, *, isolate: bool = False) -> Job:
    """Read a structure file, or either half of a SPARC input.

    `frame` counts from 0, or from the end if negative; the default is the last.
    `isolate` takes the atoms of a periodic input as they stand, as one isolated system.
    """
    path = _existing(path)
    if path.suffix.lower() in _SPARC:
        choose_frame(1, frame, str(path))
        return read_sparc(path, isolate)
    frames = frames_of(path)
    index, which = choose_frame(frames.total, frame, str(path))
    atoms, notes = frames.read(index)
    return _job(path, atoms, which + notes, isolate)


def read_frames(path: str | os.PathLike[str], *, isolate: bool = False) -> list[Job | InputError]:
    """Every frame of a file, in order. A frame that cannot be read is its error, so that the others can be used."""
    total, read = frame_reader(path, isolate)
    jobs: list[Job | InputError] = []
    for index in range(total):
        try:
            jobs.append(read(index))
        except InputError as error:
            jobs.append(error)
    return jobs


def frame_reader(name: str | os.PathLike[str], isolate: bool) -> tuple[int, Callable[[int], Job]]:
    """How many frames a file has, and the function that reads one."""
    path = _existing(name)
    if path.suffix.lower() in _SPARC:
        job = read_sparc(path, isolate)
        return 1, lambda index: job
    frames = frames_of(path)
    return frames.total, lambda index: _job(path, *frames.read(index), isolate)


def _job(path: Path, atoms: Atoms, notes: list[str], isolate: bool) -> Job:
    notes += _drop_cell(atoms, path, isolate)
    try:
        job = Job(atoms, stored_charge_and_spin(atoms))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if liquid := atoms.info.pop("solvent", None):
        try:
            job.settings["solvent"] = solvent(liquid).name or liquid
        except (InputError, TypeError):
            notes.append(Caution(f"{path} asks for a solvent, {liquid}, which is not known and is left out."))
    if stored := [f"{name} = {value}".removesuffix(".0") for name, value in job.settings.items() if value]:
        notes.append(f"{path} sets {' and '.join(stored)}.")
    for name, setting in ((".CHRG", "charge"), (".UHF", "spin")):  # xtb's; they may belong to another structure
        if setting not in job.settings and os.path.isfile(path.with_name(name)):
            notes.append(Caution(f"{path.with_name(name)} is not read. If it applies, give it with --{setting}."))
    return replace(job, notes=tuple(notes))


def _existing(name: str | os.PathLike[str]) -> Path:
    path = Path(os.path.expanduser(name))
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give a structure file or a SPARC .inpt file.")
    if os.path.exists(path) or in_name(path):
        return path
    if os.path.isfile(f"{path}.inpt"):  # SPARC itself takes the name without a suffix
        return Path(f"{path}.inpt")
    try:
        neighbours = os.listdir(path.parent)
    except (OSError, ValueError):
        neighbours = []
    raise InputError(f"There is no file {path}.{suggestion(path.name, neighbours) or ' Check the path.'}")


def _drop_cell(atoms: Atoms, path: Path, isolate: bool) -> list[str]:
    periodic, boxed = atoms.pbc.any(), atoms.cell.any()
    if periodic and not isolate:
        raise InputError(
            f"{path} holds a periodic structure, and dasksparc treats only isolated molecules and clusters. If the "
            "cell is just a container and no molecule is split across its faces, drop it with --isolate."
        )
    atoms.pbc = False
    atoms.cell = None
    if periodic:
        return [f"The periodic cell of {path} was dropped; its atoms are taken as they stand."]
    return [f"The box in {path} is not used; the grid is sized from the vacuum setting."] if boxed else []
