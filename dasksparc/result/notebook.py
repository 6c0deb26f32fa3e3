"""A result in Jupyter: a summary, and the page or one of its panels."""

import html
import math
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
from ase.units import Bohr, Debye, Hartree

from dasksparc.errors import CheckpointError, ClusterError, InputError, suggestion
from dasksparc.events import SURFACES, Detail
from dasksparc.physics.model.problem import formula
from dasksparc.physics.orbitals.occupations import SPIN_NAMES
from dasksparc.result.ground_state import GroundStateValues
from dasksparc.result.orbitals import labelled
from dasksparc.views.field import Field
from dasksparc.views.notebook import Plot, html_table
from dasksparc.views.page import still_page
from dasksparc.views.panels import page_of
from dasksparc.views.results import history_of

PANELS = "residual", "energy", "levels", "phases", "density", "spin_density", "dos", "structure"
LISTED_ATOMS = 50
ORBITALS_GONE = ClusterError, CheckpointError  # with their workers; a plot that was not asked for them does without


def plot(
    result: GroundStateValues, panel: str | None, axis: str | None = None, position: float | None = None,
    orbital: int | str | None = None, outcome: Any = None,
) -> Plot:
    """`outcome` is the result of the task whose last ground state this is."""
    known = list(dict.fromkeys(PANELS + page_of(outcome and outcome.task).panels))
    if panel is not None and panel not in known:
        raise InputError(f"There is no plot '{panel}'.{suggestion(str(panel), known)} There are {', '.join(known)}.")
    if panel == "spin_density" and len(result.eigenvalues) == 1:
        raise InputError("This result has no spin, so no spin density. Run it with polarized=True or spin=.")
    if axis not in (None, "x", "y", "z") or (position is not None and (axis is None or not math.isfinite(position))):
        raise InputError("A plane needs axis='x', 'y' or 'z', and may have a position along that axis in Bohr.")
    only = "density" if panel == "spin_density" else panel
    history = history_of((outcome or result).to_dict(), (outcome or result).failure)
    if only in (None, "density", "structure"):
        history.show(_density(result), result.positions)
    if outcome:
        history.add(Detail(SURFACES, outcome.surfaces()))
    if only in (None, "structure"):
        with suppress(*ORBITALS_GONE) if orbital is None else nullcontext():
            readers = labelled(result.orbitals, result.occupations, [] if orbital is None else [str(orbital)])
            history.orbitals = {name: partial(np.asarray, read()) for name, read in readers.items()}
    if only == "dos" or not (only or outcome):
        with suppress(*ORBITALS_GONE):
            history.weights = result.density_of_states().weights
    view = {"axis": axis and "xyz".index(axis), "position": None if position is None else float(position),
            "spin": panel == "spin_density", "surface": None if orbital is None else next(iter(history.orbitals), None)}
    height, width = {None: (700, 1400), "density": (540, 560), "structure": (540, 560)}.get(only, (400, 700))
    return Plot(still_page(history, only, view, result.seconds), height, width)


def _density(result: GroundStateValues) -> Field:
    values = result.density.compute(scheduler="synchronous")[None]  # it is in this process already
    if len(result.eigenvalues) == 2:
        spin = result.spin_density.compute(scheduler="synchronous")
        values = np.concatenate([values + spin, values - spin]) / 2
    return Field(result.grid.origin, result.grid.spacing, values)


def summary(result: GroundStateValues) -> str:
    count, dipole = len(result.scf_history), float(np.linalg.norm(result.dipole))
    verdict = f"converged in {count} iterations" if result.converged else f"NOT CONVERGED after {count} iterations"
    rows = [("Electronic energy", f"{result.free_energy:.8f} Ha", f"{result.free_energy * Hartree:.5f} eV"),
            ("Fermi level", f"{result.fermi_level:.6f} Ha", f"{result.fermi_level * Hartree:.3f} eV")]
    rows += [(f"HOMO-LUMO gap{of_spin}", f"{width:.6f} Ha", f"{width * Hartree:.3f} eV")
             for of_spin, width in zip(SPIN_NAMES[len(result.gaps)], result.gaps, strict=True) if width is not None]
    force = result.largest_force
    rows += [("Dipole", f"{dipole:.6f} e Bohr", f"{dipole * Bohr / Debye:.3f} D"),
             ("Largest force", f"{force:.6f} Ha/Bohr", f"{force * Hartree / Bohr:.4f} eV/Å")]
    if spin := len(result.eigenvalues) == 2:
        rows.append(("Spin moment", f"{result.magnetic_moment:.4f} μB", ""))
        if result.spin_squared is not None:
            rows.append(("⟨S²⟩", f"{result.spin_squared:.4f}", ""))
    rows += [("Residual", f"{result.residual:.1e}", f"tolerance {result.settings['tolerance']:g}"),
             ("Grid", " × ".join(map(str, result.grid.shape)), f"{max(result.grid.spacing):.3f} Bohr apart")]
    forces = [(f"{atom} {symbol}", *(f"{x:.6f}" for x in result.forces[atom]))
              for atom, symbol in enumerate(result.symbols[:LISTED_ATOMS])]
    charges = [(f"{atom} {symbol}", f"{result.hirshfeld_charges[atom]:.4f}",
                f"{result.hirshfeld_moments[atom]:.4f}" * spin)
               for atom, symbol in enumerate(result.symbols[:LISTED_ATOMS])]
    of_all = f", the first {LISTED_ATOMS} of {len(result.symbols)}" * (len(result.symbols) > LISTED_ATOMS)
    name = formula(result.symbols)
    return "".join([
        f"<div><p><b>{html.escape(result.title)}</b> ",
        html.escape(f"({f'{name}, ' * (name != result.title)}{result.settings['xc'].upper()}) "),
        f'<span style="padding: 2px 10px; border-radius: 10px; color: white; '
        f'background: {"#257a50" if result.converged else "#b8352d"}">{verdict}</span></p>',
        *(f'<p style="color: #c26a0a">Warning: {html.escape(text)}</p>' for text in result.warnings),
        html_table(rows),
        f"<details><summary>Forces along x, y and z (Ha/Bohr){of_all}</summary>{html_table(forces)}</details>",
        f"<details><summary>Hirshfeld charges (e){' and spin moments (μB)' * spin}{of_all}</summary>",
        html_table(charges),
        "</details><p>Plots: <code>.plot()</code>, or one of them, as in <code>.plot('density')</code></p></div>",
    ])
