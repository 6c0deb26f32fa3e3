"""A solver's state as the attributes and arrays of a checkpoint, and back.

The names here are the format of docs/format.md. Later releases may add to them, but must go on reading these.
"""

from dataclasses import fields
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from dasksparc.checkpoint.nodes import Variable
from dasksparc.checkpoint.orbitals import coordinates
from dasksparc.errors import InputError
from dasksparc.graphs.orbitals import Orbitals
from dasksparc.physics.exchange.plan import PairPlan
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.occupations import Filling
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.physics.terms.variables import Variables
from dasksparc.pseudo.library import parse_potential
from dasksparc.scf.eigensolver import Subspace
from dasksparc.scf.extrapolation import PastGeometry
from dasksparc.scf.loop import IterationRecord, State
from dasksparc.scf.mixing import MixingHistory
from dasksparc.scf.solver import Progress
from dasksparc.settings import LATER_SETTINGS, Settings

Attributes = dict[str, Any]
Arrays = dict[str, np.ndarray]
FIELD, VECTORS, LEVELS = ("spin", "x", "y", "z"), ("atom", "axis"), ("spin", "state")
MATRICES, DENSITY = ("spin", "matrix_entry"), "bohr-3"
REMARKS = [field.name for field in fields(IterationRecord) if field.name not in ("free_energy", "residual")]


def pack(
    problem: Problem, start: np.ndarray, state: State, trail: tuple[PastGeometry, ...], progress: Progress
) -> tuple[Attributes, dict[str, Variable]]:
    """`start` holds the positions at which the calculation began."""
    grid, kinds, subspace = problem.grid, list(dict.fromkeys(problem.potentials)), state.subspace
    attributes = {
        "title": problem.title,
        "symbols": problem.symbols,
        "grid": {"origin": grid.origin, "spacing": grid.spacing, "shape": grid.shape, "order": grid.order},
        "settings": problem.settings.model_dump(),
        "potentials": [{"name": kind.name, "element": kind.element, "sha256": kind.checksum} for kind in kinds],
        "potential_of_atom": [kinds.index(potential) for potential in problem.potentials],
        "task": progress.task,
        "options": progress.options,
        "progress": progress.values,
        "energy_terms": state.energies,
        "scf_remarks": {name: [getattr(record, name) for record in state.records] for name in REMARKS},
        "spin_squared": state.spin_squared,
        "subspace": {
            "states": subspace.orbitals.count,
            "data_type": subspace.orbitals.dtype.name,
            "upper_bound": subspace.upper_bound,
            "rough_bound": subspace.rough_bound,
            "warming_up": state.warm_up is not None,
            "restraint": subspace.spread_factor,
            "fermi_levels": subspace.filling and subspace.filling.fermi_levels,
            "entropy_term": subspace.filling and subspace.filling.entropy_term,
        },
    }
    mixed = DENSITY if problem.settings.mixing_variable == "density" else "hartree"
    # A meta-GGA's kinetic energy densities, or the derivatives by them, follow the spins in what is mixed.
    terms, history = terms_of(problem), state.history
    rows = ("mixing_row", *FIELD[1:]) if terms.takes_tau else FIELD
    table: dict[str, tuple[Any, tuple[str, ...], str | None]] = {
        "positions": (problem.positions, VECTORS, "bohr"),
        "initial_positions": (start, VECTORS, "bohr"),
        "initial_moments": (problem.moments, ("atom",), "bohr_magneton"),
        "forces": (state.forces, VECTORS, "hartree bohr-1"),
        "density": (state.density, FIELD, DENSITY),
        "levels": (subspace.levels, LEVELS, "hartree"),
        "occupations": (subspace.filling and subspace.filling.occupations, LEVELS, "1"),
        "scf_free_energy": (np.array([record.free_energy for record in state.records]), ("iteration",), "hartree"),
        "scf_residual": (np.array([record.residual for record in state.records]), ("iteration",), "1"),
        "matrices": (subspace.matrices if terms.on_site else None, MATRICES, "1"),
        "mixing_change": (history and history.change, FIELD, DENSITY),
        "mixing_change_steps": (history and history.change_steps, ("mixing_change_step", *FIELD), DENSITY),
        "trail_positions": (np.array([step.positions for step in trail]), ("geometry", *VECTORS), "bohr"),
        "trail_bonding": ([step.bonding for step in trail], ("geometry", *FIELD), DENSITY),
        "trail_matrices": ([step.matrices for step in trail if terms.on_site], ("geometry", *MATRICES), "1"),
    }
    points = {"next_input": state.input}
    if history:
        points |= {"mixing_input": history.input, "mixing_residual": history.residual}
    for name, flat in points.items():
        if flat is not None:
            own = terms.split(flat)
            table[name] = own.fields, rows, mixed
            table[f"{name}_matrices"] = own.matrices if terms.on_site else None, MATRICES, None
    for name in ("input_steps", "residual_steps") if history else ():
        steps = [terms.split(flat) for flat in getattr(history, name)]
        table[f"mixing_{name}"] = [step.fields for step in steps], ("mixing_step", *rows), mixed
        table[f"mixing_{name}_matrices"] = ([step.matrices for step in steps if terms.on_site],
                                            ("mixing_step", *MATRICES), None)
    variables = {name: Variable(*row) for name, row in table.items() if row[0] is not None and len(row[0])}
    for index, kind in enumerate(kinds):
        variables[f"potential_{index}"] = Variable(np.frombuffer(kind.source, np.uint8), (f"potential_{index}_byte",))
    plans = ((f"pair_plan_{spin}", plan.arrays) for spin, plan in enumerate(subspace.pair_plans) if plan.lasting)
    for prefix, named in ("progress", progress.arrays), ("memory", state.memory), *plans:
        for key, values in named.items():
            name = f"{prefix}_{quote(key, safe='')}"
            axes = tuple(f"{name}_axis_{axis}" for axis in range(np.ndim(values)))
            variables[name] = Variable(np.asarray(values), axes)
    return attributes, coordinates(grid) | variables


