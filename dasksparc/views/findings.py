"""The panels, tiles and tables of results: a density of states, a tensor, a path and a list."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
from ase.units import Hartree, kcal, mol

from dasksparc.events import Iteration
from dasksparc.physics.analysis.states import density_of_states
from dasksparc.views.history import History
from dasksparc.views.panels import BLUE, ORANGE, Json, data_of, empty, page_of
from dasksparc.views.table import headings, status_of, texts

CURVE_COLOURS = BLUE, ORANGE, "#3a9d6e", "#c8433b", "#7b5ea7", "#d9a400", "#d98cb3", "#17a2b8", "#8c613c"
KCAL_MOL = Hartree * mol / kcal


@dataclass(frozen=True)
class Shown:
    panels: dict[str, Json] = field(default_factory=dict)
    tiles: list[tuple[str, str]] = field(default_factory=list)
    table: Json | None = None


def states(latest: Iteration, weights: dict[str, dict[str, np.ndarray]]) -> Json:
    """Spin down points downward."""
    if not np.isfinite(latest.levels).all() or np.ptp(latest.levels) > 50:
        return empty("The levels are out of bounds.")
    found = density_of_states(latest.levels, weights)
    parts = {f"{element} {l}": curve for element, row in found.projected.items() for l, curve in row.items()}
    curves = {"total": found.total} | parts
    colours = dict(zip(parts, cycle(CURVE_COLOURS))) | {"total": "#8a949f"}
    rows = [(name, (sign * curve).round(2).tolist()) for name in curves
            for sign, curve in zip((1, -1), curves[name], strict=False)]
    data = data_of(xs=[found.energies.round(4).tolist()] * len(rows), ys=[y for _, y in rows],
                   label=[name for name, _ in rows], colour=[colours[name] for name, _ in rows])
    legend = [*(("━", colours[name], name) for name in curves), ("┄", "#444", "Fermi level")]
    return {"models": {"curves": data, "fermi": {"location": float(np.nan_to_num(latest.fermi_level))}},
            "legend": legend + [("", "", "below zero: spin down")] * (len(latest.levels) - 1)}


def of_task(history: History) -> Shown:
    page = page_of(history.task)
    if page.show and page.finding in history.findings:
        return page.show(history.findings[page.finding], history)
    return Shown(dict.fromkeys(("spectrum", "absorption"), empty("The analysis has not reached its end."))
                 | {"band": empty("No path is solved yet.")})


def tensor(found: Json, history: History) -> Shown:
    principal = ", ".join(f"{value:.3f}" for value in found["principal_polarizabilities_bohr3"])
    tiles = [("Mean polarizability", f"{found['mean_polarizability_bohr3']:.3f} Bohr³"),
             ("Principal values", f"{principal} Bohr³")]
    rows = [row_of([axis, *values], [axis, *(f"{round(value, 4) + 0.0:.4f}" for value in values)])
            for axis, values in zip("xyz", found["polarizability_bohr3"], strict=True)]
    return Shown({}, tiles, table_of("Polarizability", "Bohr³, on the input's axes", ["", *"xyz"], rows, 1))


def band(found: Json, history: History) -> Shown:
    from scipy.interpolate import CubicHermiteSpline

    along, energies = np.array(found["path_distances_bohr"]), np.array(found["path_energies_ha"])
    rises, x = (energies - energies[0]) * KCAL_MOL, np.linspace(0, along[-1], 200)
    curve = CubicHermiteSpline(along, rises, np.multiply(found["path_slopes_ha_bohr"], KCAL_MOL))(x)
    models = {"curve": data_of(x=x.round(4).tolist(), y=curve.round(4).tolist()),
              "images": data_of(x=along.tolist(), y=rises.tolist(), image=range(len(along)),
                                colour=[ORANGE if rise == rises.max() else BLUE for rise in rises])}
    changes = {"Barrier": rises.max(), "Reverse barrier": rises.max() - rises[-1], "Reaction energy": rises[-1]}
    tiles = [(name, f"{value:.2f} kcal/mol") for name, value in changes.items()]
    for step in history.steps[-1:]:
        tiles += [("Step", str(step.number)), ("Largest force", f"{step.largest_force:.1e} Ha/Bohr")]
    return Shown({"band": {"models": models, "legend": [("●", BLUE, "images"), ("●", ORANGE, "the highest")]}}, tiles)


def scan(found: Json, history: History) -> Shown:
    values, energies = found["scan_values"], np.array(found["scan_energies_ha"])
    rises, relaxed = ((energies - energies.min()) * KCAL_MOL).tolist(), found["scan_converged"]
    label = f"{', '.join(map(str, found['scan_atoms']))} ({'Å' if found['scan_unit'] == 'angstrom' else 'degrees'})"
    models = {"curve": data_of(x=values, y=rises), "axis": {"axis_label": f"Atoms {label}"},
              "y_axis": {"axis_label": "Above the lowest (kcal/mol)"},
              "images": data_of(x=values, y=rises, image=range(len(values)),
                                colour=[BLUE if each else ORANGE for each in relaxed])}
    tiles = [("Relaxed", f"{sum(relaxed)} of {len(values)} points"), ("Highest", f"{max(rises):.2f} kcal/mol")]
    legend = [("●", BLUE, "relaxed"), *[("●", ORANGE, "NOT CONVERGED")] * (not all(relaxed))]
    return Shown({"band": {"models": models, "legend": legend}}, tiles)


def saddle(found: Json, history: History) -> Shown:
    if not (energies := found["minima_energies_ha"]):
        return Shown()
    rows = [row_of([side, energy, barrier], [str(side), f"{energy:.8f}", f"{barrier * KCAL_MOL:.2f}"])
            for side, (energy, barrier) in enumerate(zip(energies, found["barriers_ha"], strict=True), 1)]
    return Shown(table=table_of("Minima", "on either side of the saddle point",
                                ["Side", "Energy (Ha)", "Barrier (kcal/mol)"], rows, 1))


def of_list(history: Any) -> Json:
    names, counts = headings(history.rows), Counter(map(status_of, history.rows))
    rows = [row_of([row.get(key) for key in names], texts(row, names), failed=row.get("converged") is False,
                   remark=" ".join(filter(None, (row.get("failure"), row.get("warnings")))),
                   **({"opens": index} if row.get("formula") else {})) for index, row in enumerate(history.rows)]
    tiles = [("Done", f"{len(rows) - counts.pop('not done', 0)} of {len(rows)}"),
             *((status.capitalize(), str(count)) for status, count in ({"converged": 0} | counts).items())]
    table = table_of("Structures", "choose a row to open its result, or a heading to sort", list(names.values()), rows,
                     3 + ("title" in names))
    return {"system": page_of(history.task).title, "tiles": tiles, "panels": {}, "table": table, "atoms": None,
            "structure": None, "field": None, "plane": False, "workers": []}


def row_of(values: list[Any], shown: list[str], **more: Any) -> Json:
    return {"values": values, "texts": shown, **more}


def table_of(title: str, about: str, names: list[str], rows: list[Json], words: int) -> Json:
    """The first `words` columns hold words, and the others numbers."""
    return {"title": title, "about": about, "headings": names, "rows": rows, "words": words}
