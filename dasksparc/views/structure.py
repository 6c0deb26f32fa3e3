"""The structure as the page draws it in three dimensions: atoms, bonds, motions and the fields of its isosurfaces."""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.data.colors import jmol_colors
from ase.units import Bohr

from dasksparc.events import RESULT, SURFACES
from dasksparc.views.field import Field, encoded
from dasksparc.views.history import History
from dasksparc.views.panels import Json, wavenumber

MOST_NODES = 64  # along an axis
# The least and the first value on the surface, and its unit.
LEVELS = {"density": (0.001, 0.05, "electrons/Bohr³"), "spin density": (0.001, 0.005, "electrons/Bohr³")}
ORBITAL_LEVELS = 0.005, 0.05, "Bohr^-3/2"


def colours(symbols: Sequence[str]) -> dict[str, str]:
    return {symbol: "#" + (255 * jmol_colors[atomic_numbers[symbol]]).astype(np.uint8).tobytes().hex()
            for symbol in set(symbols)}


def structure(history: History) -> Json:
    symbols = history.started.symbols
    atoms = np.array(history.details.get(RESULT, {}).get("positions_bohr", history.field_atoms))
    about: Json = {"symbols": symbols, "colours": colours(symbols), "surfaces": surface_names(history),
                   "radii": {symbol: covalent_radii[atomic_numbers[symbol]] / Bohr for symbol in set(symbols)},
                   "edition": history.field_edition, "motions": []}
    if found := history.findings.get("spectrum"):
        about["motions"] = [{"label": f"Mode {mode}: {wavenumber(frequency)} /cm", "mode": np.round(moves, 3).tolist()}
                            for mode, (frequency, moves) in enumerate(zip(found["frequencies_per_cm"], found["modes"],
                                                                          strict=True))]
    if found := history.findings.get("band"):
        path = np.array(found["path_positions_bohr"])
        about["motions"] = [{"label": "Along the path", "path": path.round(3).tolist()}]
        atoms = path[np.argmax(found["path_energies_ha"])]
    if found := history.findings.get("scan"):
        about["motions"] = [{"label": "Along the scan", "path": np.round(found["scan_positions_bohr"], 3).tolist()}]
    if found := history.findings.get("saddle"):
        about["motions"] = [{"label": "The reaction's mode", "mode": np.round(found["reaction_mode"], 3).tolist()}]
    if abs(atoms - history.field_atoms).max() > 1e-6:  # the density is elsewhere
        about["surfaces"] = []
    arms = atoms - atoms.mean(axis=0)
    axes = np.linalg.eigh(arms.T @ arms)[1].T[::-1]  # the widest across the screen
    return about | {"atoms": atoms.round(3).tolist(), "axes": [*axes[:2].tolist(), np.cross(*axes[:2]).tolist()]}


def surface_names(history: History) -> list[str]:
    own = list(history.details.get(SURFACES, ()))
    return [*list(LEVELS)[: len(history.field.values)], *own, *history.orbitals] if history.field else own


def volume(history: History, name: str) -> Json:
    if found := history.details.get(SURFACES, {}).get(name):
        return found
    field = history.field
    assert field
    values = field.whole(name == "spin density") if name in LEVELS else history.orbitals[name]()
    shown = Field(field.origin, field.spacing, values[None])
    return _volume(shown, MOST_NODES, *LEVELS.get(name, ORBITAL_LEVELS)) | {"signed": name != "density"}


def orbital_volume(field: Field, nodes: int) -> Json:
    return _volume(field, nodes, *ORBITAL_LEVELS) | {"signed": True}


def _volume(field: Field, nodes: int, least: float, first: float, unit: str) -> Json:
    top = max(float(np.nan_to_num(abs(field.values).max())), 1e-6)
    first = min(first, top / 4)  # a state that is spread over a large cluster is low everywhere
    least = min(least, first / 2)
    shown = field.cropped(least).thinned(nodes)
    return {"origin": [float(x) for x in shown.origin], "spacing": [float(h) for h in shown.spacing],
            "shape": shown.shape, "values": encoded(shown.values), "levels": [least, first, top], "unit": unit}
