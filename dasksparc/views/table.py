"""The columns in which a list is shown, in the terminal, on the page and in a notebook."""

from collections.abc import Iterable
from typing import Any

# The CSV file's key: the heading, and the format.
COLUMNS = {
    "input": ("Input", "{}"),
    "formula": ("Formula", "{}"),
    "converged": ("Status", "{}"),
    "title": ("Title", "{:.30}"),
    "charge": ("Charge", "{:+g}"),
    "free_energy_ha": ("Electronic energy (Ha)", "{:.8f}"),
    "gibbs_energy_ha": ("Gibbs energy (Ha)", "{:.6f}"),
    "mean_polarizability_bohr3": ("Polarizability (Bohr^3)", "{:.3f}"),
    "lowest_excitation_ha": ("Lowest excitation (Ha)", "{:.5f}"),
    "gap_ha": ("Gap (Ha)", "{:.4f}"),
    "gap_up_ha": ("Gap, up", "{:.4f}"),
    "gap_down_ha": ("Gap, down", "{:.4f}"),
    "dipole_e_bohr": ("Dipole (e Bohr)", "{:.4f}"),
    "magnetic_moment_bohr_magneton": ("Spin", "{:.2f}"),
    "spin_squared": ("<S^2>", "{:.3f}"),
    "largest_force_ha_bohr": ("Force (Ha/Bohr)", "{:.1e}"),
    "steps": ("Steps", "{}"),
}


def headings(rows: Iterable[dict[str, Any]]) -> dict[str, str]:
    """Of the columns in which some row has something to say."""
    used = {"input", "formula", "converged"} | {key for row in rows for key, value in _shown(row).items() if value}
    return {key: heading for key, (heading, _) in COLUMNS.items() if key in used}


def _shown(row: dict[str, Any]) -> dict[str, Any]:
    """Each spin's own gap takes the place of that across the two."""
    return row | {"gap_ha": None} if any(row.get(key) is not None for key in ("gap_up_ha", "gap_down_ha")) else row


def status_of(row: dict[str, Any]) -> str:
    """A row that has not ended has no `converged`, and one from an earlier release no `status`."""
    if (converged := row.get("converged")) is not False:
        return "converged" if converged else "not done"
    return str(row.get("status", "not converged" if row.get("formula") else "no result")).upper()


def texts(row: dict[str, Any], keys: Iterable[str]) -> list[str]:
    shown = _shown(row) | {"converged": status_of(row)}
    return ["" if shown.get(key) is None else COLUMNS[key][1].format(shown[key]) for key in keys]
