"""The panels and tables of spectra: infrared, Raman and absorption."""

import numpy as np
from ase.units import Hartree, _c, _e, _hplanck

from dasksparc.views.findings import Shown, row_of, table_of
from dasksparc.views.history import History
from dasksparc.views.panels import BLUE, ORANGE, Json, data_of, wavenumber

HALF_WIDTH = 12.0  # 1/cm, of a vibration's line
BAND_WIDTH = 0.2  # eV: the standard deviation of an excitation's band
EV_NM = _hplanck * _c / _e * 1e9
LISTED_TRANSITIONS = 3


def vibrations(found: Json, history: History) -> Shown:
    frequencies = np.array(found["frequencies_per_cm"])
    columns = {"Intensity (km/mol)": found["ir_intensities_km_mol"]}
    panels = {"spectrum": _lines(frequencies, found["ir_intensities_km_mol"])}
    if activities := found.get("raman_activities_a4_amu"):
        columns["Raman (Å⁴/amu)"], panels["raman"] = activities, _lines(frequencies, activities)
    state = f"{found['temperature_k']:g} K" + (f", {found['pressure_bar']:g} bar" if found["pressure_bar"] else "")
    state += f", {found['concentration_mol_l']:g} mol/L" if found.get("concentration_mol_l") else ""
    tiles = [("Conditions", state), ("Symmetry number", str(found["symmetry_number"] or "none: atoms are fixed")),
             ("Zero-point energy", f"{found['zero_point_energy_ha']:.6f} Ha"),
             ("Enthalpy", f"{found['enthalpy_ha']:.6f} Ha"), ("Entropy", f"{found['entropy_j_mol_k']:.2f} J/(mol K)"),
             ("Gibbs energy", f"{found['gibbs_energy_ha']:.6f} Ha")]
    rows = [row_of([mode, frequency, *heights], [str(mode), wavenumber(frequency), *(f"{x:.2f}" for x in heights)],
                   motion=mode)
            for mode, (frequency, *heights) in enumerate(zip(frequencies.tolist(), *columns.values(), strict=True))]
    return Shown(panels, tiles,
                 table_of("Modes", "choose one to see it move", ["Mode", "Wavenumber (1/cm)", *columns], rows, 0))


def _lines(frequencies: np.ndarray, heights: list[float]) -> Json:
    x = np.arange(min(frequencies.min(initial=150) - 150, 0), frequencies.max(initial=0) + 250, HALF_WIDTH / 4)
    y = np.array(heights) @ (1 / (1 + ((x - frequencies[:, None]) / HALF_WIDTH) ** 2))
    models = {"curve": data_of(x=x.round(1).tolist(), y=y.round(3).tolist()),
              "lines": data_of(x=frequencies.tolist(), y=heights, mode=range(len(frequencies))),
              "heights": {"start": 0, "end": 1.08 * max(y.max(initial=0), 1.0)}}
    legend = [("", "", f"harmonic, with lines {2 * HALF_WIDTH:g} /cm wide")]
    return {"models": models, "legend": legend + [("", "", "· negative: imaginary")] * bool((frequencies < 0).any())}


def absorption(found: Json, history: History) -> Shown:
    states, strengths = found["excited_states"], found["oscillator_strengths"]
    energies = np.multiply(found["excitation_energies_ha"], Hartree)
    threshold = found["ionisation_threshold_ha"] * Hartree
    x = np.linspace(energies.min() - 4 * BAND_WIDTH, energies.max() + 4 * BAND_WIDTH, 400)
    y = np.array(strengths) @ np.exp(-(((x - energies[:, None]) / BAND_WIDTH) ** 2) / 2)
    texts = list(map(state_texts, states))
    models = {"curve": data_of(x=x.round(4).tolist(), y=y.round(6).tolist()),
              "lines": data_of(x=energies.tolist(), y=strengths, state=range(1, len(states) + 1),
                               wavelength=[own[1] for own in texts]),
              "threshold": {"location": threshold}, "heights": {"start": 0, "end": 1.08 * max(y.max(), 0.01)}}
    legend = [("●", BLUE, f"states, in bands of ±{BAND_WIDTH:g} eV")]
    legend += [("┄", ORANGE, "ionisation threshold")] * bool(threshold < x[-1])
    brightest = int(np.argmax(strengths))
    tiles = [("States", f"{len(states)}, {found['excited_spin']}"), ("Lowest", f"{texts[0][0]} eV"),
             *[("Brightest", "{} eV, {} nm".format(*texts[brightest][:2]))] * (strengths[brightest] > 1e-4),
             ("Ionisation threshold", f"{threshold:.3f} eV")]
    rows = [row_of([number, own[3], energy, -energy, strength], [str(number), own[3], *own[:3]],
                   surface=f"State {number}, electron")
            for number, (own, energy, strength) in enumerate(zip(texts, energies.tolist(), strengths, strict=True), 1)]
    table = table_of("Excited states", "choose one to see its electron", ["State", "Made of", "eV", "nm", "Strength"],
                     rows, 2)
    return Shown({"absorption": {"models": models, "legend": legend}}, tiles, table)


def state_texts(state: Json) -> tuple[str, str, str, str]:
    """Its energy in eV, its wavelength in nm, its strength and its main transitions."""
    energy = state["energy_ha"] * Hartree
    made_of = ", ".join(f"{own['label']} {own['weight']:.0%}" for own in state["transitions"][:LISTED_TRANSITIONS])
    wavelength = f"{EV_NM / energy:.1f}" if energy > 0 else "-"
    return f"{energy:.3f}", wavelength, f"{state['oscillator_strength']:.4f}", made_of