def unpack_problem(attributes: Attributes, arrays: Arrays) -> Problem:
    kinds = [parse_potential(arrays[f"potential_{index}"].tobytes(), kind["name"])
             for index, kind in enumerate(attributes["potentials"])]
    box = attributes["grid"]
    try:
        settings = Settings.of(**LATER_SETTINGS | attributes["settings"])
    except InputError as error:
        raise InputError(f"The store was written by dasksparc {attributes['written_by']}, with settings that this "
                         f"release does not know. Upgrade dasksparc. {error}") from None
    return Problem(
        tuple(attributes["symbols"]),
        arrays["positions"],
        arrays["initial_moments"],
        tuple(kinds[index] for index in attributes["potential_of_atom"]),
        Grid(tuple(box["origin"]), tuple(box["spacing"]), tuple(box["shape"]), box["order"], settings.smooth),
        settings,
        attributes["title"],
    )


def unpack_state(attributes: Attributes, arrays: Arrays, spins: int, settled: bool) -> State:
    """No worker holds its orbitals yet."""
    stored, filling, history = attributes["subspace"], None, None
    if "occupations" in arrays:
        filling = Filling(arrays["occupations"], np.array(stored["fermi_levels"]), stored["entropy_term"])
    if "mixing_input" in arrays:
        x, f = (_mixed_steps(arrays, f"mixing_{name}_steps") for name in ("input", "residual"))
        history = MixingHistory(_mixed(arrays, "mixing_input"), _mixed(arrays, "mixing_residual"), x, f,
                          arrays.get("mixing_change"), tuple(arrays.get("mixing_change_steps", ())))
    orbitals = Orbitals(spins, stored["states"], np.dtype(stored["data_type"]))
    rows = zip(arrays.get("scf_free_energy", ()), arrays.get("scf_residual", ()), strict=True)
    remarks = {name: column for name, column in attributes.get("scf_remarks", {}).items() if name in REMARKS}
    records = (IterationRecord(float(energy), float(residual),
                               **{name: column[row] for name, column in remarks.items()})
               for row, (energy, residual) in enumerate(rows))
    subspace = Subspace(orbitals, levels=arrays.get("levels"), filling=filling, upper_bound=stored["upper_bound"],
                        rough_bound=stored.get("rough_bound"), spread_factor=stored["restraint"], settled=settled,
                        matrices=arrays.get("matrices"),
                        pair_plans=tuple(_pair_plan(_named(arrays, f"pair_plan_{spin}_")) for spin in range(spins)))
    return State(
        subspace=subspace,
        warm_up=State(subspace, arrays.get("density")) if stored.get("warming_up") else None,
        density=arrays.get("density"),
        input=_mixed(arrays, "next_input") if "next_input" in arrays else None,
        history=history,
        energies=attributes["energy_terms"],
        records=tuple(records),
        forces=arrays.get("forces"),
        memory=_named(arrays, "memory_"),
        spin_squared=attributes.get("spin_squared"),
    )


def _pair_plan(arrays: Arrays) -> PairPlan:
    return PairPlan(**arrays, lasting=True) if arrays else PairPlan.of_all_pairs()


def _mixed(arrays: Arrays, name: str) -> np.ndarray:
    return Variables(arrays[name], arrays.get(f"{name}_matrices", np.zeros(0))).flat


def _mixed_steps(arrays: Arrays, name: str) -> tuple[np.ndarray, ...]:
    steps = arrays.get(name, ())
    matrices = arrays.get(f"{name}_matrices", np.zeros((len(steps), 0)))
    return tuple(Variables(*step).flat for step in zip(steps, matrices, strict=True))


def _named(arrays: Arrays, prefix: str) -> Arrays:
    return {unquote(name.removeprefix(prefix)): arrays[name] for name in arrays if name.startswith(prefix)}


def unpack_trail(arrays: Arrays) -> tuple[PastGeometry, ...]:
    bonding = arrays.get("trail_bonding", ())
    matrices = arrays.get("trail_matrices", [np.zeros((len(step), 0)) for step in bonding])
    return tuple(map(PastGeometry, arrays.get("trail_positions", ()), bonding, matrices))


def unpack_progress(attributes: Attributes, arrays: Arrays) -> Progress:
    return Progress(attributes["task"], attributes["options"], attributes["progress"], _named(arrays, "progress_"))
