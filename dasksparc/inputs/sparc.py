"""A SPARC input: an .inpt and an .ion file of the same name."""

from pathlib import Path

from dasksparc.errors import InputError
from dasksparc.inputs import keywords
from dasksparc.inputs.domain import read_domain
from dasksparc.inputs.inpt import Inpt, read_numerics, read_physics, read_task
from dasksparc.inputs.ion import read_ion
from dasksparc.inputs.job import Job


def read_sparc(path: Path, isolate: bool) -> Job:
    inpt = Inpt(_half(path, ".inpt"))
    read_physics(inpt)
    task, options = read_task(inpt)
    read_numerics(inpt)
    lattice = read_domain(inpt, isolate)
    atoms, spinless, pseudo, notes = read_ion(_half(path, ".ion"), lattice)
    inpt.settings["discretisation"] = "paper"
    if pseudo:
        inpt.settings["pseudo"] = pseudo
    if inpt.settings["polarized"]:
        from dasksparc.inputs.sparc_moments import draw_missing_moments  # slow to import: it loads the potentials

        notes += draw_missing_moments(atoms, spinless, inpt.settings)
    else:
        if atoms.get_initial_magnetic_moments().any():
            notes.append("The SPIN values are ignored, as in SPARC, because the .inpt file lacks SPIN_TYP: 1.")
        atoms.set_initial_magnetic_moments(None)
    if ignored := [key for key in inpt.entries if key not in keywords.HONOURED and key not in keywords.LACKING]:
        notes.append(f"Ignored, as they concern SPARC's own solver, layout or output: {', '.join(ignored)}.")
    return Job(atoms, inpt.settings, task, options, (*inpt.notes, *notes))


def _half(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    for candidate in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if candidate.exists():
            return candidate
    raise InputError(f"{path} is half of a SPARC input. Put {path.with_suffix(suffix).name} beside it.")
