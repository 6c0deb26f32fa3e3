"""Water on the move: the egg-box effect, warm starts, energy conservation, two solvers and two formats."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr
from distributed import Client

import dasksparc
from benchmarks.paper import systems
from benchmarks.paper.display import panels, pretty, table
from benchmarks.paper.notebook import Notebook, Unavailable
from benchmarks.paper.systems import PAPER

SPMS = {"discretisation": "paper"}
SHIFTS = [-0.5, -0.25, 0.0, 0.25, 0.5]  # in spacings, along all three axes at once


def eggbox(book: Notebook) -> None:
    rows = []
    with panels(book.figure(), "shift (spacings)", *["energy less its mean (mHa/atom)"] * 2) as (left, right):
        for name, settings, spacing in [("TM", PAPER, 0.3), ("TM", PAPER, 0.25), ("TM", PAPER, 0.2),
                                        ("SPMS", SPMS, 0.25), ("SPMS", SPMS, 0.2)]:
            panel = left if name == "TM" else right
            entry = book.entry(f"{name} {spacing}", _slide, settings | {"spacing": spacing}, book.client)
            energies = np.array(entry["energies"])
            panel.plot(SHIFTS, 1e3 * (energies - energies[1:].mean()), "o-", label=f"{name}, {spacing} Bohr")
            spread = np.ptp(entry["forces"], axis=0).max()
            rows.append([name, spacing, f"{np.ptp(energies):.1e}", f"{spread:.1e}"])
    table(["potentials", "spacing (Bohr)", "energy (Ha/atom)", "force (Ha/Bohr)"], rows)


def _slide(settings: dict[str, Any], client: Client) -> dict[str, Any]:
    energies, forces = [], []
    with dasksparc.DaskSparc(client=client, vacuum=7.5, tolerance=1e-5, **settings) as calculator:
        for shift in SHIFTS:
            atoms = systems.water()
            atoms.translate(shift * settings["spacing"] * Bohr)
            calculator.get_forces(atoms)
            energies.append(calculator.result.free_energy / len(atoms))
            forces.append(calculator.result.forces.tolist())
    return {"energies": energies, "forces": forces}


def reuse(book: Notebook) -> None:
    rows = []
    for name, optimizer in ("H2O", "bfgs"), ("H2O", "cg"):
        atoms = molecule(name)
        atoms.rattle(0.04, seed=1)
        atoms.rotate(30, (1, 2, 3))
        entry = book.entry(f"{name} {optimizer}", _relax, atoms, optimizer, book.client)
        cold, *warm = entry["iterations"]
        rows.append([pretty(name), optimizer, len(warm), cold, f"{np.mean(warm):.1f}", f"{np.mean(warm) / cold:.0%}",
                     f"{entry['force_error']:.0e}"])
    table(["molecule", "optimiser", "steps", "cold start", "later steps", "share", "force error (Ha/Bohr)"], rows)


def _relax(atoms: Atoms, optimizer: str, client: Client) -> dict[str, Any]:
    result = dasksparc.relax(atoms, optimizer=optimizer, client=client, vacuum=5.0, **SPMS)
    if result.failure:
        raise dasksparc.NotConvergedError(result.failure)
    grid, last = result.final.grid, result.final.atoms
    last.translate(-np.array(grid.origin) * Bohr)
    tight = dasksparc.ground_state(last, client=client, cell=tuple(grid.lengths), spacing=grid.spacing[0], **SPMS)
    return {"iterations": [step.scf_iterations for step in result.steps],
            "force_error": float(abs(result.forces - tight.forces).max())}


def dynamics(book: Notebook) -> None:
    entry = book.entry("NVE", _nve, book.client)
    times = 0.5 * np.arange(len(entry["total"]))
    total, free = ((np.array(entry[key]) - entry[key][0]) / 3 for key in ("total", "free"))
    with panels(book.figure(), "time (fs)", "change (mHa/atom)", "total energy (mHa/atom)") as (both, alone):
        both.plot(times, 1e3 * free, color="C1", label="free energy")
        both.plot(times, 1e3 * total, color="C0", label="with the kinetic energy")
        alone.plot(times, 1e3 * total)
    drift = np.polyfit(times, total, 1)[0] * times[-1]
    table(["spacing (Bohr)", "fitted drift (Ha/atom)", "last less first", "largest departure", "SCF iterations a step"],
          [[f"{entry['spacing']:.3g}", f"{drift:.1e}", f"{total[-1]:.1e}", f"{abs(total).max():.1e}",
            f"{np.mean(entry['iterations'][1:]):.1f}"]])


def _nve(client: Client) -> dict[str, Any]:
    result = dasksparc.md(molecule("H2O"), client=client, steps=200, timestep=0.5, temperature=300, vacuum=4.0, **SPMS)
    if result.failure:
        raise dasksparc.NotConvergedError(result.failure)
    return {"spacing": result.final.grid.spacing[0], "total": result.total_energies.round(8).tolist(),
            "free": [round(step.free_energy, 8) for step in result.steps],
            "iterations": [step.scf_iterations for step in result.steps]}


def solver(book: Notebook) -> None:
    ours, papers = (book.entry(name, systems.in_cube, systems.water(), 12.0, 0.3, book.client, PAPER | {"solver": name})
                    for name in ("default", "paper"))
    _compare("default", ours, "paper", papers)


def formats(book: Notebook) -> None:
    def solve(suffix: str) -> dict[str, Any]:
        if book.potentials is None:
            raise Unavailable("No folder with {H,O}.pbe.{upf,psp8} was given (--potentials).")
        files = {element: book.potentials / f"{element}.pbe.{suffix}" for element in "HO"}
        return systems.in_cube(systems.water(), 14.0, 0.25, book.client, SPMS | {"pseudo": files})

    psp8, upf = (book.entry(suffix, solve, suffix) for suffix in ("psp8", "upf"))
    _compare("psp8", psp8, "UPF", upf)


def _compare(name: str, entry: dict[str, Any], other_name: str, other: dict[str, Any]) -> None:
    differences = [f"{error[0]:.1e}" for error in systems.errors([other], entry)]
    table([f"{name} (Ha/atom)", other_name, "difference", "of the forces (Ha/Bohr)"],
          [[f"{entry['energy']:.8f}", f"{other['energy']:.8f}", *differences]])
