"""The structure in the JSON that dasksparc writes."""

import json
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.inputs.checks import with_state
from dasksparc.inputs.fixed import hold_fixed
from dasksparc.inputs.job import LEVEL, Caution
from dasksparc.inputs.lines import Frames
from dasksparc.settings import level_of


def atoms_of_result(values: dict[str, Any]) -> Atoms:
    """With its charge, its spin or its moments, and its fixed atoms."""
    settings = values["settings"]
    atoms = Atoms(values["symbols"], np.array(values["positions_bohr"], float) * Bohr,
                  info={LEVEL: level_of(settings["xc"], settings.get("solvent"))})
    hold_fixed(atoms, np.array(values.get("movable", True), bool))
    return with_state(atoms, settings["charge"], settings["spin"], values.get("hirshfeld_moments_bohr_magneton", ()))


def result_frames(text: str, file: str) -> Frames:
    """Each row of a list is a frame."""
    try:
        rows = found if isinstance(found := json.loads(text), list) else [found]
    except ValueError as error:
        raise InputError(f"{file} is no whole JSON ({error}). Restore it.") from None

    def read(index: int) -> tuple[Atoms, list[str]]:
        try:
            atoms = atoms_of_result(rows[index])
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{file} has no structure in its result {index}. Choose another --frame.") from None
        doubt = Caution(f"The calculation in {file} had not converged, so its geometry may not be its goal.")
        return atoms, [] if rows[index].get("converged") else [doubt]

    return Frames(len(rows), read)
