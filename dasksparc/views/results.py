"""What a page shows of a finished calculation, from the values of its JSON."""

import numpy as np
from ase.units import Bohr, Debye

from dasksparc.events import RESULT, Detail, Finding, Finished, Iteration, Notice, Started, Step
from dasksparc.views.findings import row_of, table_of
from dasksparc.views.history import History
from dasksparc.views.panels import Json, page_of

# All that a page needs of a result, if it has had the run's events.
SHOWN_KEYS = ("positions_bohr", "forces_ha_bohr", "largest_force_ha_bohr", "dipole_e_bohr", "hirshfeld_charges_e",
              "hirshfeld_moments_bohr_magneton", "movable")
LISTED_ATOMS = 2000


def detail_of(values: Json) -> Detail:
    return Detail(RESULT, {key: values[key] for key in SHOWN_KEYS if key in values})


def history_of(values: Json, cause: str | None, name: str | None = None) -> History:
    """As if the page had followed the run, but for its fields."""
    grid, settings, positions = values["grid"], values["settings"], np.array(values["positions_bohr"])
    levels, occupations = np.array(values["eigenvalues_ha"]), np.array(values["occupations"])
    history = History(Started(
        name or values["title"], tuple(values["symbols"]), positions, grid["origin_bohr"], grid["spacing_bohr"],
        grid["shape"], round(float(occupations.sum()), 6), len(levels), levels.shape[1], settings["xc"],
        settings["tolerance"], settings["charge"], settings.get("field_ha_e_bohr"), settings.get("solvent")))
    for number, record in enumerate(values["scf_history"], 1):
        history.add(Iteration(
            number, record["free_energy_ha"], record["residual"], record["residual"] < settings["tolerance"],
            values["magnetic_moment_bohr_magneton"], values["fermi_level_ha"], levels, occupations, np.empty(0),
            positions, 0.0, {}, ()))
    history.task = values.get("task")
    for step in values.get("steps", ()):
        history.add(Step(values["task"], step["step"], step["free_energy_ha"], step["largest_force_ha_bohr"], positions,
                         step["scf_iterations"], step.get("temperature_k"), step.get("total_energy_ha")))
    page = page_of(history.task)
    if page.finding and (values["converged"] or page.early_key in values and values[page.early_key]):
        history.add(Finding(page.finding, values))
    for text in values["warnings"]:
        history.add(Notice("warning", text))
    history.add(detail_of(values))
    history.add(Finished("converged" if values["converged"] else "not converged", cause or ""))
    return history


def largest_force(result: Json) -> float:
    """Along the coordinates that may move."""
    return result.get("largest_force_ha_bohr", float(np.linalg.norm(result["forces_ha_bohr"], axis=1).max()))


def dipole(result: Json) -> str:
    return f"{np.linalg.norm(result['dipole_e_bohr']) * Bohr / Debye:.3f} D"


def atoms_table(history: History) -> Json | None:
    if not (result := history.details.get(RESULT)):
        return None
    columns = {"Charge (e)": (result["hirshfeld_charges_e"], 4)}
    if history.started.spins == 2:
        columns["Spin (μB)"] = result["hirshfeld_moments_bohr_magneton"], 4
    columns |= {f"Force {axis}": (own, 6) for axis, own in zip("xyz", np.transpose(result["forces_ha_bohr"]).tolist(),
                                                               strict=True)}
    fixed = [not all(free) for free in result.get("movable", ())]
    rows = [row_of([atom, *(own[atom] for own, _ in columns.values())],
                   [f"{atom} {symbol}{', fixed' * (bool(fixed) and fixed[atom])}",
                    *(f"{round(own[atom], digits) + 0.0:.{digits}f}" for own, digits in columns.values())])
            for atom, symbol in enumerate(history.started.symbols[:LISTED_ATOMS])]
    vector = ", ".join(f"{round(x * Bohr / Debye, 3) + 0.0:.3f}" for x in result["dipole_e_bohr"])
    return table_of("Atoms", f"Hirshfeld charges; forces in Ha/Bohr; dipole {dipole(result)}, along ({vector})",
                    ["Atom", *columns], rows, 1)
