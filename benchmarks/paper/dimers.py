"""H₂, N₂ and O₂: ground states, frequencies, forces against the energy (paper, §4.3), and overlap (appendix A)."""

from typing import Any

import numpy as np
from ase.units import Bohr, Hartree, _amu, _me, invcm
from distributed import Client
from scipy.interpolate import CubicSpline

import dasksparc
from benchmarks.paper.display import panels, pretty, table
from benchmarks.paper.notebook import Notebook
from benchmarks.paper.plane_waves import plane_waves
from benchmarks.paper.systems import BONDS, OBLIQUE, PAPER, dimer
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.terms.ions import PseudochargeRepulsion
from dasksparc.pseudo.library import find_potentials
from dasksparc.tasks.relax import Relaxation

FINE = PAPER | {"spacing": 0.2}
# Energy per atom, bond and frequency, from the paper's tables.
SPARC = {"H2": (-0.5682, 1.437, 4007), "N2": (-9.9463, 2.049, 2448), "O2": (-15.8717, 2.226, 1649)}
ABINIT = {"H2": (-0.5681, 1.437, 4014), "N2": (-9.9460, 2.049, 2456), "O2": (-15.8710, 2.227, 1642)}
SAME_FREQUENCY = 15  # 1/cm; beyond it, plane waves on our potential decide


def dimers(book: Notebook) -> None:
    rows = []
    for name, start, vacuum, study in [("H2", 1.15, 7.5, _relax_and_vibrate), ("N2", 0.85, 7.5, _relax_and_vibrate),
                                       ("O2", 1.15, 6.5, _relax_and_stretch)]:
        ours = book.entry(name, study, name, start * BONDS[name], vacuum, book.client)
        disputed = abs(ours["frequency"] - SPARC[name][2]) > SAME_FREQUENCY
        for program, (energy, length, frequency) in {
            "dasksparc": (ours["energy"], ours["bond"], ours["frequency"]),
            **({"pw.x": _plane_wave_dimer(book, name)} if disputed else {}),
            "paper, SPARC": SPARC[name],
            "paper, ABINIT": ABINIT[name],
        }.items():
            rows.append([pretty(name), program, f"{energy:.4f}", f"{length:.3f}", f"{frequency:.0f}"])
    table(["molecule", "program", "energy (Ha/atom)", "bond (Bohr)", "frequency (1/cm)"], rows)


def _relax_and_vibrate(name: str, bond: float, vacuum: float, client: Client) -> dict[str, Any]:
    relaxed = dasksparc.relax(dimer(name, bond), client=client, fmax=1e-4, vacuum=vacuum, **FINE)
    vibrations = dasksparc.vibrations(relaxed.atoms, client=client, vacuum=vacuum, **FINE)
    if vibrations.failure:
        raise dasksparc.NotConvergedError(vibrations.failure)
    return _minimum(relaxed) | {"frequency": vibrations.frequencies[0]}


def _relax_and_stretch(name: str, bond: float, vacuum: float, client: Client) -> dict[str, Any]:
    """Two geometries in place of fourteen: without spin, O₂ has a half-filled shell, and its SCF is slow."""
    minimum, pulls = _minimum(dasksparc.relax(dimer(name, bond), client=client, vacuum=vacuum, **FINE)), []
    with dasksparc.DaskSparc(client=client, vacuum=vacuum, tolerance=2e-5, **FINE) as calculator:
        for change in -0.02, 0.02:
            pulls.append(calculator.get_forces(dimer(name, minimum["bond"] + change))[1] @ OBLIQUE * Bohr / Hartree)
    return minimum | {"frequency": _frequency(name, (pulls[0] - pulls[1]) / 0.04)}


def _minimum(relaxed: Relaxation) -> dict[str, Any]:
    if relaxed.failure:
        raise dasksparc.NotConvergedError(relaxed.failure)
    return {"energy": relaxed.free_energy / 2, "bond": relaxed.atoms.get_distance(0, 1) / Bohr,
            "iterations": [step.scf_iterations for step in relaxed.steps]}


def _frequency(name: str, stiffness: float) -> float:
    mass = dimer(name, 1.0).get_masses()[0] / 2 * _amu / _me
    return np.sqrt(stiffness / mass) * Hartree / invcm


def _plane_wave_dimer(book: Notebook, name: str) -> tuple[float, float, float]:
    """From a parabola through the force at three bond lengths."""
    bonds = BONDS[name] + np.array([-0.02, 0, 0.02])
    entries = [book.entry(f"{name} pw.x {bond:.3f}", plane_waves, dimer(name, bond), 16.0, 50) for bond in bonds]
    force = np.polynomial.Polynomial.fit(bonds, [entry["forces"][1] @ OBLIQUE for entry in entries], 2)
    bond = min(force.roots(), key=lambda root: abs(root - bonds[1]))
    return entries[1]["energy"], bond, _frequency(name, -force.deriv()(bond))


