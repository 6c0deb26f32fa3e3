"""From ASE's atoms and a user's keywords to a Problem."""

from typing import Any

from ase import Atoms
from ase.units import Bohr

from dasksparc.inputs import check_atoms, stored_charge_and_spin
from dasksparc.physics.model.defaults import resolve
from dasksparc.physics.model.problem import Problem
from dasksparc.settings import Settings, with_spin


def prepare(atoms: Atoms, settings: dict[str, Any], title: str = "") -> tuple[Problem, list[str]]:
    """The calculation that a structure and settings describe, and the warnings about the structure."""
    cautions = check_atoms(atoms)
    given = {name: value for name, value in settings.items() if value is not None or name not in Settings.model_fields}
    chosen = Settings.of(**stored_charge_and_spin(atoms) | with_spin(given))
    moments = atoms.get_initial_magnetic_moments()
    return resolve(atoms.get_chemical_symbols(), atoms.positions / Bohr, moments, chosen, title), cautions