def forces(book: Notebook) -> None:
    rows, labels = [], ["energy above the lowest (Ha)"] * 2 + ["force (Ha/Bohr)"] * 2
    with panels(book.figure(), "bond (Bohr)", *labels, rows=2) as axes:
        for name, top, bottom in zip(("H2", "N2"), axes[:2], axes[2:], strict=True):
            scan = book.entry(name, _scan, name, book.client)
            bonds, energies = np.array(scan["bonds"]), np.array(scan["energies"]) - min(scan["energies"])
            spline, between = CubicSpline(bonds, energies), np.linspace(bonds[0], bonds[-1], 100)
            top.set_title(pretty(name))
            top.plot(between, spline(between), label="cubic spline")
            top.plot(bonds, energies, "o", label="computed")
            bottom.plot(between, -spline(between, 1), label="from the spline")
            bottom.plot(bonds, scan["forces"], "o", label="computed")
            gap = abs(spline(bonds, 1) + scan["forces"])[1:-1].max()  # a spline's slope is poor at its ends
            rows.append([pretty(name), f"{np.abs(scan['forces']).max():.2f}", f"{gap:.1e}"])
    table(["molecule", "largest force (Ha/Bohr)", "largest difference from the spline's slope"], rows)


def _scan(name: str, client: Client) -> dict[str, Any]:
    bonds, energies, pulls = BONDS[name] * np.linspace(1.12, 0.92, 9), [], []
    with dasksparc.DaskSparc(client=client, vacuum=4.0, tolerance=1e-5, **FINE) as calculator:
        for bond in bonds:
            energies.append(calculator.get_potential_energy(dimer(name, bond)) / Hartree)
            pulls.append(calculator.get_forces()[1] @ OBLIQUE * Bohr / Hartree)
    return {"bonds": bonds.tolist()[::-1], "energies": energies[::-1], "forces": pulls[::-1]}


def overlap(book: Notebook) -> None:
    rows, labels = [], ["energy correction (Ha)", "its force (Ha/Bohr)"]
    with panels(book.figure(), "bond (Bohr)", *labels) as axes:
        for name, colour in ("N2", "C0"), ("O2", "C1"):
            bonds = np.array([1.6, 1.8, BONDS[name], 2.4, 2.6, 2.8, 3.0, 3.2, 3.6, 4.0])
            ours = book.entry(name, _grid_correction, name, bonds)
            between = np.linspace(bonds[0], bonds[-1], 121)
            exact = CubicSpline(between, _radial_correction(name[0], between))
            for derivative, (panel, key) in enumerate(zip(axes, ("energies", "forces"), strict=True)):
                curve = (-1) ** derivative * exact(between, derivative)
                panel.plot(between, curve, color=colour, label=f"{pretty(name)}, radial integral")
                panel.plot(bonds, ours[key], "o", color=colour, label=f"{pretty(name)} on the grid")
            rows.append([pretty(name), f"{ours['energies'][2]:.4f}", f"{ours['forces'][2]:.3f}",
                         f"{ours['forces'][6]:.4f}", f"{abs(exact(bonds) - ours['energies']).max():.1e}"])
    table(["molecule", "energy at the bond (Ha)", "force at the bond (Ha/Bohr)", "force at 3 Bohr",
           "largest difference from the integral (Ha)"], rows)


def _grid_correction(name: str, bonds: np.ndarray) -> dict[str, Any]:
    """The force is a central difference of the energy."""
    problem, _ = prepare(dimer(name, 0.5), FINE | {"vacuum": 9.0})

    def correction(bond: float) -> float:
        ions = problem.moved(np.outer([-0.5, 0.5], OBLIQUE) * bond).ions
        energies, _ = PseudochargeRepulsion(ions, problem.settings).evaluate(problem.grid.box[0])
        return float(energies["overlap_correction"])

    return {"bonds": bonds.tolist(), "energies": [correction(bond) for bond in bonds],
            "forces": [(correction(bond - 0.01) - correction(bond + 0.01)) / 0.02 for bond in bonds]}


def _radial_correction(element: str, bonds: np.ndarray) -> np.ndarray:
    """Z²/R less the pseudocharges' interaction, (2/π) ∫ b(q)² sinc(qR) dq, with no grid and no reference charge."""
    [potential] = find_potentials([element], "tm", "lda")
    r, q = potential.step * np.arange(len(potential.local)), np.arange(0.005, 60, 0.01)
    short_range = np.sin(np.outer(q, r)) @ (r * potential.local + potential.valence) * potential.step
    charge = q * short_range - potential.valence
    return potential.valence**2 / bonds - 2 / np.pi * 0.01 * np.sinc(np.outer(bonds, q) / np.pi) @ charge**2
